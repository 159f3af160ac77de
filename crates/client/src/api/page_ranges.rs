//! Ranges of page numbers.

use std::{
    collections::BTreeMap,
    ops::{Range, RangeBounds},
};

use crate::ScanRange;

/// An open end becomes `u64::MAX`, which is past the end of any table.
pub(super) fn page_range(range: impl RangeBounds<u64>) -> Range<u64> {
    ScanRange::from(range).pages()
}

/// A set of pages, as ranges that neither overlap nor touch.
#[derive(Default)]
pub(super) struct PageRanges {
    end_by_start: BTreeMap<u64, u64>,
}

impl PageRanges {
    pub fn insert(&mut self, Range { mut start, mut end }: Range<u64>) {
        while let Some((&other_start, &other_end)) = self.end_by_start.range(..=end).next_back()
            && other_end >= start
        {
            self.end_by_start.remove(&other_start);
            start = start.min(other_start);
            end = end.max(other_end);
        }
        self.end_by_start.insert(start, end);
    }

    pub fn insert_page(&mut self, page: u64) {
        self.insert(page..page.saturating_add(1));
    }

    pub fn contains(&self, page: u64) -> bool {
        self.end_by_start.range(..=page).next_back().is_some_and(|(_, &end)| page < end)
    }

    pub fn iter(&self) -> impl Iterator<Item = Range<u64>> {
        self.end_by_start.iter().map(|(&start, &end)| start..end)
    }
}
