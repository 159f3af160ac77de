//! How large a scan's steps may be while others use the store.
//!
//! A get waits for the step that is running and for the read-ahead before it in the device's queue.
//! So beside gets and commits, a step takes about as many pages as they use in a moment.

use std::time::{Duration, Instant};

/// How long after the last get or commit the steps stay short.
const WARY_FOR: Duration = Duration::from_millis(50);

/// Counting all that was used since the last step would make a wait for the disk end in a long one.
const MOMENT: Duration = Duration::from_micros(200);

pub(crate) struct Pace {
    /// The pool's count of gets and writes at the last step.
    accesses: u64,
    last_step: Instant,
    last_change: Option<Instant>,
}

impl Pace {
    pub(crate) fn new(accesses: u64, now: Instant) -> Self {
        Self { accesses, last_step: now, last_change: None }
    }

    /// The pages that others now use in a moment, or `None` if they have been quiet for long.
    pub(crate) fn share(&mut self, accesses: u64, now: Instant) -> Option<u64> {
        let used = accesses - std::mem::replace(&mut self.accesses, accesses);
        let elapsed = now - std::mem::replace(&mut self.last_step, now);
        if used > 0 {
            self.last_change = Some(now);
        }
        let share = u128::from(used) * MOMENT.as_nanos() / elapsed.max(MOMENT).as_nanos();
        self.last_change.filter(|&at| now - at < WARY_FOR).map(|_| share as u64)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn steps_follow_the_rate_of_other_traffic_and_grow_again_when_it_ends() {
        let start = Instant::now();
        let mut pace = Pace::new(100, start);
        assert_eq!(pace.share(100, start), None);
        assert_eq!(pace.share(130, start), Some(30));
        let after_a_wait = start + 10 * MOMENT;
        assert_eq!(pace.share(160, after_a_wait), Some(3));
        assert_eq!(pace.share(160, after_a_wait + WARY_FOR / 2), Some(0));
        assert_eq!(pace.share(160, after_a_wait + WARY_FOR), None);
    }
}
