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
    /// By the version of each published map, the [`uptime`] at which it is as old as the period.
    expiries: BTreeMap<u64, Duration>,
}

impl Retention {
    /// `status` is that of the writer's first batch.
    pub(crate) fn new(link: &Link, status: Status, root: &Root) -> Self {
        let period = match status.retain_millis {
            Some(millis) => Duration::from_millis(millis),
            None if link.base() == 0 => unrecorded_period(link, root),
            None => DEFAULT_PERIOD,
        };
        let now = link.earliest_unix_millis();
        let mut expiries = BTreeMap::new();
        let mut written = 0;
        for map in &root.maps {
            // No map is older than the one before it, or than the remote says, whatever its writer's clock said.
            written = map.unix_millis.max(map.remote_millis).max(written);
            let age = Duration::from_millis(now.saturating_sub(written));
            expiries.insert(map.version, uptime().saturating_add(period.saturating_sub(age)));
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

/// A store that began in format 1 may have been given any `--retain`, so it keeps what it holds.
fn unrecorded_period(link: &Link, root: &Root) -> Duration {
    let times = || root.maps.iter().map(|map| map.unix_millis);
    let newest = times().fold(link.tuning().unix_millis(), u64::max);
    let held = Duration::from_millis(newest - times().fold(newest, u64::min));
    if held > DEFAULT_PERIOD {
        tracing::warn!(
            "the store records no --retain, so it keeps the {} hours of history that it holds; start \
             once with --retain to set that",
            held.as_secs() / 3600
        );
    }
    held.max(DEFAULT_PERIOD)
}
