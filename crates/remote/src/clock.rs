//! A monotonic clock for leases and retention, wall-clock times, and the skew of the remote's clock.

use std::time::Duration;

pub(crate) use eeva_types::{time_of, unix_millis};
use rustix::time::{ClockId, clock_gettime};

/// The time since boot. Unlike `Instant`, it keeps counting while the machine is suspended.
pub(crate) fn uptime() -> Duration {
    Duration::try_from(clock_gettime(ClockId::Boottime)).unwrap_or_default()
}

pub(crate) fn format_time(unix_millis: u64) -> String {
    humantime::format_rfc3339_millis(time_of(unix_millis)).to_string()
}

/// The remote's timestamp for a request, and this machine's uptime before and after the request.
#[derive(Clone, Copy)]
pub(crate) struct Reading {
    pub(crate) remote_millis: u64,
    pub(crate) sent: Duration,
    pub(crate) answered: Duration,
}

impl Reading {
    /// By how much, at least, the remote's clock is ahead of `own_millis` at `uptime`. 0 if they agree.
    pub(crate) fn skew_millis(
        &self,
        own_millis: u64,
        uptime: Duration,
        tolerance: Duration,
    ) -> i64 {
        let since = |then| self.remote_millis + uptime.saturating_sub(then).as_millis() as u64;
        let nearest = own_millis.clamp(since(self.answered), since(self.sent));
        if nearest.abs_diff(own_millis) <= tolerance.as_millis() as u64 {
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
        let [sent, answered, now, tolerance] = [10, 70, 100, 5].map(Duration::from_secs);
        let reading = Reading { remote_millis: 1_000_000, sent, answered };
        let skews = [900, 1026, 1060, 1094, 1200]
            .map(|own| reading.skew_millis(1000 * own, now, tolerance));
        assert_eq!(skews, [130_000, 0, 0, 0, -110_000]);
    }
}
