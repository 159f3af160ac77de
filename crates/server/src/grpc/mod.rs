//! Carries gRPC calls over HTTP/2, within the memory budget.
//!
//! A call takes one of two paths. [`by_hand`] frames the messages of `Pipeline`, `Scan` and
//! `Watch`, and [`by_tonic`] hands every other call to a generated tonic service. Both paths read
//! from an [`Incoming`], which enforces the limits, and write to an [`Outbox`].
//!
//! Memory for a large request is reserved before the message is read, and a reply stays charged
//! until the socket has taken it. A request that is malformed or too large fails only its own
//! stream.

pub(crate) mod by_hand;
pub(crate) mod by_tonic;
pub(crate) mod headers;
mod incoming;
mod intake;
mod meter;
mod outbox;

pub(crate) use self::{
    incoming::Incoming,
    intake::Intake,
    meter::{Meter, MeteredCodec},
    outbox::Outbox,
};

pub(crate) const MAX_REQUEST_BYTES: usize = 8 << 20;
/// A flag for compression, then the message's length.
const PREFIX_BYTES: usize = 5;
