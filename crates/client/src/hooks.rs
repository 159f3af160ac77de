//! For a library that runs within somebody else's process.

use std::{os::fd::RawFd, panic::RefUnwindSafe};

/// Is told of what a client takes from its process. The methods must not block.
pub trait Hooks: Send + Sync + RefUnwindSafe {
    /// A socket has connected. A child of `fork` that keeps it open also
    /// keeps the client's leases alive.
    fn socket_opened(&self, _socket: RawFd) {}
    /// The socket is no longer the client's.
    fn socket_closing(&self, _socket: RawFd) {}
    /// Runs first on each thread that a [blocking](crate::blocking) client starts, as it does to
    /// look a host's name up.
    fn thread_started(&self) {}
    /// A [blocking](crate::blocking) client is about to use its sockets on this thread.
    fn before_io(&self) {}
}

pub(crate) struct NoHooks;

impl Hooks for NoHooks {}
