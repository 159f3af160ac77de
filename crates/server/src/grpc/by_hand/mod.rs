//! The framing of `Pipeline` and `Scan`.
//!
//! A page is copied once between its frame and the socket, where tonic needs a message to own it
//! first, and a round's replies leave in one write. `benches/framing.rs` measures the gain.

mod buffer;
mod inbox;
mod replies;
mod requests;

pub(crate) use self::{
    buffer::reply_buffer,
    inbox::Inbox,
    replies::{Envelope, PagesEncoder, Reply, pages_fitting, reply_bytes},
    requests::Requests,
};
