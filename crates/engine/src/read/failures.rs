//! Failed reads: all are counted, but few are logged, since a client may repeat a read at will.

use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::{Duration, Instant},
};

use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;

use crate::{Error, PageId, map::ImageRef};

/// Within this time, each page is logged once, and at most `MAX_LOGGED_PAGES` pages are logged.
const QUIET_TIME: Duration = Duration::from_secs(3600);
const MAX_LOGGED_PAGES: usize = 100;
/// The scrub finds any further damaged pages in its regular pass.
const MAX_SUSPECTS: usize = 32;

#[derive(Default)]
pub(crate) struct ReadFailures {
    count: AtomicU64,
    logged: Mutex<HashMap<PageId, Instant>>,
    suspects: Mutex<HashSet<ImageRef>>,
}

impl ReadFailures {
    pub(crate) fn count(&self) -> u64 {
        self.count.load(Relaxed)
    }

    /// Images that could not be read since the last call, for the scrub to verify.
    pub(crate) fn take_suspects(&self) -> HashSet<ImageRef> {
        std::mem::take(&mut self.suspects.lock())
    }

    pub(super) fn record(&self, page: PageId, image: ImageRef, error: &Error) {
        let mut suspects = self.suspects.lock();
        if suspects.len() < MAX_SUSPECTS {
            suspects.insert(image);
        }
        drop(suspects);
        let failed_reads = self.count.fetch_add(1, Relaxed) + 1;
        if self.should_log(page, Instant::now()) {
            tracing::error!(table = %page.table, page = %page.number, failed_reads, "{error}");
        }
    }

    fn should_log(&self, page: PageId, now: Instant) -> bool {
        let mut logged = self.logged.lock();
        logged.retain(|_, time| now.duration_since(*time) < QUIET_TIME);
        let is_new = logged.len() < MAX_LOGGED_PAGES && !logged.contains_key(&page);
        if is_new {
            logged.insert(page, now);
        }
        is_new
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{PageNo, TableId};

    #[test]
    fn neither_repeats_nor_many_pages_flood_the_log() {
        let failures = ReadFailures::default();
        let now = Instant::now();
        let logged = |pages: &mut dyn Iterator<Item = u64>, time| {
            let pages = pages.map(|page| PageId { table: TableId(1), number: PageNo(page) });
            pages.filter(|page| failures.should_log(*page, time)).count()
        };
        assert_eq!(logged(&mut [7; 1000].into_iter(), now), 1);
        assert_eq!(logged(&mut (0..1000), now), MAX_LOGGED_PAGES - 1);
        assert_eq!(logged(&mut (7..8), now + QUIET_TIME), 1);
    }
}
