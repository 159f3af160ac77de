//! Finding the commit that was the latest at some time.
//!
//! A commit has the time of its writer's clock, which may have been wrong. So a time picks a commit
//! only if the commits on either side of it are in order with all the others, and the remote's clock
//! picks the same one.

use std::time::SystemTime;

use futures::TryStreamExt;

use super::history::History;
use crate::{
    Result, blocking,
    clock::{format_time, unix_millis},
    error::refused,
    format::{Changes, Commit, Commits},
    object_client::{ObjectClient, decode},
};

/// Clocks that differ by no more than this, or that step back by no more, count as right.
const TOLERANCE_MILLIS: u64 = 1000;

#[derive(Clone, Copy, Default)]
struct Stamp {
    version: u64,
    millis: u64,
}

/// Takes the commits in the order of their versions.
#[derive(Default)]
struct Search {
    limit: u64,
    /// The last commit before the first that is after the limit.
    found: Stamp,
    /// The commit with the latest time, up to `found`.
    latest_before: Stamp,
    /// The commit after `found`, and the earliest time from that commit on.
    next: Option<(Stamp, u64)>,
    /// The last of all the commits whose time is within the limit.
    last_within: Stamp,
    /// The same version, with each time corrected to the remote's clock.
    last_within_by_remote: u64,
}

impl Search {
    fn new(limit: u64, horizon: u64) -> Self {
        let found = Stamp { version: horizon, millis: 0 };
        let start = Self { limit, last_within_by_remote: horizon, ..Self::default() };
        Self { found, latest_before: found, last_within: found, ..start }
    }

    fn add(&mut self, stamp: Stamp, skew_millis: i64) {
        if stamp.millis.saturating_add_signed(skew_millis) <= self.limit {
            self.last_within_by_remote = stamp.version;
        }
        if stamp.millis <= self.limit {
            self.last_within = stamp;
        }
        match &mut self.next {
            Some((_, earliest)) => *earliest = stamp.millis.min(*earliest),
            None if stamp.millis > self.limit => self.next = Some((stamp, stamp.millis)),
            None => {
                self.found = stamp;
                if stamp.millis >= self.latest_before.millis {
                    self.latest_before = stamp;
                }
            }
        }
    }

    fn add_all(&mut self, commits: &[Commit]) {
        for commit in commits {
            let stamp = Stamp { version: commit.version, millis: commit.unix_millis };
            self.add(stamp, commit.skew_millis);
        }
    }

    /// Adds the changes by their first and last times. False if their commits have to be read.
    fn add_summary(&mut self, changes: &Changes) -> bool {
        let (Some(first), Some(last)) = (changes.first_millis, changes.last_millis) else {
            return false;
        };
        let is_enough = !(first..last).contains(&self.limit);
        if is_enough {
            self.add(Stamp { version: changes.first_version, millis: first }, 0);
            self.add(Stamp { version: changes.last_version, millis: last }, 0);
        }
        is_enough
    }

    fn finish(self) -> Result<u64> {
        let Self { found, latest_before, .. } = self;
        let is_out_of_order = |earlier: u64, later: u64| earlier > later + TOLERANCE_MILLIS;
        let suspect = match self.next {
            Some((next, earliest)) if is_out_of_order(next.millis, earliest) => next,
            _ if is_out_of_order(latest_before.millis, found.millis) => latest_before,
            _ if self.last_within.version != self.last_within_by_remote => {
                return refused(format!(
                    "the writer's clock and the remote's disagreed, so that time means version {} \
                     by the writer's and version {} by the remote's; choose with --at-version",
                    found.version, self.last_within_by_remote
                ));
            }
            _ => return Ok(found.version),
        };
        refused(format!(
            "a writer's clock was wrong, since version {} is dated {}, after later commits; choose \
             with --at-version. The last commit that is dated up to that time is version {}",
            suspect.version,
            format_time(suspect.millis),
            self.last_within.version
        ))
    }
}

impl History {
    pub(crate) async fn version_at(&self, client: &ObjectClient, time: SystemTime) -> Result<u64> {
        let limit = unix_millis(time);
        let now = client.tuning().unix_millis();
        if limit > now + TOLERANCE_MILLIS {
            return refused(format!(
                "{} is in the future, since this machine's clock says {}; check the time's zone",
                format_time(limit),
                format_time(now)
            ));
        }
        let horizon = &self.manifest.maps[0];
        if limit < horizon.unix_millis {
            return Err(self.begins_later(now));
        }
        let mut search = Search::new(limit, horizon.version);
        for changes in self.manifest.changes_after(horizon.version) {
            if search.add_summary(changes) {
                continue;
            }
            let mut parts = client.read_parts(changes.part.ids.clone());
            while let Some(part) = parts.try_next().await? {
                search.add_all(&blocking(move || decode::<Commits>(part)).await?.commits);
            }
        }
        for head in self.tail.batches() {
            search.add_all(&head.commits);
        }
        search.finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Versions count from 1, and the times are in seconds.
    fn search(seconds: &[u64], limit: u64) -> Option<u64> {
        let mut search = Search::new(1000 * limit, 0);
        for (version, seconds) in (1..).zip(seconds) {
            search.add(Stamp { version, millis: 1000 * seconds }, 0);
        }
        search.finish().ok()
    }

    #[test]
    fn a_time_picks_a_commit_only_where_the_clock_is_not_in_doubt() {
        let fast = [10, 20, 7000, 40, 50];
        let slow = [100, 110, 5, 6, 140];
        for (seconds, limit, expected) in [
            (&[10, 20, 20, 30][..], 5, Some(0)),
            (&[10, 20, 20, 30], 20, Some(3)),
            (&[10, 20, 20, 30], 99, Some(4)),
            (&[10, 21, 20, 30], 25, Some(3)),
            (&fast, 15, Some(1)),
            (&fast, 30, None),
            (&fast, 45, None),
            (&slow, 105, None),
            (&slow, 120, None),
            (&slow, 150, Some(5)),
        ] {
            assert_eq!(search(seconds, limit), expected, "{limit} in {seconds:?}");
        }
    }
}
