//! The concurrency primitives. This crate's unit tests swap in shuttle's, and so explore
//! interleavings of the real code.

#[cfg(test)]
pub(crate) use {
    self::scheduled::{Held, Mutex, MutexGuard},
    shuttle::{future::block_on, sync::atomic, thread},
};
#[cfg(not(test))]
pub(crate) use {
    eeva_sync::{Mutex, MutexGuard},
    futures::executor::block_on,
    std::{sync::atomic, thread},
};

#[cfg(not(test))]
pub(crate) type Held = eeva_sync::Held;

/// `eeva_sync`'s types on top of shuttle's.
#[cfg(test)]
mod scheduled {
    use std::ops::{Deref, DerefMut};

    use eeva_sync::{HeldRanks, Rank, Threads};

    pub(crate) type Held = eeva_sync::Held<ShuttleThreads>;

    /// Shuttle's threads share one thread of the operating system, and so its thread-locals.
    pub(crate) struct ShuttleThreads;

    impl Threads for ShuttleThreads {
        fn with_current(visit: impl FnOnce(&HeldRanks)) {
            shuttle::thread_local!(static HELD: HeldRanks = HeldRanks::default());
            // After a failure, shuttle unwinds its threads with none of them current.
            if !std::thread::panicking() {
                HELD.with(visit);
            }
        }
    }

    pub(crate) struct Mutex<T>(Rank, shuttle::sync::Mutex<T>);

    pub(crate) struct MutexGuard<'a, T> {
        _held: Held,
        inner: shuttle::sync::MutexGuard<'a, T>,
    }

    impl<T> Mutex<T> {
        pub(crate) fn new(rank: Rank, value: T) -> Self {
            Self(rank, shuttle::sync::Mutex::new(value))
        }

        pub(crate) fn lock(&self) -> MutexGuard<'_, T> {
            MutexGuard { _held: Held::acquire(self.0), inner: self.1.lock().unwrap() }
        }

        pub(crate) fn lock_out_of_order(&self) -> MutexGuard<'_, T> {
            MutexGuard { _held: Held::unchecked(self.0), inner: self.1.lock().unwrap() }
        }

        pub(crate) fn try_lock(&self) -> Option<MutexGuard<'_, T>> {
            Some(MutexGuard { inner: self.1.try_lock().ok()?, _held: Held::unchecked(self.0) })
        }

        pub(crate) fn is_locked(&self) -> bool {
            self.try_lock().is_none()
        }
    }

    impl<T> Deref for MutexGuard<'_, T> {
        type Target = T;

        fn deref(&self) -> &T {
            &self.inner
        }
    }

    impl<T> DerefMut for MutexGuard<'_, T> {
        fn deref_mut(&mut self) -> &mut T {
            &mut self.inner
        }
    }
}
