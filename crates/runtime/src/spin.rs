//! An adaptive spin-wait.
//!
//! On loopback, sleeping and being woken takes longer than serving a hit, so both ends may poll briefly
//! for the next message. Each spin that times out doubles the number of waits that skip spinning, so a
//! slow, distant or idle peer costs almost no CPU.

use std::{
    sync::atomic::{AtomicU32, Ordering::Relaxed},
    time::{Duration, Instant},
};

const MAX_SKIPPED_WAITS: u32 = 1024;

/// Decides whether a wait spins. A race between callers costs at most one needless or missed spin.
#[derive(Debug)]
pub struct AdaptiveSpin {
    limit: Duration,
    /// Waits to skip before the next spin.
    skip: AtomicU32,
    /// The value that the last failure gave to `skip`.
    penalty: AtomicU32,
}

impl AdaptiveSpin {
    /// One spin lasts at most `limit`.
    pub fn new(limit: Duration) -> Self {
        Self { limit, skip: AtomicU32::new(0), penalty: AtomicU32::new(0) }
    }

    /// Starts a wait. Returns the deadline to spin until, or `None` if the caller should sleep.
    #[inline]
    pub fn start(&self) -> Option<Instant> {
        let skips = self.skip.fetch_update(Relaxed, Relaxed, |skip| skip.checked_sub(1)).is_ok();
        (!skips).then(|| Instant::now() + self.limit)
    }

    /// Records that the message came during the spin.
    #[inline]
    pub fn succeeded(&self) {
        self.penalty.store(self.penalty.load(Relaxed) / 2, Relaxed);
    }

    /// Records that the spin ended without the message.
    pub fn failed(&self) {
        let penalty = (2 * self.penalty.load(Relaxed) + 1).min(MAX_SKIPPED_WAITS);
        self.penalty.store(penalty, Relaxed);
        self.skip.store(penalty, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many of 10,000 waits spin, if every spin ends with `outcome`.
    fn spins(spin: &AdaptiveSpin, outcome: fn(&AdaptiveSpin)) -> usize {
        (0..10_000).filter_map(|_| spin.start()).map(|_| outcome(spin)).count()
    }

    #[test]
    fn spinning_stops_while_it_fails_and_resumes_when_it_pays() {
        let spin = AdaptiveSpin::new(Duration::from_micros(60));
        assert_eq!(spins(&spin, AdaptiveSpin::succeeded), 10_000);
        assert!((10..20).contains(&spins(&spin, AdaptiveSpin::failed)));
        assert!(spins(&spin, AdaptiveSpin::succeeded) >= 10_000 - MAX_SKIPPED_WAITS as usize);
    }
}
