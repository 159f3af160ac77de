//! Leaves signals to the host program. This crate's threads take none, and the `SIGPIPE` of a write
//! to a closed socket, which would kill a program written in C, is discarded.

use std::{cell::RefCell, mem, ptr};

thread_local! {
    static SIGPIPE_GUARD: RefCell<Option<SigpipeGuard>> = const { RefCell::new(None) };
}

/// Blocking takes system calls, so it is put off until this thread uses a socket.
pub(crate) fn block_sigpipe() {
    let _ = SIGPIPE_GUARD.try_with(|guard| {
        if guard.borrow().is_none() {
            guard.replace(SigpipeGuard::new());
        }
    });
}

/// Discards a pending `SIGPIPE` and unblocks it, if a client blocked it on this thread. Call this before
/// returning to the host program.
pub fn restore_sigpipe() {
    let _ = SIGPIPE_GUARD.try_with(RefCell::take);
}

/// Blocks every signal on this thread, and returns the previous mask.
pub(crate) fn block_all() -> libc::sigset_t {
    // SAFETY: a signal set is plain data, and the calls only read and write these two.
    unsafe {
        let mut all = mem::zeroed();
        let mut before = mem::zeroed();
        libc::sigfillset(&mut all);
        libc::pthread_sigmask(libc::SIG_BLOCK, &all, &mut before);
        before
    }
}

/// A thread that `spawn` starts blocks every signal from its first instruction.
pub fn without_signals<T>(spawn: impl FnOnce() -> T) -> T {
    let before = block_all();
    let spawned = spawn();
    // SAFETY: the mask is one that the system gave.
    unsafe { libc::pthread_sigmask(libc::SIG_SETMASK, &before, ptr::null_mut()) };
    spawned
}

/// Blocks `SIGPIPE`. Dropping the guard discards the signal if it is pending.
struct SigpipeGuard(libc::sigset_t);

impl SigpipeGuard {
    /// Returns `None` if the host program has blocked the signal itself.
    fn new() -> Option<Self> {
        // SAFETY: a signal set is plain data, and the calls only read and write these two.
        unsafe {
            let mut sigpipe = mem::zeroed();
            let mut before = mem::zeroed();
            libc::sigemptyset(&mut sigpipe);
            libc::sigaddset(&mut sigpipe, libc::SIGPIPE);
            libc::pthread_sigmask(libc::SIG_BLOCK, &sigpipe, &mut before);
            (libc::sigismember(&before, libc::SIGPIPE) == 0).then(|| Self(sigpipe))
        }
    }
}

impl Drop for SigpipeGuard {
    fn drop(&mut self) {
        // SAFETY: a zeroed time means not to wait, and both results are optional.
        unsafe {
            libc::sigtimedwait(&self.0, ptr::null_mut(), &mem::zeroed());
            libc::pthread_sigmask(libc::SIG_UNBLOCK, &self.0, ptr::null_mut());
        }
    }
}
