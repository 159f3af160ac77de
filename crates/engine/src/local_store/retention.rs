//! Choosing the restore points that are no longer worth keeping. No I/O.

use std::{collections::BTreeSet, time::Duration};

use eeva_types::unix_millis;

use crate::{Version, map::RestorePoint};

/// A time finds a state that is wrong by at most this share of its age, or by a second.
const AGE_PER_GAP: u64 = 16;
/// The restore points before this many of the latest drops and replacements are not thinned.
const MAX_BEFORE_REMOVALS: usize = 256;
/// A restore point may have been made for a snapshot that is still being opened.
const MIN_AGE: Duration = Duration::from_secs(1);

/// What clients still need, whatever its age.
#[derive(Default)]
pub(super) struct InUse {
    /// The versions of the open snapshots of past moments.
    pub(super) open: BTreeSet<Version>,
    /// Restore points up to this key are not thinned, since clients may be about to reopen them.
    pub(super) reopening_through: Version,
}

/// The keys of the restore points that have expired or are thinned out. `points` are oldest first.
///
/// Time is divided into aligned intervals, whose length is a power of two that grows with age. Each
/// keeps the state at its end. An interval's end is also the end of a shorter one, so what a longer
/// interval needs has never been dropped earlier.
pub(super) fn obsolete(
    points: &[(Version, RestorePoint)],
    period: Duration,
    now_millis: u64,
    in_use: &InUse,
) -> Vec<Version> {
    let mut removals = 0;
    let mut obsolete = Vec::new();
    // When the next state that is kept began. A restore point stands for all the time until then.
    let mut next_millis = None;
    for &(key, point) in points.iter().rev() {
        let millis = unix_millis(point.stamp.time);
        let next = next_millis.unwrap_or(unix_millis(point.until));
        let age = Duration::from_millis(now_millis.saturating_sub(next));
        let interval = 1000 << (age.as_secs() / AGE_PER_GAP).max(1).ilog2();

        removals += usize::from(point.is_before_removal);
        // Later ones stay too, or else a later time would find the open one.
        let is_expired = age >= period && in_use.open.first().is_none_or(|open| key <= *open);
        let is_needed = age < MIN_AGE
            || key <= in_use.reopening_through
            || in_use.open.range(point.stamp.version..).next().is_some_and(|open| *open < key)
            || (point.is_before_removal && removals <= MAX_BEFORE_REMOVALS);
        if is_expired || (millis / interval == next / interval && !is_needed) {
            obsolete.push(key);
        } else {
            next_millis = Some(millis);
        }
    }
    obsolete.reverse();
    obsolete
}

#[cfg(test)]
mod tests {
    use eeva_types::time_of;

    use super::*;
    use crate::Stamp;

    const HOUR: Duration = Duration::from_secs(3600);

    /// The restore points after a commit in each second, of which `is_removal` picks the drops.
    fn run(seconds: u64, is_removal: impl Fn(u64) -> bool) -> Vec<u64> {
        run_with(seconds, is_removal, &InUse::default())
    }

    fn run_with(seconds: u64, is_removal: impl Fn(u64) -> bool, in_use: &InUse) -> Vec<u64> {
        let mut points = Vec::new();
        for second in 1..=seconds {
            let stamp = Stamp { version: Version(second - 1), time: time_of(1000 * (second - 1)) };
            let point = RestorePoint {
                stamp,
                until: time_of(1000 * second),
                is_before_removal: is_removal(second),
            };
            points.push((Version(second), point));
            let obsolete = obsolete(&points, HOUR, 1000 * second, in_use);
            points.retain(|(key, _)| !obsolete.contains(key));
        }
        points.iter().map(|(_, point)| point.stamp.version.0).collect()
    }

    #[test]
    fn gaps_grow_with_age_and_the_whole_period_is_covered() {
        let kept = run(9000, |_| false);
        assert!(kept.len() < 150, "{} restore points", kept.len());
        assert!((9000 - 3600 - 3600 / AGE_PER_GAP..=9000 - 3600).contains(&kept[0]), "{kept:?}");
        for pair in kept.windows(2) {
            assert!(pair[1] - pair[0] <= ((9000 - pair[0]) / AGE_PER_GAP).max(1), "{pair:?}");
        }
    }

    #[test]
    fn an_open_moment_holds_expiry_back_and_leaves_no_wide_gap() {
        let kept =
            run_with(9000, |_| false, &InUse { open: [Version(403)].into(), ..InUse::default() });
        assert_eq!(kept[0], 403);
        assert!(kept.len() < 200, "{} restore points", kept.len());
        for pair in kept.windows(2) {
            assert!(pair[1] - pair[0] <= ((9000 - pair[0]) / AGE_PER_GAP).max(1), "{pair:?}");
        }
    }

    #[test]
    fn the_state_before_a_drop_lasts_for_the_period_unless_very_many_follow() {
        assert!(run(4000, |second| second == 403).contains(&402));
        assert!(!run(4300, |second| second == 403).contains(&402));
        assert!(run(4000, |_| true).len() < MAX_BEFORE_REMOVALS + 100);
    }
}
