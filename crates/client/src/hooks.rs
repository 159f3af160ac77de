//! Callbacks for a library that embeds the client in a host process.

use std::os::fd::RawFd;

/// Callbacks that report the sockets and threads that a client uses. They must not block.
pub trait Hooks: Send + Sync {
    /// A socket has connected. A child of `fork` that keeps it open keeps the client's leases
    /// alive.
    fn socket_opened(&self, _socket: RawFd) {}
    /// The client is about to close the socket.
    fn socket_closing(&self, _socket: RawFd) {}
    /// Runs first on each thread that a [blocking](crate::blocking) client starts, such as for DNS.
    fn thread_started(&self) {}
    /// A [blocking](crate::blocking) client is about to use its sockets on this thread.
    fn before_io(&self) {}
}

pub(crate) struct NoHooks;

impl Hooks for NoHooks {}
