//! Decides, for each page of a snapshot, which chunk holds it and whether to upload that chunk.

use std::{collections::HashMap, time::SystemTime};

use eeva_client::{Page, ScanRange, Snapshot, Version};

use crate::{
    Error, Result,
    baseline::Baseline,
    codec::page_checksum,
    index::{Candidate, ImageLocations, PageLocation, PageMetadata},
    manifest::{Chunk, Incarnation, Manifest, NamedSnapshot, Run, Table},
    source::TableSource,
};

/// How many pages are read at once to be compared with stored ones.
const COMPARED_PAGES: usize = 256;

pub(crate) struct NewChunk {
    /// An index into the manifest's chunks.
    pub(crate) index: u32,
    pub(crate) pages: Vec<NewPage>,
}

/// A page to upload.
pub(crate) struct NewPage {
    /// An index into the plan's sources.
    pub(crate) source: usize,
    pub(crate) number: u64,
    /// A read does not report this once the table has been replaced.
    pub(crate) image_version: u64,
}

#[derive(Default)]
pub(crate) struct Plan {
    /// Complete, except for the new chunks' checksums and sizes, which the upload fills in.
    pub(crate) manifest: Manifest,
    pub(crate) new_chunks: Vec<NewChunk>,
    /// In the order of [`Manifest::all_tables`].
    pub(crate) sources: Vec<TableSource>,
    /// The images located so far, for tables whose family has another member still to be listed.
    images: ImageLocations,
    /// Whether some page is in no earlier backup, not even in a damaged chunk.
    has_new_pages: bool,
    chunk_pages: usize,
    /// Maps the baseline's chunk indexes to the manifest's.
    reused: HashMap<u32, u32>,
    /// The new chunk being filled, by the damaged chunk that it replaces (`None` for new pages).
    /// Keeping a damaged chunk's pages together rebuilds that chunk, which repairs older backups.
    filling: HashMap<Option<u32>, usize>,
}

impl Plan {
    /// `manifest` has no chunks or tables yet.
    pub(crate) async fn build(
        snapshot: &Snapshot,
        baseline: &Baseline,
        manifest: Manifest,
        chunk_bytes: usize,
    ) -> Result<Self> {
        let chunk_pages = chunk_bytes / manifest.page_size;
        let mut plan = Self { manifest, chunk_pages, ..Self::default() };
        let named = snapshot.named_snapshots().await?;
        let mut counts = Vec::new();
        for snapshot in named.iter().map(|(_, snapshot)| snapshot).chain([snapshot]) {
            let tables = snapshot.tables().await?;
            counts.push(tables.len());
            for table in tables {
                plan.sources.push(TableSource { snapshot: snapshot.clone(), table });
            }
        }

        let mut tables = plan.plan_tables(baseline).await?.into_iter();
        for ((named, _), count) in named.into_iter().zip(counts) {
            let created = named.created.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
            plan.manifest.snapshots.push(NamedSnapshot {
                name: named.name,
                version: named.version.0,
                created_unix_seconds: created.as_secs(),
                tables: tables.by_ref().take(count).collect(),
            });
        }
        plan.manifest.tables = tables.collect();
        Ok(plan)
    }

    /// Describes each table as a delta from its own previous version, unless it has been replaced
    /// since, or else from the previous member of its fork family.
    async fn plan_tables(&mut self, baseline: &Baseline) -> Result<Vec<Table>> {
        let families = self.sources.iter().map(|source| source.table.family);
        let last_of_family: HashMap<_, _> = families.zip(0..).collect();
        let mut tables = Vec::new();
        let mut by_incarnation = HashMap::new();
        let mut by_family = HashMap::new();
        for index in 0..self.sources.len() {
            let table = &self.sources[index].table;
            let family = table.family;
            let own_previous = by_incarnation.insert(Incarnation::of(table), index);
            let like = own_previous.or(by_family.insert(family, index));
            let has_later_member = index < last_of_family[&family];
            tables.push(self.plan_table(index, like, has_later_member, baseline).await?);
        }
        Ok(tables)
    }

    /// Whether the snapshot has the version of the latest backup, and other contents.
    pub(crate) fn contradicts(&self, baseline: &Baseline) -> bool {
        let Some(latest) = &baseline.latest else { return false };
        let planned = &self.manifest;
        // Shared pages were counted differently before format 3: format 1 saw forks as plain tables
        // and no named snapshots, and format 2 shared more pages.
        let shares_pages = !planned.snapshots.is_empty()
            || planned.tables.iter().any(|table| table.family.is_some());
        if latest.version != planned.version || (shares_pages && latest.format < Some(3)) {
            return false;
        }
        let shape = |table: &Table| {
            (table.incarnation(), table.name.clone(), table.page_count, table.length, table.version)
        };
        let identity = |named: &NamedSnapshot| (named.name.clone(), named.version);
        self.has_new_pages
            || planned.pages() != baseline.latest_pages
            || !planned.all_tables().map(shape).eq(latest.all_tables().map(shape))
            || !planned.snapshots.iter().map(identity).eq(latest.snapshots.iter().map(identity))
    }

