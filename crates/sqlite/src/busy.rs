//! Spending SQLite's busy timeout in the server's queue instead of asleep.
//!
//! A VFS can't read the timeout. It can only call the busy handler, which sleeps a little and says
//! whether to go on. The stock handler sleeps through the main database's VFS, so where that is
//! this one, the sleep is put off and spent waiting for the lease.

use std::{cell::Cell, time::Duration};

/// Asks SQLite's busy handler whether to keep waiting.
pub(crate) type Handler<'a> = &'a dyn Fn() -> bool;

#[derive(Clone, Copy)]
enum Sleep {
    AsAsked,
    PutOff(Duration),
    SkipOnce,
}

thread_local! {
    static SLEEP: Cell<Sleep> = const { Cell::new(Sleep::AsAsked) };
}

/// How long to wait before asking again, or `None` to give up.
pub(crate) fn patience(handler: Handler<'_>) -> Option<Duration> {
    SLEEP.set(Sleep::PutOff(Duration::ZERO));
    let go_on = handler();
    match SLEEP.replace(Sleep::AsAsked) {
        Sleep::PutOff(time) => go_on.then_some(time),
        _ => go_on.then_some(Duration::ZERO),
    }
}

/// SQLite is about to try again with the lease in hand, and others wait for as long as it sleeps.
pub(crate) fn skip_next_sleep() {
    SLEEP.set(Sleep::SkipOnce);
}

/// Whether a sleep that SQLite asks for should happen now.
pub(crate) fn should_sleep(time: Duration) -> bool {
    let (next, sleep) = match SLEEP.get() {
        Sleep::AsAsked => (Sleep::AsAsked, true),
        Sleep::PutOff(earlier) => (Sleep::PutOff(earlier + time), false),
        Sleep::SkipOnce => (Sleep::AsAsked, false),
    };
    SLEEP.set(next);
    sleep
}
