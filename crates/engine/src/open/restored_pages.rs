//! Pages that the tables of a store being restored may share.

use std::ops::Range;

use eeva_pool::Slot;

use crate::{
    Error, MAX_PAGES_PER_TABLE, PageNo, Result, Version,
    map::{Entry, PageMap},
};

/// A page that a [`Restore`](crate::Restore) has written, and that a fork family may share.
#[derive(Clone, Copy, Debug)]
pub struct StoredPage {
    pub(super) slot: Slot,
    pub(super) checksum: u32,
}

/// The pages of a table that is being restored. A clone shares them, also in the restored store.
#[derive(Clone, Debug, Default)]
pub struct RestoredPages(pub(super) PageMap);

impl RestoredPages {
    /// Sets a page. Tables that share a stored page must give it the same number and the same version.
    pub fn set(&mut self, page: PageNo, version: Version, stored: StoredPage) -> Result<()> {
        if page.0 >= MAX_PAGES_PER_TABLE || version == Version(0) {
            return Err(Error::Invalid(format!(
                "no table can have page {page} at version {version}"
            )));
        }
        self.0.set_unmetered(page, Entry::new(stored.slot, version, stored.checksum));
        Ok(())
    }

    /// Makes these pages unwritten.
    pub fn clear(&mut self, pages: Range<u64>) {
        if pages.end >= MAX_PAGES_PER_TABLE {
            return self.0.truncate_unmetered(pages.start);
        }
        for (page, _) in self.0.clone().newer_than(Version(0), pages) {
            self.0.set_unmetered(page, Entry::default());
        }
    }
}
