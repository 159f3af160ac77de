//! The ranks, and the record of those that each thread holds.

use std::{cell::Cell, marker::PhantomData};

/// A lock's position in the lock order, outermost first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Rank {
    /// The engine's lock that orders commits.
    Sequencer,
    /// The table of open snapshots.
    SnapshotTable,
    /// The records that wait for the WAL writer.
    WalQueue,
    /// The open read views.
    ViewRegistry,
    /// A pool worker's or a flush's lock, held while dirty images are written.
    WriteBack,
    /// A partition's eviction policy.
    Policy,
    /// One frame of the pool.
    Frame,
    /// A shard of the pool's page table.
    PageTableShard,
    /// A lock under which no other is taken.
    Innermost,
}

/// How many locks of each rank one thread holds, packed so that a check stays cheap without
/// optimisation.
pub type HeldRanks = Cell<u128>;

const BITS_PER_RANK: u32 = 8;

impl Rank {
    /// One lock of this rank, as [`HeldRanks`] counts it.
    const fn unit(self) -> u128 {
        1 << (self as u32 * BITS_PER_RANK)
    }
}

/// Where each thread's [`HeldRanks`] are. A test scheduler that runs many threads on one thread of
/// the operating system has its own thread-local storage.
pub trait Threads {
    /// Calls `visit` with the current thread's record, if there is a current thread.
    fn with_current(visit: impl FnOnce(&HeldRanks));
}

/// The operating system's threads.
pub struct OsThreads;

impl Threads for OsThreads {
    fn with_current(visit: impl FnOnce(&HeldRanks)) {
        thread_local!(static HELD: HeldRanks = const { Cell::new(0) });
        HELD.with(visit);
    }
}

/// Records, until dropped, that the current thread holds a lock. It is not `Send`, so a spawned task
/// cannot keep it across an await.
#[must_use]
pub struct Held<T: Threads = OsThreads> {
    #[cfg(debug_assertions)]
    pub(crate) rank: Rank,
    thread: PhantomData<*const T>,
}

impl<T: Threads> Held<T> {
    /// Call before waiting for a lock. Every lock that the thread holds must have an earlier rank.
    #[inline]
    #[track_caller]
    pub fn acquire(rank: Rank) -> Self {
        debug_assert!(
            Self::counts() < rank.unit(),
            "locks are taken in order, one of each rank: {rank:?} is wanted while {:?} is held",
            Self::innermost().unwrap_or(rank),
        );
        Self::unchecked(rank)
    }

    /// For a lock that cannot close a cycle of waits, such as one that `try_lock` got.
    #[inline]
    pub fn unchecked(rank: Rank) -> Self {
        if cfg!(debug_assertions) {
            T::with_current(|held| held.set(held.get() + rank.unit()));
        }
        Self {
            #[cfg(debug_assertions)]
            rank,
            thread: PhantomData,
        }
    }

    /// The latest rank that the thread holds. Always `None` without `debug_assertions`.
    pub fn innermost() -> Option<Rank> {
        use Rank::*;
        let inside_out = [
            Innermost,
            PageTableShard,
            Frame,
            Policy,
            WriteBack,
            ViewRegistry,
            WalQueue,
            SnapshotTable,
            Sequencer,
        ];
        let counts = Self::counts();
        inside_out.into_iter().find(|rank| counts >= rank.unit())
    }

    /// How many locks of `rank` the thread holds. Always 0 without `debug_assertions`.
    pub fn count(rank: Rank) -> usize {
        usize::from((Self::counts() >> (rank as u32 * BITS_PER_RANK)) as u8)
    }

    fn counts() -> u128 {
        let mut counts = 0;
        T::with_current(|held| counts = held.get());
        counts
    }
}

#[cfg(debug_assertions)]
impl<T: Threads> Drop for Held<T> {
    fn drop(&mut self) {
        T::with_current(|held| held.set(held.get() - self.rank.unit()));
    }
}
