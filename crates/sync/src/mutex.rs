//! parking_lot's mutex and condition variable, with a rank.

use std::ops::{Deref, DerefMut};

#[cfg(debug_assertions)]
use crate::Held;
use crate::Rank;

/// A mutex that has a position in the lock order.
pub struct Mutex<T> {
    #[cfg(debug_assertions)]
    rank: Rank,
    inner: parking_lot::Mutex<T>,
}

impl<T> Mutex<T> {
    /// An unlocked mutex.
    #[cfg_attr(not(debug_assertions), allow(unused_variables))]
    pub const fn new(rank: Rank, value: T) -> Self {
        Self {
            #[cfg(debug_assertions)]
            rank,
            inner: parking_lot::Mutex::new(value),
        }
    }

    /// Checks the lock order, and waits for the lock.
    #[inline]
    #[track_caller]
    pub fn lock(&self) -> MutexGuard<'_, T> {
        MutexGuard {
            #[cfg(debug_assertions)]
            held: Some(Held::acquire(self.rank)),
            inner: self.inner.lock(),
        }
    }

    /// Waits for the lock whatever the thread holds. The caller must rule out a deadlock.
    #[inline]
    pub fn lock_out_of_order(&self) -> MutexGuard<'_, T> {
        self.guard(self.inner.lock())
    }

    /// Never waits, and so is allowed in any order.
    #[inline]
    pub fn try_lock(&self) -> Option<MutexGuard<'_, T>> {
        Some(self.guard(self.inner.try_lock()?))
    }

    /// Whether any thread holds the lock.
    #[inline]
    pub fn is_locked(&self) -> bool {
        self.inner.is_locked()
    }

    #[inline]
    fn guard<'a>(&self, inner: parking_lot::MutexGuard<'a, T>) -> MutexGuard<'a, T> {
        MutexGuard {
            #[cfg(debug_assertions)]
            held: Some(Held::unchecked(self.rank)),
            inner,
        }
    }
}

/// Unlocks a [`Mutex`] when dropped.
#[must_use]
pub struct MutexGuard<'a, T> {
    /// `None` while the mutex is unlocked for a wait.
    #[cfg(debug_assertions)]
    held: Option<Held>,
    inner: parking_lot::MutexGuard<'a, T>,
}

impl<'a, T> MutexGuard<'a, T> {
    /// Unlocks the mutex while `work` runs.
    #[track_caller]
    pub fn unlocked<R>(guard: &mut Self, work: impl FnOnce() -> R) -> R {
        guard.relock(|inner| parking_lot::MutexGuard::unlocked(inner, work))
    }

    /// Runs a call that unlocks the mutex and locks it again, and checks the order of the second lock.
    #[track_caller]
    fn relock<R>(&mut self, call: impl FnOnce(&mut parking_lot::MutexGuard<'a, T>) -> R) -> R {
        #[cfg(debug_assertions)]
        let rank = self.held.take().map(|held| held.rank);
        let result = call(&mut self.inner);
        #[cfg(debug_assertions)]
        if let Some(rank) = rank {
            self.held = Some(Held::acquire(rank));
        }
        result
    }
}

impl<T> Deref for MutexGuard<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        &self.inner
    }
}

impl<T> DerefMut for MutexGuard<'_, T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        &mut self.inner
    }
}

/// A condition variable for a [`Mutex`]. It dereferences to parking_lot's for notifying.
#[derive(Default)]
pub struct Condvar(parking_lot::Condvar);

impl Condvar {
    /// Unlocks the mutex until notified.
    #[track_caller]
    pub fn wait<T>(&self, guard: &mut MutexGuard<'_, T>) {
        // Waking takes the lock again, so that order is checked before the wait.
        guard.relock(|_| ());
        self.0.wait(&mut guard.inner);
    }

    /// Waits until `condition` is false.
    #[track_caller]
    pub fn wait_while<T>(&self, guard: &mut MutexGuard<'_, T>, condition: impl Fn(&mut T) -> bool) {
        while condition(guard) {
            self.wait(guard);
        }
    }
}

impl Deref for Condvar {
    type Target = parking_lot::Condvar;

    #[inline]
    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

#[cfg(all(test, debug_assertions))]
mod tests {
    use super::*;

    #[test]
    #[should_panic(expected = "Policy is wanted while Frame is held")]
    fn the_wrong_order_panics() {
        let frame = Mutex::new(Rank::Frame, ());
        let _frame = frame.lock();
        drop(Mutex::new(Rank::Policy, ()).lock());
    }

    #[test]
    #[should_panic(expected = "Innermost is wanted while Innermost is held")]
    fn two_locks_of_one_rank_panic() {
        let _foreign: Held = Held::acquire(Rank::Innermost);
        drop(Mutex::new(Rank::Innermost, ()).lock());
    }

    #[test]
    #[should_panic(expected = "WalQueue is wanted while Frame is held")]
    fn waiting_on_a_condition_under_a_later_lock_panics() {
        let queue = Mutex::new(Rank::WalQueue, ());
        let mut queue = queue.lock();
        let _frame: Held = Held::acquire(Rank::Frame);
        Condvar::default().wait(&mut queue);
    }

    #[test]
    fn a_lock_counts_only_while_it_is_held() {
        let policy = Mutex::new(Rank::Policy, ());
        let frame = Mutex::new(Rank::Frame, ());
        let outer = policy.lock();
        let mut inner = frame.lock();
        drop(outer);
        MutexGuard::unlocked(&mut inner, || drop(policy.lock()));
        assert!(policy.try_lock().is_some());
        assert_eq!(<Held>::innermost(), Some(Rank::Frame));
        drop(inner);
        assert_eq!(<Held>::innermost(), None);
    }
}
