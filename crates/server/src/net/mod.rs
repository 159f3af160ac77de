//! The network: listening sockets, connections, the routing of calls, and a replica's client.
//!
//! An address beyond loopback is refused unless it is protected, or `insecure` is set. The number
//! of connections is bounded, and unauthenticated connections time out. Each connection serves one
//! store, and closes when that store is replaced.
//!
//! A failed connection ends only its own calls. At shutdown, calls in flight get a grace period.
//! After a crash, the next start waits briefly for busy ports and removes stale socket files.

mod authority;
mod listener;
pub(crate) mod peer_client;
mod ports;
mod router;
mod unix;

pub(crate) use self::{
    listener::Listener,
    ports::{Port, TcpPort},
    router::Router,
};
