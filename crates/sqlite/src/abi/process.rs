//! Keeping what the process shares out of its forked children, and signals out of its threads.
//!
//! A lease ends when its connection does. A child that kept the socket open would keep a dead
//! parent's lease alive.

use std::{
    cell::RefCell,
    os::fd::RawFd,
    sync::{Arc, Mutex, MutexGuard, Once},
};

use eeva_client::Hooks;

use super::{read_locks::ReadLocks, signals};
use crate::{commons::Commons, keeper::lock};

struct Process {
    sockets: Vec<RawFd>,
    commons: Option<Arc<Commons>>,
    read_locks: Option<Arc<ReadLocks>>,
}

static PROCESS: Mutex<Process> =
    Mutex::new(Process { sockets: Vec::new(), commons: None, read_locks: None });

thread_local! {
    /// Held across a fork, so that the child's copy is neither half changed nor locked for good.
    static FORKING: RefCell<Option<MutexGuard<'static, Process>>> = const { RefCell::new(None) };
}

/// This process's own. It must be asked for before any socket is opened.
pub fn commons() -> Arc<Commons> {
    static WATCH: Once = Once::new();
    WATCH.call_once(|| {
        // SAFETY: the handlers are sound at any fork, and the library is never unloaded.
        unsafe { libc::pthread_atfork(Some(before), Some(in_parent), Some(in_child)) };
    });
    lock(&PROCESS).commons.get_or_insert_default().clone()
}

pub fn read_locks() -> Arc<ReadLocks> {
    lock(&PROCESS).read_locks.get_or_insert_default().clone()
}

pub struct ProcessHooks;

impl Hooks for ProcessHooks {
    fn socket_opened(&self, socket: RawFd) {
        lock(&PROCESS).sockets.push(socket);
    }

    fn socket_closing(&self, socket: RawFd) {
        lock(&PROCESS).sockets.retain(|open| *open != socket);
    }

    fn thread_started(&self) {
        signals::block_all();
    }

    fn before_io(&self) {
        signals::raise_shield();
    }
}

extern "C" fn before() {
    let _ = FORKING.try_with(|held| held.replace(Some(lock(&PROCESS))));
}

extern "C" fn in_parent() {
    let _ = FORKING.try_with(RefCell::take);
}

extern "C" fn in_child() {
    if let Ok(Some(mut process)) = FORKING.try_with(RefCell::take) {
        // SAFETY: in a child, the files that own these are neither used nor dropped.
        process.sockets.drain(..).for_each(|socket| _ = unsafe { libc::close(socket) });
        // Its locks may be held by threads that the child lacks.
        std::mem::forget((process.commons.take(), process.read_locks.take()));
    }
}
