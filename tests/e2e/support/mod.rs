//! Shorthand for the three ways to call a server: eeva's client, the generated one, and raw HTTP/2.

pub mod client;
pub mod grpc;
pub mod http2;
mod server;
