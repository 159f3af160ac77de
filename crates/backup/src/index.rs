//! Finding a page among stored ones.

use std::collections::{BTreeMap, BTreeSet};

use crate::manifest::{CHUNK_BYTES, Chunk, Run};

/// No run is longer than a chunk of the smallest pages.
const MAX_RUN_PAGES: u64 = CHUNK_BYTES as u64 / 4096;

/// A chunk's index, and an offset in it.
pub(crate) type Spot = (u32, u32);

/// What the server tells of a page without reading it. Within one table, that identifies the page: the
/// checksum only guards against a store whose files were rolled back. In a family it does not, since
/// one commit may write the same page number in two relatives.
#[derive(Clone, Copy)]
pub(crate) struct Listing {
    pub(crate) family: u32,
    pub(crate) page: u64,
    pub(crate) version: u64,
    pub(crate) checksum: u32,
}

/// A stored page that fits a listing, and the table that is known to have had it.
#[derive(Clone, Copy)]
pub(crate) struct Candidate {
    pub(crate) spot: Spot,
    pub(crate) table: Option<u32>,
}

/// The pages of earlier backups: each run's family, version, first page, length, spot and table.
#[derive(Default)]
pub(crate) struct Index(BTreeSet<(u32, u64, u64, u32, Spot, Option<u32>)>);

impl Index {
    pub(crate) fn add(&mut self, family: u32, table: Option<u32>, run: Run) {
        let spot = (run.chunk, run.offset);
        self.0.insert((family, run.version, run.first_page, run.pages, spot, table));
    }

    /// `chunks` are those that the runs name.
    pub(crate) fn find<'a>(
        &'a self,
        wanted: Listing,
        chunks: &'a [Chunk],
    ) -> impl Iterator<Item = Candidate> {
        let Listing { family, page, version, checksum } = wanted;
        let first = (family, version, page.saturating_sub(MAX_RUN_PAGES), 0, (0, 0), None);
        let last = (family, version, page, u32::MAX, (u32::MAX, u32::MAX), Some(u32::MAX));
        self.0.range(first..=last).rev().filter_map(
            move |&(.., first_page, pages, (chunk, offset), table)| {
                let offset = offset + Some((page - first_page) as u32).filter(|it| *it < pages)?;
                // The checksums are unknown only for a chunk that is lost, and so will not be relied on.
                let stored = &chunks[chunk as usize].page_checksums;
                let low_half = stored.get(offset as usize).map(|whole| *whole as u32);
                (stored.is_empty() || low_half == Some(checksum))
                    .then_some(Candidate { spot: (chunk, offset), table })
            },
        )
    }
}

/// Where the backup that is being made has put each of the server's images. Neighbours that go to
/// neighbouring spots share an entry, which has their number and the first spot.
#[derive(Default)]
pub(crate) struct PlacedImages(BTreeMap<u64, (u32, Spot)>);

impl PlacedImages {
    pub(crate) fn get(&self, image: u64) -> Option<Spot> {
        let (first, &(count, (chunk, offset))) = self.0.range(..=image).next_back()?;
        (image - first < count.into()).then(|| (chunk, offset + (image - first) as u32))
    }

    /// The image must be new.
    pub(crate) fn insert(&mut self, image: u64, spot: Spot) {
        match self.0.range_mut(..image).next_back() {
            Some((first, (count, (chunk, offset))))
                if first + u64::from(*count) == image && (*chunk, *offset + *count) == spot =>
            {
                *count += 1;
            }
            _ => _ = self.0.insert(image, (1, spot)),
        }
    }
}
