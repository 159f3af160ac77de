//! Deciding, for each page of a snapshot, which chunk holds it and whether that must be sent.

use std::{collections::HashMap, time::SystemTime};

use eeva_client::{Page, ScanRange, Snapshot, Version};

use crate::{
    Error, Result,
    base::Base,
    index::{Candidate, Listing, PlacedImages, Spot},
    manifest::{Chunk, Manifest, NamedSnapshot, Run, Table},
    seal::page_checksum,
    source::Source,
};

/// How many pages are read at once to be compared with stored ones.
const COMPARED_PAGES: usize = 256;

pub(crate) struct FreshChunk {
    /// In the manifest.
    pub(crate) index: u32,
    /// Each page's source and number, in that order.
    pub(crate) pages: Vec<(usize, u64)>,
}

pub(crate) struct Plan {
    /// Complete, but for what is not known of the fresh chunks until they are read.
    pub(crate) manifest: Manifest,
    pub(crate) fresh: Vec<FreshChunk>,
    /// In the order of [`Manifest::all_tables`].
    pub(crate) sources: Vec<Source>,
    /// The pages placed so far, of tables that have a relative to come.
    placed: PlacedImages,
    /// Whether some page is in no earlier backup, whole or not.
    has_news: bool,
    chunk_pages: usize,
    /// From the base's chunk indexes to the manifest's.
    reused: HashMap<u32, u32>,
    /// The fresh chunk that is being filled with new pages, or with those of one lost chunk. Kept
    /// together, they make the same chunk again.
    filling: HashMap<Option<u32>, usize>,
}

impl Plan {
    /// `manifest` has no chunks or tables yet.
    pub(crate) async fn make(
        snapshot: &Snapshot,
        base: &Base,
        manifest: Manifest,
        chunk_bytes: usize,
    ) -> Result<Self> {
        let chunk_pages = chunk_bytes / manifest.page_size;
        let (fresh, sources, placed, reused, filling) = Default::default();
        let mut plan = Self {
            manifest,
            fresh,
            sources,
            placed,
            has_news: false,
            chunk_pages,
            reused,
            filling,
        };
        let named = snapshot.named_snapshots().await?;
        let mut counts = Vec::new();
        for snapshot in named.iter().map(|(_, snapshot)| snapshot).chain([snapshot]) {
            let tables = snapshot.tables().await?;
            counts.push(tables.len());
            plan.sources.extend(
                tables.into_iter().map(|table| Source { snapshot: snapshot.clone(), table }),
            );
        }

        let mut tables = plan.list_tables(base).await?.into_iter();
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

    /// Tells each table as it differs from its own last version, or else from the last relative.
    async fn list_tables(&mut self, base: &Base) -> Result<Vec<Table>> {
        let last_of_family: HashMap<_, _> =
            self.sources.iter().enumerate().map(|(index, it)| (it.table.family, index)).collect();
        let (mut tables, mut by_id, mut by_family) = (Vec::new(), HashMap::new(), HashMap::new());
        for index in 0..self.sources.len() {
            let eeva_client::Table { id, family, .. } = self.sources[index].table;
            let like = by_id.insert(id, index).or(by_family.insert(family, index));
            let has_later_relative = index < last_of_family[&family];
            tables.push(self.list_table(index, like, has_later_relative, base).await?);
        }
        Ok(tables)
    }

    /// Whether the snapshot has the version of the latest backup, and other contents.
    pub(crate) fn contradicts(&self, base: &Base) -> bool {
        // Format 1 saw forks as plain tables and no named snapshots, and format 2 shared more pages.
        let shares = !self.manifest.snapshots.is_empty()
            || self.manifest.tables.iter().any(|it| it.family.is_some());
        if shares && base.latest.as_ref().is_some_and(|latest| latest.format < Some(3)) {
            return false;
        }
        let shape = |table: &Table| (table.id, table.name.clone(), table.page_count, table.version);
        let named = |it: &NamedSnapshot| (it.name.clone(), it.version);
        base.latest.as_ref().filter(|latest| latest.version == self.manifest.version).is_some_and(
            |latest| {
                self.has_news
                    || self.manifest.pages() != base.latest_pages
                    || !self.manifest.all_tables().map(shape).eq(latest.all_tables().map(shape))
                    || !self
                        .manifest
                        .snapshots
                        .iter()
                        .map(named)
                        .eq(latest.snapshots.iter().map(named))
            },
        )
    }

    /// The scan lists exactly the pages that the table has now, which accounts for cuts.
    async fn list_table(
        &mut self,
        index: usize,
        like: Option<usize>,
        has_later_relative: bool,
        base: &Base,
    ) -> Result<Table> {
        let (snapshot, source) = (self.sources[index].snapshot.clone(), &self.sources[index].table);
        let eeva_client::Table { id, page_count, version, family, .. } = *source;
        let mut table = Table {
            id: id.0,
            name: source.name.clone(),
            page_count,
            version: version.0,
            family: (family != id).then_some(family.0),
            like,
            ..Table::default()
        };
        let (all, written) = (ScanRange::from(..), ScanRange::from(..).newer_than(Version(0)));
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
            let checksums = self.read_doubtful(index, &listed.pages, base).await?;
            for page in &listed.pages {
                if page.version == Version(0) {
                    table.clear(page.number);
                    continue;
                }
                let (listing, image) = self.describe(index, page)?;
                let (chunk, offset) = self.placed.get(image).unwrap_or_else(|| {
                    let spot =
                        self.place(index, listing, checksums.get(&page.number).copied(), base);
                    if has_later_relative {
                        self.placed.insert(image, spot);
                    }
                    spot
                });
                let Listing { page: first_page, version, .. } = listing;
                table.push(Run { first_page, pages: 1, version, chunk, offset });
            }
        }
        Ok(table)
    }

