//! Logging only what a write changes.
//!
//! Recovery reads a difference's base from its slot. That is safe if the base is the page's image right
//! before the commit: a checkpoint or an earlier record has then put it there, and the slot is reused
//! only after a checkpoint that makes this record needless.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use bytes::Bytes;
use eeva_pool::Pool;
use tokio::sync::watch;

use crate::{
    PageId,
    file::format::difference::{self, WHOLE_TAG},
    map::{Entry, State, Views},
};

/// After so many pages in a row have changed whole, only one in `SAMPLING` is compared, until that
/// pays again. A prime, so that it does not fall on the same page of every commit.
const PATIENCE: u64 = 64;
const SAMPLING: u64 = 17;

/// Compares the pages of commits with the images that they are about to replace.
pub(crate) struct Differ {
    views: Arc<Views>,
    pool: Arc<Pool>,
    zeros: Box<[u8]>,
    /// Whether the scrub knows of damage. A write that is meant to mend it must not build on it.
    is_damaged: watch::Receiver<bool>,
    whole_in_a_row: AtomicU64,
}

struct Difference {
    /// Which of the commit's pages it stands for.
    index: usize,
    /// `None` for zeros.
    base: Option<(PageId, Entry)>,
    encoded: Bytes,
}

/// Those of one commit, in the order of its pages.
#[derive(Default)]
pub(super) struct Differences(Vec<Difference>);

fn entry_of(state: &State, page: PageId) -> Entry {
    state.tables.get(page.table).map(|table| table.pages.get(page.number)).unwrap_or_default()
}

impl Differ {
    pub(crate) fn new(
        views: Arc<Views>,
        pool: Arc<Pool>,
        page_size: usize,
        is_damaged: watch::Receiver<bool>,
    ) -> Self {
        Self { views, pool, zeros: vec![0; page_size].into(), is_damaged, whole_in_a_row: 0.into() }
    }

    /// Adds the difference of the commit's page at `index`, if it has a short one.
    pub(super) fn compare(&self, index: usize, page: PageId, new: &[u8], found: &mut Differences) {
        let streak = self.whole_in_a_row.fetch_add(1, Relaxed);
        if streak >= PATIENCE && !streak.is_multiple_of(SAMPLING) {
            return;
        }
        let state = self.views.latest();
        let entry = entry_of(&state, page);
        let pin = entry.image().and_then(|image| self.pool.pin(image));
        let pin = pin.filter(|_| !self.views.has_moves_after(state.version));
        let (base, encoded) = match pin.as_ref().and_then(|pin| pin.bytes()) {
            Some(old) => (Some((page, entry)), difference::encode(Some(entry.slot()), old, new)),
            None => (None, difference::encode(None, &self.zeros, new)),
        };
        if let Some(encoded) = encoded.filter(|_| base.is_none() || !*self.is_damaged.borrow()) {
            found.0.push(Difference { index, base, encoded });
            self.whole_in_a_row.store(0, Relaxed);
        }
    }
}

impl Differences {
    /// Drops those whose base another commit has replaced or moved. `state` is the one right before
    /// their own commit.
    pub(super) fn keep_valid(&mut self, state: &State) {
        self.0.retain(|it| it.base.is_none_or(|(page, entry)| entry_of(state, page) == entry));
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// What stands for `pages` in their record.
    pub(super) fn replace(self, pages: Vec<Bytes>) -> Vec<Bytes> {
        if self.is_empty() {
            return pages;
        }
        let (mut differences, mut chunks) = (self.0.into_iter().peekable(), Vec::new());
        for (index, page) in pages.into_iter().enumerate() {
            match differences.next_if(|difference| difference.index == index) {
                Some(difference) => chunks.push(difference.encoded),
                None => chunks.extend([WHOLE_TAG, page]),
            }
        }
        chunks
    }
}
