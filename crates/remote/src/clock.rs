//! A monotonic clock for leases and retention, and conversions of wall-clock times.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rustix::time::{ClockId, clock_gettime};

/// The time since boot. Unlike `Instant`, it keeps counting while the machine is suspended.
pub(crate) fn uptime() -> Duration {
    Duration::try_from(clock_gettime(ClockId::Boottime)).unwrap_or_default()
}

pub(crate) fn unix_millis(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as u64)
}

/// Clamps the time to what can be printed.
pub(crate) fn time_of(unix_millis: u64) -> SystemTime {
    const END_OF_9999: u64 = 253_402_300_799_000;
    UNIX_EPOCH + Duration::from_millis(unix_millis.min(END_OF_9999))
}

pub(crate) fn format_time(unix_millis: u64) -> String {
    humantime::format_rfc3339_millis(time_of(unix_millis)).to_string()
}
