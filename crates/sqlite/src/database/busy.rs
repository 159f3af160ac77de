//! Spends SQLite's busy timeout in the server's queue instead of asleep.
//!
//! A VFS can't read the timeout. It can only call the busy handler, which sleeps a little and says
//! whether to go on. SQLite's own handler sleeps through the main database's VFS. If that is the eeva
//! VFS, the sleep is deferred, and spent waiting for the lease.

use std::{cell::Cell, time::Duration};

/// Asks SQLite's busy handler whether to keep waiting.
pub(crate) type Handler<'a> = &'a dyn Fn() -> bool;

#[derive(Clone, Copy)]
enum Sleep {
    Normal,
    Deferred(Duration),
    SkipOnce,
}

thread_local! {
    static SLEEP: Cell<Sleep> = const { Cell::new(Sleep::Normal) };
}

/// Returns the sleep that was deferred, which is zero if the handler slept by itself. `None` to give up.
pub(crate) fn call(handler: Handler<'_>) -> Option<Duration> {
    SLEEP.set(Sleep::Deferred(Duration::ZERO));
    let go_on = handler();
    match SLEEP.replace(Sleep::Normal) {
        Sleep::Deferred(time) => go_on.then_some(time),
        _ => go_on.then_some(Duration::ZERO),
    }
}

/// SQLite is about to retry, and if it holds the lease, other writers wait for as long as it sleeps.
pub(crate) fn skip_next_sleep() {
    SLEEP.set(Sleep::SkipOnce);
}

/// Whether a sleep that SQLite asks for should happen now.
pub(crate) fn should_sleep(time: Duration) -> bool {
    let sleep = SLEEP.replace(Sleep::Normal);
    if let Sleep::Deferred(earlier) = sleep {
        SLEEP.set(Sleep::Deferred(earlier + time));
    }
    matches!(sleep, Sleep::Normal)
}
