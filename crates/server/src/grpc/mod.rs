//! Carrying calls over HTTP/2, within the memory budget.
//!
//! A call takes one of two paths. [`by_tonic`] hands it to one of tonic's generated services.
//! [`by_hand`] frames the messages of `Pipeline`, `Scan` and `Watch`. Both read from an [`Incoming`],
//! which applies the limits, and write to an [`Outbox`].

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
