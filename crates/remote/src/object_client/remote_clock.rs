//! Comparing this machine's clock with the remote's.

use std::time::Duration;

/// Clocks that differ by no more than this agree.
const TOLERANCE_MILLIS: u64 = 5000;

/// The remote's timestamp for a request, and this machine's uptime before and after the request.
#[derive(Clone, Copy)]
pub(super) struct Reading {
    pub(super) remote_millis: u64,
    pub(super) sent: Duration,
    pub(super) answered: Duration,
}

impl Reading {
    /// By how much, at least, the remote's clock is ahead of `own_millis` at `uptime`. 0 if they agree.
    pub(super) fn skew_millis(&self, own_millis: u64, uptime: Duration) -> i64 {
        let since = |then| self.remote_millis + uptime.saturating_sub(then).as_millis() as u64;
        let nearest = own_millis.clamp(since(self.answered), since(self.sent));
        if nearest.abs_diff(own_millis) <= TOLERANCE_MILLIS {
            return 0;
        }
        nearest.wrapping_sub(own_millis) as i64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slow_request_is_not_taken_for_skew() {
        let [sent, answered, now] = [10, 70, 100].map(Duration::from_secs);
        let reading = Reading { remote_millis: 1_000_000, sent, answered };
        let skews = [900, 1026, 1060, 1094, 1200].map(|own| reading.skew_millis(1000 * own, now));
        assert_eq!(skews, [130_000, 0, 0, 0, -110_000]);
    }
}
