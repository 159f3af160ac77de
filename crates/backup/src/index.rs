//! Finding a page among stored ones, whichever relative it was stored for.

use std::collections::BTreeSet;

use crate::manifest::{CHUNK_BYTES, Chunk, Run};

/// No run is longer than a chunk of the smallest pages.
const MAX_RUN_PAGES: u64 = CHUNK_BYTES as u64 / 4096;

/// What tells one page from all others. The version alone does not: one commit may write the page in
/// two relatives, and after its files are rolled back a store gives the same versions to other bytes.
#[derive(Clone, Copy)]
pub(crate) struct Identity {
    pub(crate) family: u32,
    pub(crate) page: u64,
    pub(crate) version: u64,
    pub(crate) checksum: u32,
}

/// A chunk's index, and an offset in it.
pub(crate) type Spot = (u32, u32);

/// Each run's family, version, first page, length and spot.
#[derive(Default)]
pub(crate) struct Index(BTreeSet<(u32, u64, u64, u32, Spot)>);

impl Index {
    pub(crate) fn add(&mut self, family: u32, run: Run) {
        self.0.insert((family, run.version, run.first_page, run.pages, (run.chunk, run.offset)));
    }

    /// Where the page is in `chunks`, which the runs name.
    pub(crate) fn find<'a>(
        &'a self,
        wanted: Identity,
        chunks: &'a [Chunk],
    ) -> impl Iterator<Item = Spot> {
        let Identity { family, page, version, checksum } = wanted;
        let first = (family, version, page.saturating_sub(MAX_RUN_PAGES), 0, (0, 0));
        let last = (family, version, page, u32::MAX, (u32::MAX, u32::MAX));
        self.0.range(first..=last).rev().filter_map(
            move |&(.., first_page, pages, (chunk, offset))| {
                let offset = offset + Some((page - first_page) as u32).filter(|it| *it < pages)?;
                // The checksums are unknown only for a chunk that is lost, and so will not be relied on.
                let stored = &chunks[chunk as usize].page_checksums;
                (stored.is_empty() || stored.get(offset as usize) == Some(&checksum))
                    .then_some((chunk, offset))
            },
        )
    }
}
