//! How much history is kept, and when a map is old enough to become the horizon.
//!
//! The wall clock is read once, as the writer starts, and only as far as the remote's own clock
//! agrees. From then on ages grow with the uptime, so setting a clock never erases history.

use std::{collections::BTreeMap, time::Duration};

use crate::{
    clock::uptime,
    format::{Map, Root, Status},
    link::Link,
};

const DEFAULT_PERIOD: Duration = Duration::from_secs(24 * 3600);

pub(crate) struct Retention {
    pub(crate) period: Duration,
    /// By the version of each published map, the [`uptime`] from which it may become the horizon.
    expiries: BTreeMap<u64, Duration>,
}

impl Retention {
    /// `status` is that of the writer's first batch.
    pub(crate) fn new(link: &Link, status: Status, root: &Root) -> Self {
        let (period, grace) = match status.retain_millis {
            Some(millis) => (Duration::from_millis(millis), Duration::ZERO),
            None if link.base() == 0 => unrecorded_period(root, link.tuning().unix_millis()),
            None => (DEFAULT_PERIOD, Duration::ZERO),
        };
        let now = link.earliest_unix_millis();
        let mut expiries = BTreeMap::new();
        let mut written = 0;
        for map in &root.maps {
            // No map is older than the one before it, or than the remote says, whatever its writer's clock said.
            written = map.unix_millis.max(map.remote_millis).max(written);
            let age = Duration::from_millis(now.saturating_sub(written));
            let left = period.saturating_sub(age).max(grace);
            expiries.insert(map.version, uptime().saturating_add(left));
        }
        Self { period, expiries }
    }

    pub(super) fn has_expired(&self, map: &Map) -> bool {
        self.expiries.get(&map.version).map_or(self.period.is_zero(), |expiry| *expiry <= uptime())
    }

    pub(super) fn note_published(&mut self, root: &Root) {
        self.expiries = self.expiries.split_off(&root.maps[0].version);
        for map in &root.maps {
            self.expiries.entry(map.version).or_insert(uptime().saturating_add(self.period));
        }
    }
}

/// The period of a store that began in format 1, and how long after the start nothing expires.
///
/// Such a store may have been given any `--retain`, so it keeps the span that it holds. Once the horizon
/// has moved, that span is at least the setting that moved it. Before then it may be far shorter, and
/// pruning to it would begin in the first second.
fn unrecorded_period(root: &Root, now_millis: u64) -> (Duration, Duration) {
    let times = || root.maps.iter().map(|map| map.unix_millis);
    let newest = times().fold(now_millis, u64::max);
    let held = Duration::from_millis(newest - times().fold(newest, u64::min));
    if held <= DEFAULT_PERIOD {
        return (DEFAULT_PERIOD, Duration::ZERO);
    }
    tracing::warn!(
        "the store records no --retain, so it keeps the {} hours of history that it holds; start \
         once with --retain to set that",
        held.as_secs() / 3600
    );
    let first_version = root.moved.map_or(0, |moved| moved.version);
    let is_pruned = root.maps[0].version > first_version;
    (held, if is_pruned { Duration::ZERO } else { DEFAULT_PERIOD })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::Move;

    #[test]
    fn an_unrecorded_period_spares_for_a_day_the_history_that_was_never_pruned() {
        const HOUR: Duration = Duration::from_secs(3600);
        // The version of the horizon and of a move, then hours: held, period and grace.
        for (horizon, moved, held, period, grace) in [
            (0, None, 1, 24, 0),
            (0, None, 72, 72, 24),
            (7, None, 72, 72, 0),
            (7, Some(7), 72, 72, 24),
            (9, Some(7), 72, 72, 0),
        ] {
            let root = Root {
                maps: vec![Map { version: horizon, ..Map::default() }],
                moved: moved.map(|version| Move { version, ..Move::default() }),
                ..Root::default()
            };
            let found = unrecorded_period(&root, held * 3_600_000);
            assert_eq!(found, (period * HOUR, grace * HOUR), "{horizon} {moved:?} {held}");
        }
    }
}
