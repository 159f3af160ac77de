//! Keeping the client's sockets out of forked children, and signals out of its threads.
//!
//! A lease ends when its connection does. A child that kept the socket open would keep a dead
//! parent's lease alive.

use std::{
    cell::RefCell,
    os::fd::RawFd,
    sync::{Mutex, MutexGuard, Once, PoisonError},
};

use eeva_client::Hooks;

use super::signals;

static SOCKETS: Mutex<Vec<RawFd>> = Mutex::new(Vec::new());

thread_local! {
    /// Held across a fork, so that the child's copy is neither half changed nor locked for good.
    static FORKING: RefCell<Option<MutexGuard<'static, Vec<RawFd>>>> = const { RefCell::new(None) };
}

fn sockets() -> MutexGuard<'static, Vec<RawFd>> {
    SOCKETS.lock().unwrap_or_else(PoisonError::into_inner)
}

pub struct ProcessHooks;

impl Hooks for ProcessHooks {
    fn socket_opened(&self, socket: RawFd) {
        static WATCH: Once = Once::new();
        WATCH.call_once(|| {
            // SAFETY: the handlers are sound at any fork, and the library is never unloaded.
            unsafe { libc::pthread_atfork(Some(before), Some(in_parent), Some(in_child)) };
        });
        sockets().push(socket);
    }

    fn socket_closing(&self, socket: RawFd) {
        sockets().retain(|open| *open != socket);
    }

    fn thread_started(&self) {
        signals::block_all();
    }
}

extern "C" fn before() {
    let _ = FORKING.try_with(|held| held.replace(Some(sockets())));
}

extern "C" fn in_parent() {
    let _ = FORKING.try_with(RefCell::take);
}

extern "C" fn in_child() {
    if let Ok(Some(mut sockets)) = FORKING.try_with(RefCell::take) {
        // SAFETY: in a child, the files that own these are neither used nor dropped.
        sockets.drain(..).for_each(|socket| _ = unsafe { libc::close(socket) });
    }
}
