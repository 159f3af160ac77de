//! gRPC over one HTTP/2 connection.
//!
//! tonic's generated client makes every call but `Pipeline`, `Scan` and `Watch`, whose messages
//! [`framing`] handles. Both run on one [`Channel`](channel::Channel), so that all calls reach the
//! same server. Callers use a [`Session`], whose [`driver`] task does the I/O.
//!
//! This layer makes single attempts and never retries. When the connection breaks, or the
//! [`watchdog`] finds it silent, every waiting call gets a [`Failure`], which says whether to retry
//! and whether the server may have carried the call out. A late reply never reaches another call.

mod call_table;
mod channel;
mod driver;
mod endpoint;
mod failure;
mod framing;
mod session;
mod socket;
mod tls;
mod watchdog;

pub(crate) use call_table::{TimeLimit, close_snapshot_call, no_op};
pub(crate) use channel::Stub;
pub(crate) use eeva_proto::{pipeline_request::Call, pipeline_response::Result as Reply};
pub(crate) use endpoint::Endpoint;
pub(crate) use failure::{Attempt, Failure, RetryAction};
pub(crate) use framing::ReplyStream;
pub(crate) use session::Session;
