//! The lock order of the engine and the pool, and mutexes that check it.
//!
//! Each lock has a [`Rank`]. A thread may wait for a lock only if every lock that it holds has an
//! earlier rank, so no cycle of waits can form. With `debug_assertions`, a thread that breaks the
//! order panics before it waits, whether or not it would have deadlocked. Without them, the types
//! here are parking_lot's with nothing added.
//!
//! A lock from another library takes part through a [`Held`] that lives as long as its guard.

mod mutex;
mod rank;

pub use mutex::{Condvar, Mutex, MutexGuard};
pub use rank::{Held, HeldRanks, OsThreads, Rank, Threads};