    /// Also returns the server's number for the page's image.
    fn describe(&self, source: usize, page: &Page) -> Result<(Listing, u64)> {
        let (Some(checksum), Some(image)) = (page.checksum, page.image) else {
            return Err(Error::Refused("the server is older than this command; upgrade it".into()));
        };
        let family = self.sources[source].table.family.0;
        Ok((Listing { family, page: page.number, version: page.version.0, checksum }, image))
    }

    /// The whole checksums of the pages that the place seems to have, but only for a relative. That may be
    /// another page, so the two are compared.
    async fn read_doubtful(
        &self,
        source: usize,
        pages: &[Page],
        base: &Base,
    ) -> Result<HashMap<u64, u64>> {
        let (table, mut doubtful) = (self.sources[source].table.id.0, Vec::new());
        for page in pages.iter().filter(|page| page.version != Version(0)) {
            let (listing, image) = self.describe(source, page)?;
            let stored = || base.candidates(listing).filter(|candidate| base.has(candidate.spot));
            if self.placed.get(image).is_none()
                && !stored().any(|candidate| candidate.table == Some(table))
                && stored().next().is_some()
            {
                doubtful.push(page.number);
            }
        }
        let mut checksums = HashMap::new();
        for numbers in doubtful.chunks(COMPARED_PAGES) {
            for (number, page) in numbers.iter().zip(self.sources[source].read(numbers).await?) {
                checksums.extend(page.map(|(_, data)| (*number, page_checksum(&data))));
            }
        }
        Ok(checksums)
    }

    /// `checksum` is the page's whole one, if it was read.
    fn place(&mut self, source: usize, page: Listing, checksum: Option<u64>, base: &Base) -> Spot {
        let table = self.sources[source].table.id.0;
        let is_same = |candidate: &Candidate| {
            candidate.table == Some(table)
                || (checksum.is_some() && checksum == base.checksum_at(candidate.spot))
        };
        let mut same = base.candidates(page).filter(is_same).map(|candidate| candidate.spot);
        if let Some((chunk, offset)) = same.find(|spot| base.has(*spot)) {
            return (self.reuse(chunk, base), offset);
        }
        let mut spots = base.candidates(page).map(|candidate| candidate.spot).peekable();
        self.has_news |= spots.peek().is_none();
        let lost_chunk = spots.find(|spot| !base.has(*spot)).map(|(chunk, _)| chunk);
        self.send(source, page, lost_chunk)
    }

    fn reuse(&mut self, index_in_base: u32, base: &Base) -> u32 {
        let chunks = &mut self.manifest.chunks;
        *self.reused.entry(index_in_base).or_insert_with(|| {
            chunks.push(base.chunks[index_in_base as usize].clone());
            chunks.len() as u32 - 1
        })
    }

    /// Returns the chunk and the offset that the page will have.
    fn send(&mut self, source: usize, page: Listing, lost_chunk: Option<u32>) -> Spot {
        let filling = self.filling.get(&lost_chunk).copied();
        let with_room = filling.filter(|&index| self.fresh[index].pages.len() < self.chunk_pages);
        let index = with_room.unwrap_or_else(|| {
            self.fresh
                .push(FreshChunk { index: self.manifest.chunks.len() as u32, pages: Vec::new() });
            self.manifest.chunks.push(Chunk::default());
            self.filling.insert(lost_chunk, self.fresh.len() - 1);
            self.fresh.len() - 1
        });
        let chunk = &mut self.fresh[index];
        chunk.pages.push((source, page.page));
        self.manifest.chunks[chunk.index as usize].page_checksums.push(page.checksum.into());
        (chunk.index, chunk.pages.len() as u32 - 1)
    }
}
