//! The host's handling of signals is its own affair. So the extension's threads take none, and the
//! `SIGPIPE` of a write to a server that has gone, which would kill a host written in C, is held off.

use std::{cell::RefCell, mem, ptr};

thread_local! {
    static SHIELD: RefCell<Option<Shield>> = const { RefCell::new(None) };
}

/// Holds `SIGPIPE` off on this thread. It takes system calls, so it is left until a socket is used.
pub fn raise_shield() {
    let _ = SHIELD.try_with(|shield| {
        if shield.borrow().is_none() {
            shield.replace(Shield::raise());
        }
    });
}

/// Call before returning to SQLite.
pub fn lower_shield() {
    let _ = SHIELD.try_with(RefCell::take);
}

/// Blocks every signal on this thread, and returns the mask that it had.
pub fn block_all() -> libc::sigset_t {
    // SAFETY: a signal set is plain data, and the calls only read and write these two.
    unsafe {
        let (mut all, mut before) = (mem::zeroed(), mem::zeroed());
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

/// Swallows `SIGPIPE` until it is dropped.
struct Shield(libc::sigset_t);

impl Shield {
    /// Returns `None` if the host has blocked the signal itself.
    fn raise() -> Option<Self> {
        // SAFETY: a signal set is plain data, and the calls only read and write these two.
        unsafe {
            let (mut sigpipe, mut before) = (mem::zeroed(), mem::zeroed());
            libc::sigemptyset(&mut sigpipe);
            libc::sigaddset(&mut sigpipe, libc::SIGPIPE);
            libc::pthread_sigmask(libc::SIG_BLOCK, &sigpipe, &mut before);
            (libc::sigismember(&before, libc::SIGPIPE) == 0).then(|| Self(sigpipe))
        }
    }
}

impl Drop for Shield {
    fn drop(&mut self) {
        // SAFETY: a zeroed time means not to wait, and both results are optional.
        unsafe {
            libc::sigtimedwait(&self.0, ptr::null_mut(), &mem::zeroed());
            libc::pthread_sigmask(libc::SIG_UNBLOCK, &self.0, ptr::null_mut());
        }
    }
}
