//! How large a scan's steps may be while others use the store.
//!
//! A get waits for the step that is running, and a miss or a commit for the read-ahead before it in the
//! device's queue. So beside them, a step is what the scan gets through in a moment, which is little
//! on a slow device.

use std::time::{Duration, Instant};

/// How long after the last get or commit the steps stay short.
const WARY_FOR: Duration = Duration::from_millis(50);
const MOMENT: Duration = Duration::from_micros(600);
/// How much of its past the scan's speed keeps at each step. Reads arrive in bursts.
const MEMORY: f64 = 15.0 / 16.0;

pub(crate) struct ScanThrottle {
    /// The pool's count of gets and writes at the last step.
    accesses: u64,
    last_step: Instant,
    last_change: Option<Instant>,
    recent_pages: f64,
    recent_time: Duration,
}

impl ScanThrottle {
    pub(crate) fn new(accesses: u64, now: Instant) -> Self {
        let (recent_pages, recent_time) = (0.0, Duration::ZERO);
        Self { accesses, last_step: now, last_change: None, recent_pages, recent_time }
    }

    pub(crate) fn count(&mut self, pages: usize) {
        self.recent_pages += pages as f64;
    }

    /// The pages that the scan now gives in a moment, or `None` if others have been quiet for long.
    pub(crate) fn step(&mut self, accesses: u64, now: Instant) -> Option<usize> {
        if std::mem::replace(&mut self.accesses, accesses) != accesses {
            self.last_change = Some(now);
        }
        self.recent_time += now - std::mem::replace(&mut self.last_step, now);
        let pages = self.recent_pages * MOMENT.div_duration_f64(self.recent_time.max(MOMENT));
        self.recent_pages *= MEMORY;
        self.recent_time = self.recent_time.mul_f64(MEMORY);
        self.last_change.filter(|&at| now - at < WARY_FOR).map(|_| pages.round() as usize)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn steps_follow_the_speed_of_the_scan_until_other_traffic_ends() {
        let mut now = Instant::now();
        let (mut pace, mut accesses) = (ScanThrottle::new(0, now), 0);
        assert_eq!(pace.step(0, now), None);
        for (moments_for_40_pages, wanted) in [(1, 40), (10, 4), (2, 20)] {
            let steps = (0..200).map(|_| {
                (now, accesses) = (now + moments_for_40_pages * MOMENT, accesses + 1);
                pace.count(40);
                pace.step(accesses, now)
            });
            assert_eq!(steps.last(), Some(Some(wanted)));
        }
        assert!(pace.step(accesses, now + WARY_FOR / 2).is_some());
        assert_eq!(pace.step(accesses, now + WARY_FOR), None);
    }
}
