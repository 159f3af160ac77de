//! Where each page of one table is. Copies share what they have in common.

use std::{ops::Range, sync::Arc};

use eeva_pool::{ImageId, Slot};
use imbl::OrdMap;

use crate::{PageNo, Version};

const LEAF_PAGES: u64 = 64;

/// Packed, so that a dense table costs about 21 bytes a page with the leaves' overhead.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C, packed(4))]
pub(crate) struct Entry {
    slot: Slot,
    /// 0 if the page was never written.
    version: Version,
    checksum: u32,
}

impl Entry {
    pub(crate) fn new(slot: Slot, version: Version, checksum: u32) -> Self {
        Self { slot, version, checksum }
    }

    pub(crate) fn slot(self) -> Slot {
        self.slot
    }

    pub(crate) fn version(self) -> Version {
        self.version
    }

    pub(crate) fn checksum(self) -> u32 {
        self.checksum
    }

    pub(crate) fn image(self) -> Option<ImageId> {
        (self.version() != Version(0)).then_some(ImageId { slot: self.slot, version: self.version })
    }
}

#[derive(Clone)]
struct Leaf {
    /// No entry is newer.
    newest: Version,
    entries: [Entry; LEAF_PAGES as usize],
}

#[derive(Clone, Default)]
pub(crate) struct PageMap {
    leaves: OrdMap<u64, Arc<Leaf>>,
    written: u64,
}

impl PageMap {
    /// How many pages have a slot.
    pub(crate) fn written(&self) -> u64 {
        self.written
    }

    pub(crate) fn get(&self, page: PageNo) -> Entry {
        let leaf = self.leaves.get(&(page.0 / LEAF_PAGES));
        leaf.map_or_else(Entry::default, |leaf| leaf.entries[(page.0 % LEAF_PAGES) as usize])
    }

    /// Returns the image that `entry` replaces.
    pub(crate) fn put(&mut self, page: PageNo, entry: Entry) -> Option<ImageId> {
        let empty =
            || Leaf { newest: Version(0), entries: [Entry::default(); LEAF_PAGES as usize] };
        let leaf = self.leaves.entry(page.0 / LEAF_PAGES).or_insert_with(|| Arc::new(empty()));
        let leaf = Arc::make_mut(leaf);
        leaf.newest = leaf.newest.max(entry.version());
        let previous = std::mem::replace(&mut leaf.entries[(page.0 % LEAF_PAGES) as usize], entry);
        self.written += u64::from(previous.image().is_none());
        previous.image()
    }

    /// Removes the pages from `page_count` on, and adds their images to `removed`.
    pub(crate) fn truncate(&mut self, page_count: u64, removed: &mut Vec<ImageId>) {
        let before = removed.len();
        let cut = self.newer_than(Version(0), page_count..u64::MAX);
        removed.extend(cut.filter_map(|(_, entry)| entry.image()));
        self.written -= (removed.len() - before) as u64;

        let whole_leaves = self.leaves.range(page_count.div_ceil(LEAF_PAGES)..);
        for index in whole_leaves.map(|(index, _)| *index).collect::<Vec<_>>() {
            self.leaves.remove(&index);
        }
        if let Some(leaf) = self.leaves.get_mut(&(page_count / LEAF_PAGES)) {
            Arc::make_mut(leaf).entries[(page_count % LEAF_PAGES) as usize..]
                .fill(Entry::default());
        }
    }

    /// The entries in `pages` with a version above `version`, in page order. Gaps cost nothing.
    pub(crate) fn newer_than(
        &self,
        version: Version,
        pages: Range<u64>,
    ) -> impl Iterator<Item = (PageNo, Entry)> {
        let Range { start, end } = pages;
        let leaves = self.leaves.range(start / LEAF_PAGES..);
        leaves
            .take_while(move |(index, _)| **index * LEAF_PAGES < end)
            .filter(move |(_, leaf)| leaf.newest > version)
            .flat_map(|(index, leaf)| (index * LEAF_PAGES..).zip(leaf.entries.iter().copied()))
            .filter(move |(page, entry)| (start..end).contains(page) && entry.version() > version)
            .map(|(page, entry)| (PageNo(page), entry))
    }
}
