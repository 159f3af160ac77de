//! How much history is kept, and when a map is old enough to become the horizon.
//!
//! The wall clock is read once, as the writer starts, and is capped by the remote's own clock.
//! From then on ages grow with the uptime, so setting a clock never erases history.

use std::{collections::BTreeMap, time::Duration};

use crate::{
    clock::uptime,
    format::{Manifest, Map, Status},
    object_client::ObjectClient,
};

pub(crate) const DEFAULT_PERIOD: Duration = Duration::from_secs(24 * 3600);

pub(crate) struct Retention {
    pub(crate) period: Duration,
    /// By the version of each published map, the [`uptime`] from which it may become the horizon.
    expiries: BTreeMap<u64, Duration>,
}

impl Retention {
    /// `status` is from the writer's first batch.
    pub(crate) fn new(client: &ObjectClient, status: Status, manifest: &Manifest) -> Self {
        let own_millis = client.tuning().unix_millis();
        let (period, grace) = match status.retain_millis {
            Some(millis) => (Duration::from_millis(millis), Duration::ZERO),
            None if client.base() == 0 => unrecorded_period(manifest, own_millis),
            None => (DEFAULT_PERIOD, Duration::ZERO),
        };
        let now = own_millis.min(client.remote_unix_millis().unwrap_or(u64::MAX));
        let mut expiries = BTreeMap::new();
        let mut written = 0;
        for map in &manifest.maps {
            // A map is no older than its predecessor or its remote timestamp, whatever its own time.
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

    pub(super) fn note_published(&mut self, manifest: &Manifest) {
        self.expiries = self.expiries.split_off(&manifest.maps[0].version);
        for map in &manifest.maps {
            self.expiries.entry(map.version).or_insert(uptime().saturating_add(self.period));
        }
    }
}

/// For a store that began in format 1: the retention period, and a grace time in which nothing expires.
///
/// Such a store may have had any `--retain`, so it keeps the span of history that it holds. Once
/// the horizon has moved, that span is at least the old setting. Before then it may be far shorter,
/// and pruning would begin at once.
fn unrecorded_period(manifest: &Manifest, now_millis: u64) -> (Duration, Duration) {
    let times = || manifest.maps.iter().map(|map| map.unix_millis);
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
    let first_version = manifest.moved.map_or(0, |moved| moved.version);
    let is_pruned = manifest.maps[0].version > first_version;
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
            let manifest = Manifest {
                maps: vec![Map { version: horizon, ..Map::default() }],
                moved: moved.map(|version| Move { version, ..Move::default() }),
                ..Manifest::default()
            };
            let found = unrecorded_period(&manifest, held * 3_600_000);
            assert_eq!(found, (period * HOUR, grace * HOUR), "{horizon} {moved:?} {held}");
        }
    }
}
