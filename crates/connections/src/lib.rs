//! Blocking connections to eeva servers, for a library that runs inside another program.
//!
//! [`connect`] returns the process's [`SharedConnection`] to a server. A blocking client does nothing
//! between calls, so each connection has a [`KeepAlive`] thread that renews leases and snapshots.
//!
//! - A registered lease or snapshot is renewed until the process stops, dies or loses the server. A
//!   failed renewal is not reported here: the owner's next call finds the failure.
//! - A connection stays open for a minute after its last use, for programs that open a database for
//!   each request.
//! - The child of a `fork` closes its parent's sockets and starts with an empty pool. Keep anything that
//!   uses a connection in a [`ForkGuard`], so that the child neither uses nor drops it.
//! - The threads started here take no signals. A call that uses a socket blocks `SIGPIPE` on the
//!   caller's thread, until [`restore_sigpipe`].

#[allow(unsafe_code)]
mod fork;
mod keepalive;
mod pool;
#[allow(unsafe_code)]
mod signals;
mod stale_snapshot;

use std::sync::{Mutex, MutexGuard, PoisonError};

pub use fork::{ForkGuard, ProcessHooks, process_local};
pub use keepalive::{KeepAlive, LeaseClaim, MAX_LEASE_TIMEOUT, RENEWALS_PER_TIMEOUT, Registration};
pub use pool::{Config, SharedConnection, connect, connected_run};
pub use signals::{restore_sigpipe, without_signals};
pub use stale_snapshot::{OwnWrites, StaleSnapshot, Stamp, TableSnapshot};

/// Ignores poisoning. Every value here changes in one step, so a panic can't leave it half changed.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
