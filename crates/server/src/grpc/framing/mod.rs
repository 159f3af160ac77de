//! Message framing without tonic, for `Pipeline`, `Scan` and `Watch`.
//!
//! A page is copied once between its frame in the pool and the socket, whereas tonic would first
//! copy the page into a message. A batch of replies leaves in one write. `benches/framing.rs`
//! measures the gain.
//!
//! The wire format is standard gRPC, with the same limits as through tonic. A malformed message
//! ends its stream with an error status.

mod buffer;
mod replies;
mod requests;

pub(crate) use self::{
    buffer::reply_buffer,
    replies::{Envelope, PagesEncoder, Reply, pages_fitting, reply_bytes},
    requests::RequestStream,
};