    /// The scan lists exactly the pages that the table has, so truncations and discards need no special case.
    async fn plan_table(
        &mut self,
        index: usize,
        like: Option<usize>,
        has_later_member: bool,
        baseline: &Baseline,
    ) -> Result<Table> {
        let snapshot = self.sources[index].snapshot.clone();
        let source = &self.sources[index].table;
        let eeva_client::Table { id, page_count, .. } = *source;
        let mut table = Table { like, ..Table::without_pages(source) };
        let all = ScanRange::from(..);
        let written = ScanRange::from(..).newer_than(Version(0));
        let mut scan = match like.map(|like| &self.sources[like]) {
            None => snapshot.scan(id, written.versions_only()),
            Some(other) if other.table == *source => return Ok(table),
            Some(other) => {
                snapshot.scan_unlike(id, (&other.snapshot, other.table.id), all.versions_only())
            }
        };
        while page_count > 0
            && let Some(listed) = scan.next().await?
        {
            let checksums = self.read_ambiguous(index, &listed.pages, baseline).await?;
            for page in &listed.pages {
                if page.version == Version(0) {
                    table.clear(page.number);
                    continue;
                }
                let (metadata, image) = self.metadata_of(index, page)?;
                let (chunk, offset) = self.images.get(image).unwrap_or_else(|| {
                    let checksum = checksums.get(&page.number).copied();
                    let location = self.locate(index, metadata, checksum, baseline);
                    if has_later_member {
                        self.images.insert(image, location);
                    }
                    location
                });
                let PageMetadata { page: first_page, version, .. } = metadata;
                table.push(Run { first_page, pages: 1, version, chunk, offset });
            }
        }
        Ok(table)
    }

    /// Also returns the server's id for the page's image, which is equal for shared pages.
    fn metadata_of(&self, source: usize, page: &Page) -> Result<(PageMetadata, u64)> {
        let (Some(checksum), Some(image)) = (page.checksum, page.image) else {
            return Err(Error::Refused("the server listed a page without its metadata".into()));
        };
        let family = self.sources[source].table.family.0;
        let version = page.image_version.unwrap_or(page.version).0;
        Ok((PageMetadata { family, page: page.number, version, checksum }, image))
    }

    /// Reads the pages that match a stored page only of another incarnation, and returns their
    /// 64-bit checksums. The two pages may differ although their metadata is equal.
    async fn read_ambiguous(
        &self,
        source: usize,
        pages: &[Page],
        baseline: &Baseline,
    ) -> Result<HashMap<u64, u64>> {
        let owner = Incarnation::of(&self.sources[source].table);
        let mut ambiguous = Vec::new();
        for page in pages.iter().filter(|page| page.version != Version(0)) {
            let (metadata, image) = self.metadata_of(source, page)?;
            let stored =
                || baseline.candidates(metadata).filter(|found| baseline.has(found.location));
            if self.images.get(image).is_none()
                && !stored().any(|candidate| candidate.owner == Some(owner))
                && stored().next().is_some()
            {
                ambiguous.push(page.number);
            }
        }
        let mut checksums = HashMap::new();
        for numbers in ambiguous.chunks(COMPARED_PAGES) {
            for (number, page) in numbers.iter().zip(self.sources[source].read(numbers).await?) {
                checksums.extend(page.map(|page| (*number, page_checksum(&page.data))));
            }
        }
        Ok(checksums)
    }

    /// Reuses a stored page or schedules an upload. `checksum` has 64 bits, if the page was read.
    fn locate(
        &mut self,
        source: usize,
        page: PageMetadata,
        checksum: Option<u64>,
        baseline: &Baseline,
    ) -> PageLocation {
        let owner = Incarnation::of(&self.sources[source].table);
        let is_same = |candidate: &Candidate| {
            candidate.owner == Some(owner)
                || (checksum.is_some() && checksum == baseline.checksum_at(candidate.location))
        };
        let stored = |candidate: &Candidate| baseline.has(candidate.location);
        if let Some(same) = baseline.candidates(page).filter(is_same).find(stored) {
            let (chunk, offset) = same.location;
            return (self.reuse(chunk, baseline), offset);
        }
        let mut candidates = baseline.candidates(page).peekable();
        self.has_new_pages |= candidates.peek().is_none();
        let damaged_chunk = candidates.find(|other| !stored(other)).map(|other| other.location.0);
        self.add_to_new_chunk(source, page, damaged_chunk)
    }

    fn reuse(&mut self, baseline_index: u32, baseline: &Baseline) -> u32 {
        let chunks = &mut self.manifest.chunks;
        *self.reused.entry(baseline_index).or_insert_with(|| {
            chunks.push(baseline.chunks[baseline_index as usize].clone());
            chunks.len() as u32 - 1
        })
    }

    /// Adds the page to a new chunk, and returns its location there.
    fn add_to_new_chunk(
        &mut self,
        source: usize,
        page: PageMetadata,
        damaged_chunk: Option<u32>,
    ) -> PageLocation {
        let filling = self.filling.get(&damaged_chunk).copied();
        let not_full =
            filling.filter(|&index| self.new_chunks[index].pages.len() < self.chunk_pages);
        let index = not_full.unwrap_or_else(|| {
            let index = self.manifest.chunks.len() as u32;
            self.new_chunks.push(NewChunk { index, pages: Vec::new() });
            self.manifest.chunks.push(Chunk::default());
            self.filling.insert(damaged_chunk, self.new_chunks.len() - 1);
            self.new_chunks.len() - 1
        });
        let chunk = &mut self.new_chunks[index];
        chunk.pages.push(NewPage { source, number: page.page, image_version: page.version });
        self.manifest.chunks[chunk.index as usize].page_checksums.push(page.checksum.into());
        (chunk.index, chunk.pages.len() as u32 - 1)
    }
}
