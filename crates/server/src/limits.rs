//! Limits that several parts of the server must agree on.

pub(crate) const MAX_REQUEST_BYTES: usize = 8 << 20;
/// Below the 4 MiB that every gRPC client accepts by default.
pub(crate) const MAX_REPLY_BYTES: usize = (4 << 20) - 1024;
/// What a client may send on a stream beyond what the server has read.
pub(crate) const STREAM_WINDOW_BYTES: usize = 256 << 10;
pub(crate) const ACCEPT_BACKLOG: u32 = 4096;
