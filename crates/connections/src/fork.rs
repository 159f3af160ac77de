//! Keeps a process's sockets and shared state out of its forked children.
//!
//! A lease ends with its connection, so a child with the socket would keep a dead parent's lease alive.

use std::{
    any::Any,
    cell::RefCell,
    mem,
    os::fd::RawFd,
    process,
    sync::{Arc, Mutex, MutexGuard, Once},
};

use eeva_client::Hooks;

use crate::{lock, signals};

struct Process {
    sockets: Vec<RawFd>,
    locals: Vec<Arc<dyn Any + Send + Sync>>,
}

static PROCESS: Mutex<Process> = Mutex::new(Process { sockets: Vec::new(), locals: Vec::new() });

thread_local! {
    /// Held across a fork, so that the child's copy is neither half changed nor locked for ever.
    static FORKING: RefCell<Option<MutexGuard<'static, Process>>> = const { RefCell::new(None) };
}

/// This process's one value of type `T`. The child of a fork gets a new one. The first call installs
/// the fork handlers, after which the library must never be unloaded.
pub fn process_local<T: Any + Default + Send + Sync>() -> Arc<T> {
    let locals = &mut lock_process().locals;
    locals.iter().find_map(|local| local.clone().downcast().ok()).unwrap_or_else(|| {
        let local = Arc::<T>::default();
        locals.push(local.clone());
        local
    })
}

fn lock_process() -> MutexGuard<'static, Process> {
    static INSTALL: Once = Once::new();
    // SAFETY: the handlers are sound at any fork, and the library is never unloaded.
    INSTALL.call_once(|| unsafe {
        libc::pthread_atfork(Some(before_fork), Some(in_parent), Some(in_child));
    });
    lock(&PROCESS)
}

/// Calls `handler` when the process exits normally.
pub(crate) fn at_exit(handler: extern "C" fn()) {
    // SAFETY: the library is never unloaded.
    unsafe { libc::atexit(handler) };
}

/// A value that only the process that made it may use or drop. A child lacks the parent's threads, may
/// have inherited a held lock, and has closed the sockets, whose descriptors may be another file's.
pub struct ForkGuard<T> {
    value: Option<T>,
    process_id: u32,
}

impl<T> ForkGuard<T> {
    /// Ties `value` to this process.
    pub fn new(value: T) -> Self {
        Self { value: Some(value), process_id: process::id() }
    }

    /// `None` in the child of a fork.
    pub fn get(&self) -> Option<&T> {
        if self.process_id == process::id() { self.value.as_ref() } else { None }
    }

    /// `None` in the child of a fork.
    pub fn get_mut(&mut self) -> Option<&mut T> {
        if self.process_id == process::id() { self.value.as_mut() } else { None }
    }

    /// `None` in the child of a fork.
    pub fn into_inner(mut self) -> Option<T> {
        if self.process_id == process::id() { self.value.take() } else { None }
    }
}

impl<T> Drop for ForkGuard<T> {
    fn drop(&mut self) {
        if self.process_id != process::id() {
            mem::forget(self.value.take());
        }
    }
}

/// Makes a forked child close a client's sockets, and keeps signals away from the client.
pub struct ProcessHooks;

impl Hooks for ProcessHooks {
    fn socket_opened(&self, socket: RawFd) {
        lock_process().sockets.push(socket);
    }

    fn socket_closing(&self, socket: RawFd) {
        lock(&PROCESS).sockets.retain(|open| *open != socket);
    }

    fn thread_started(&self) {
        signals::block_all();
    }

    fn before_io(&self) {
        signals::block_sigpipe();
    }
}

extern "C" fn before_fork() {
    let _ = FORKING.try_with(|held| held.replace(Some(lock(&PROCESS))));
}

extern "C" fn in_parent() {
    let _ = FORKING.try_with(RefCell::take);
}

extern "C" fn in_child() {
    if let Ok(Some(mut process)) = FORKING.try_with(RefCell::take) {
        for socket in process.sockets.drain(..) {
            // SAFETY: in a child, the clients that own the sockets are neither used nor dropped.
            unsafe { libc::close(socket) };
        }
        // Their locks may be held by threads that the child lacks.
        mem::forget(mem::take(&mut process.locals));
    }
}
