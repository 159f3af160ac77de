//! Spatial sampling: which pages a miniature simulates.

use crate::{PageId, PageNo, Request, TableId, hash::page_hash};

/// Miniatures tell this many tables apart, which bounds what their policies keep for tables.
pub(crate) const MINIATURE_TABLES: u32 = 256;

/// A table's id within a miniature.
pub(crate) fn miniature_table(table: TableId) -> TableId {
    TableId(table.0 % MINIATURE_TABLES)
}

/// A fixed share of all pages, chosen by hash.
///
/// The hash goes round a circle by an irrational step for each page of a table. So every table and
/// every range of pages gets almost exactly its share, where a random choice would make some tables
/// look busier than they are.
#[derive(Clone, Copy, Debug)]
pub struct Sample {
    share: f64,
    limit: u64,
    step: u64,
}

impl Sample {
    /// The fractional parts of the golden ratio and of √2. A forecast's miniatures tune themselves
    /// on a sample of their sample, so the two must be independent.
    pub(crate) const TUNING_STEP: u64 = 0x9e37_79b9_7f4a_7c15;
    pub(crate) const FORECAST_STEP: u64 = 0x6a09_e667_f3bc_c909;

    /// `share` is above 0, and at most 1.
    pub(crate) fn new(share: f64, step: u64) -> Self {
        Self { share, limit: (share * u64::MAX as f64) as u64, step }
    }

    /// Whether the page is one of the sample.
    #[inline]
    pub fn contains(&self, page: PageId) -> bool {
        let start = page_hash(PageId { table: page.table, number: PageNo(self.step) });
        page.number.0.wrapping_mul(self.step).wrapping_add(start) <= self.limit
    }

    pub(crate) fn share(&self) -> f64 {
        self.share
    }

    /// The request as a miniature sees it, where tables have only their sampled pages.
    pub(crate) fn shrink(&self, request: &Request) -> Request {
        let PageId { table, number: PageNo(number) } = request.page;
        let number = PageNo(number ^ (u64::from(table.0 / MINIATURE_TABLES) << 40));
        let table_pages = (request.table_pages as f64 * self.share + 0.5) as u64;
        Request::new(PageId { table: miniature_table(table), number }, request.op, table_pages)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pages(table: u32, count: u64) -> impl Iterator<Item = PageId> {
        (0..count).map(move |number| PageId { table: TableId(table), number: PageNo(number) })
    }

    #[test]
    fn every_table_gets_its_share_and_so_does_a_sample_of_a_sample() {
        let outer = Sample::new(0.125, Sample::FORECAST_STEP);
        let inner = Sample::new(0.25, Sample::TUNING_STEP);
        for table in 0..100 {
            let sampled: Vec<_> = pages(table, 8000).filter(|&page| outer.contains(page)).collect();
            assert!(sampled.len().abs_diff(1000) <= 4, "{}", sampled.len());
            let twice = sampled.into_iter().filter(|&page| inner.contains(page)).count();
            assert!(twice.abs_diff(250) <= 12, "{twice}");
        }
        assert!(pages(7, 1000).all(|page| Sample::new(1.0, Sample::TUNING_STEP).contains(page)));
    }
}
