//! Carries gRPC calls over HTTP/2, within the memory budget.
//!
//! A call takes one of two paths. [`framing`] frames the messages of `Pipeline`, `Scan` and
//! `Watch`, and [`tonic_adapter`] hands every other call to a generated tonic service. Both paths
//! read from an [`Incoming`], which enforces the limits, and write to a [`ResponseSink`].
//!
//! Memory for a large request is reserved before the message is read, and a reply stays charged
//! until the socket has taken it. A malformed or oversized request fails only its own stream.

mod frame_buffer;
pub(crate) mod framing;
pub(crate) mod headers;
mod incoming;
mod limiter;
mod response_sink;
pub(crate) mod tonic_adapter;

pub(crate) use self::{
    frame_buffer::FrameBuffer,
    incoming::Incoming,
    limiter::{DecodeLimiter, LimitedCodec},
    response_sink::ResponseSink,
};

/// A flag for compression, then the message's length.
const PREFIX_BYTES: usize = 5;
