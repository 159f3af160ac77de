//! gRPC over one HTTP/2 connection.
//!
//! This speaks to `h2` directly. tonic's channel would put two more tasks between a call and the
//! socket, and copy every page on its way in.

mod calls;
mod driver;
mod endpoint;
mod framing;
mod session;
mod tcp;

pub(crate) use endpoint::Endpoint;
pub(crate) use framing::Replies;
pub(crate) use session::{Requests, Session, within};
