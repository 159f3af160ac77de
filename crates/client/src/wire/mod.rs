//! gRPC over one HTTP/2 connection.
//!
//! tonic's generated client makes every call but `Pipeline`, `Scan` and `Watch`, which [`by_hand`]
//! frames. Both run on one [`Channel`](channel::Channel), so that all calls reach the same server.

mod address;
mod by_hand;
mod calls;
mod channel;
mod driver;
mod endpoint;
mod failure;
mod limit;
mod session;
mod socket;
mod tls;
mod watchdog;

pub(crate) use address::Address;
pub(crate) use by_hand::Replies;
pub(crate) use channel::Stub;
pub(crate) use endpoint::Endpoint;
pub(crate) use failure::{Attempt, Failure, Remedy};
pub(crate) use limit::TimeLimit;
pub(crate) use session::Session;
