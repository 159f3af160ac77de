//! Keeps a client connected to the right server, and retries calls across connections.
//!
//! - [`discovery`] dials the given addresses and picks the writer or a replica.
//! - [`manager`] holds the current [`Connection`], and replaces it when it is lost.
//! - [`failover_monitor`] aborts a connection whose server has been replaced or has fallen behind.
//! - [`retry`] has the one loop that retries calls, and [`rpc`] fits unary RPCs to that loop.
//!
//! Every connection of a client reaches the same store, and a client with several addresses never
//! goes back to a writer of an older epoch. When a connection fails, a call is retried until its
//! deadline, and [`RetryState::in_doubt`] records whether any attempt may have taken effect.

mod backoff;
mod discovery;
mod failover_monitor;
mod high_water;
mod manager;
mod retry;
mod rpc;

pub(crate) use backoff::Backoff;
pub(crate) use discovery::{Connection, Role};
pub(crate) use manager::ConnectionManager;
pub(crate) use retry::{RetryState, Retryable};
pub(crate) use rpc::{Rpc, unary_rpc};
