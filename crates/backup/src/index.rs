//! In-memory indexes from pages to their locations in chunks.

use std::collections::{BTreeMap, BTreeSet};

use crate::manifest::{CHUNK_BYTES, Chunk, Incarnation, Run};

/// No run is longer than a chunk of the smallest pages.
const MAX_RUN_PAGES: u64 = CHUNK_BYTES as u64 / 4096;

/// A chunk's index, and an offset in that chunk, in pages.
pub(crate) type PageLocation = (u32, u32);

/// What the server lists for a page without reading it. Within one [`Incarnation`] this identifies the
/// page, and the checksum only guards against a store whose files were rolled back. Within a fork family
/// it does not, since one commit may write the same page number in two members.
#[derive(Clone, Copy)]
pub(crate) struct PageMetadata {
    pub(crate) family: u32,
    pub(crate) page: u64,
    /// The commit that wrote the image.
    pub(crate) version: u64,
    pub(crate) checksum: u32,
}

/// A stored page with matching metadata, and the incarnation that is known to have had that page.
#[derive(Clone, Copy)]
pub(crate) struct Candidate {
    pub(crate) location: PageLocation,
    pub(crate) owner: Option<Incarnation>,
}

/// The runs of earlier backups, as (family, version, first page, length, location, owner).
#[derive(Default)]
pub(crate) struct PageIndex(BTreeSet<(u32, u64, u64, u32, PageLocation, Option<Incarnation>)>);

impl PageIndex {
    pub(crate) fn add(&mut self, family: u32, owner: Option<Incarnation>, run: Run) {
        let location = (run.chunk, run.offset);
        self.0.insert((family, run.version, run.first_page, run.pages, location, owner));
    }

    /// `chunks` is the list that the runs index into.
    pub(crate) fn find<'a>(
        &'a self,
        wanted: PageMetadata,
        chunks: &'a [Chunk],
    ) -> impl Iterator<Item = Candidate> {
        let PageMetadata { family, page, version, checksum } = wanted;
        let first = (family, version, page.saturating_sub(MAX_RUN_PAGES), 0, (0, 0), None);
        let last = (family, version, page, u32::MAX, (u32::MAX, u32::MAX), Some(Incarnation::MAX));
        self.0.range(first..=last).rev().filter_map(
            move |&(.., first_page, pages, (chunk, offset), owner)| {
                let index_in_run = (page - first_page) as u32;
                if index_in_run >= pages {
                    return None;
                }
                let offset = offset + index_in_run;
                // Only an unreadable chunk lacks checksums, and no backup relies on such a chunk.
                let stored = &chunks[chunk as usize].page_checksums;
                let low_half = stored.get(offset as usize).map(|whole| *whole as u32);
                (stored.is_empty() || low_half == Some(checksum))
                    .then_some(Candidate { location: (chunk, offset), owner })
            },
        )
    }
}

/// Where the backup in progress has put each page image. Consecutive images at consecutive
/// locations share an entry: first image => (count, first location).
#[derive(Default)]
pub(crate) struct ImageLocations(BTreeMap<u64, (u32, PageLocation)>);

impl ImageLocations {
    pub(crate) fn get(&self, image: u64) -> Option<PageLocation> {
        let (first, &(count, (chunk, offset))) = self.0.range(..=image).next_back()?;
        (image - first < count.into()).then(|| (chunk, offset + (image - first) as u32))
    }

    /// `image` must not be in the map yet.
    pub(crate) fn insert(&mut self, image: u64, location: PageLocation) {
        match self.0.range_mut(..image).next_back() {
            Some((first, (count, (chunk, offset))))
                if first + u64::from(*count) == image && (*chunk, *offset + *count) == location =>
            {
                *count += 1;
            }
            _ => _ = self.0.insert(image, (1, location)),
        }
    }
}
