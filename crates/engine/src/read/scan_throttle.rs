//! How large a scan's steps may be beside other traffic.
//!
//! A get waits for the running step, and a miss or a commit waits for the read-ahead in the device's
//! queue. So beside such traffic, a step is what the scan reads in one time slice, which is little on a
//! slow device.

use std::time::{Duration, Instant};

/// How long after the last get or commit the steps stay short.
const THROTTLE_FOR: Duration = Duration::from_millis(50);
const TIME_SLICE: Duration = Duration::from_micros(600);
/// The decay of the moving average of the scan's speed, at each step. Reads arrive in bursts.
const DECAY: f64 = 15.0 / 16.0;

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
        Self {
            accesses,
            last_step: now,
            last_change: None,
            recent_pages: 0.0,
            recent_time: Duration::ZERO,
        }
    }

    pub(crate) fn count(&mut self, pages: usize) {
        self.recent_pages += pages as f64;
    }

    /// The pages that the scan reads in a time slice, or `None` if there was no other traffic lately.
    pub(crate) fn step(&mut self, accesses: u64, now: Instant) -> Option<usize> {
        if std::mem::replace(&mut self.accesses, accesses) != accesses {
            self.last_change = Some(now);
        }
        self.recent_time += now - std::mem::replace(&mut self.last_step, now);
        let pages =
            self.recent_pages * TIME_SLICE.div_duration_f64(self.recent_time.max(TIME_SLICE));
        self.recent_pages *= DECAY;
        self.recent_time = self.recent_time.mul_f64(DECAY);
        self.last_change.filter(|&at| now - at < THROTTLE_FOR).map(|_| pages.round() as usize)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn steps_follow_the_speed_of_the_scan_until_other_traffic_ends() {
        let mut now = Instant::now();
        let mut throttle = ScanThrottle::new(0, now);
        let mut accesses = 0;
        assert_eq!(throttle.step(0, now), None);
        for (slices_for_40_pages, wanted) in [(1, 40), (10, 4), (2, 20)] {
            let steps = (0..200).map(|_| {
                (now, accesses) = (now + slices_for_40_pages * TIME_SLICE, accesses + 1);
                throttle.count(40);
                throttle.step(accesses, now)
            });
            assert_eq!(steps.last(), Some(Some(wanted)));
        }
        assert!(throttle.step(accesses, now + THROTTLE_FOR / 2).is_some());
        assert_eq!(throttle.step(accesses, now + THROTTLE_FOR), None);
    }
}
