//! Which pages of each file are written, and at which addresses.
//!
//! A segment gets the next free addresses when its first page is written, and keeps them while it has
//! any. Unused addresses take no space, so freed ones are not reused while the volume is open.

use std::{collections::BTreeMap, ops::Range};

use super::records::{RecordId, Records};
use crate::{
    Error,
    error::damaged,
    format::{DATA_ADDRESSES, Extent, Record, segment_of},
};

/// What a seek looks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Seek {
    /// A written page.
    Data,
    /// An unwritten page, or the end of the file.
    Hole,
}

/// The result of [`Extents::remove`].
#[derive(Default)]
pub(super) struct Removed {
    /// One range for each segment. It may span holes.
    pub addresses: Vec<Range<u64>>,
    pub pages: u32,
}

pub(super) struct Extents {
    /// By inode and first page.
    index: BTreeMap<(u64, u32), RecordId>,
    next_address: u64,
}

impl Extents {
    pub fn new() -> Self {
        Self { index: BTreeMap::new(), next_address: DATA_ADDRESSES.start }
    }

    /// Indexes a stored extent.
    pub fn load(&mut self, records: &Records, id: RecordId) -> Result<(), Error> {
        let extent = records.extent(id);
        let segment = segment_of(extent.pages.start);
        let address = self.segment_address(records, extent.inode, &segment);
        if address.is_some_and(|address| address != extent.segment_address)
            || self.overlapping(records, extent.inode, extent.pages.clone()).next().is_some()
        {
            return damaged(format!("the extents of inode {} contradict each other", extent.inode));
        }
        self.index.insert((extent.inode, extent.pages.start), id);
        self.next_address = self.next_address.max(extent.address_of(segment.end));
        Ok(())
    }

    /// Whether another file of the largest size might not get its addresses.
    pub fn is_full(&self) -> bool {
        self.next_address > DATA_ADDRESSES.end - u64::from(u32::MAX)
    }

    /// `None` for a hole.
    pub fn address(&self, records: &Records, inode: u64, page: u32) -> Option<u64> {
        Some(records.extent(self.containing(records, inode, page)?).address_of(page))
    }

    /// How many of these pages are written.
    pub fn count(&self, records: &Records, inode: u64, pages: Range<u32>) -> u64 {
        let within =
            |written: &Range<u32>| written.end.min(pages.end) - written.start.max(pages.start);
        let overlapping = self.overlapping(records, inode, pages.clone());
        overlapping.map(|id| u64::from(within(&records.extent(id).pages))).sum()
    }

    /// Makes a hole a written page, and returns its address.
    pub fn add(&mut self, records: &mut Records, inode: u64, page: u32) -> u64 {
        let segment = segment_of(page);
        let segment_address = self.segment_address(records, inode, &segment).unwrap_or_else(|| {
            let address = self.next_address;
            self.next_address += segment.len() as u64;
            address
        });
        let mut extent = Extent { inode, pages: page..page + 1, segment_address };
        let address = extent.address_of(page);
        if segment.contains(&(page + 1))
            && let Some(next) = self.index.remove(&(inode, page + 1))
        {
            extent.pages.end = records.extent(next).pages.end;
            records.remove(next);
        }
        if page > segment.start
            && let Some(previous) = self.containing(records, inode, page - 1)
        {
            records.extent_mut(previous).pages.end = extent.pages.end;
        } else {
            self.insert(records, extent);
        }
        address
    }

    /// Makes pages holes.
    pub fn remove(&mut self, records: &mut Records, inode: u64, pages: Range<u32>) -> Removed {
        let mut removed = Removed::default();
        let mut last_segment = None;
        let affected = Vec::from_iter(self.overlapping(records, inode, pages.clone()));
        for id in affected {
            let extent = records.extent(id).clone();
            self.index.remove(&(inode, extent.pages.start));
            records.remove(id);
            let start = extent.pages.start.max(pages.start);
            let end = extent.pages.end.min(pages.end);
            for kept in [extent.pages.start..start, end..extent.pages.end] {
                if !kept.is_empty() {
                    self.insert(records, Extent { pages: kept, ..extent });
                }
            }
            removed.pages += end - start;
            let is_same_segment =
                last_segment.replace(extent.segment_address) == Some(extent.segment_address);
            match removed.addresses.last_mut() {
                Some(last) if is_same_segment => last.end = extent.address_of(end),
                _ => removed.addresses.push(extent.address_of(start)..extent.address_of(end)),
            }
        }
        removed
    }

    /// The first such page from `page` on.
    pub fn seek(&self, records: &Records, inode: u64, mut page: u32, seek: Seek) -> Option<u32> {
        let later = self.overlapping(records, inode, page..u32::MAX);
        let mut later = later.map(|id| &records.extent(id).pages);
        if seek == Seek::Data {
            return later.next().map(|written| written.start.max(page));
        }
        while let Some(written) = later.next().filter(|written| written.contains(&page)) {
            page = written.end;
        }
        Some(page)
    }

    fn insert(&mut self, records: &mut Records, extent: Extent) {
        self.index
            .insert((extent.inode, extent.pages.start), records.insert(Record::Extent(extent)));
    }

    fn containing(&self, records: &Records, inode: u64, page: u32) -> Option<RecordId> {
        let (_, &id) = self.index.range((inode, 0)..=(inode, page)).next_back()?;
        records.extent(id).pages.contains(&page).then_some(id)
    }

    /// In page order.
    fn overlapping(
        &self,
        records: &Records,
        inode: u64,
        pages: Range<u32>,
    ) -> impl Iterator<Item = RecordId> + use<'_> {
        let range = if pages.is_empty() {
            (inode, 0)..(inode, 0)
        } else {
            let first = self.containing(records, inode, pages.start);
            let start = first.map_or(pages.start, |id| records.extent(id).pages.start);
            (inode, start)..(inode, pages.end)
        };
        self.index.range(range).map(|(_, id)| *id)
    }

    fn segment_address(&self, records: &Records, inode: u64, segment: &Range<u32>) -> Option<u64> {
        let (_, &id) = self.index.range((inode, segment.start)..(inode, segment.end)).next()?;
        Some(records.extent(id).segment_address)
    }
}
