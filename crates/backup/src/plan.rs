//! Deciding, for each page of a snapshot, which chunk holds it and whether that must be sent.

use std::collections::HashMap;

use eeva_client::{Page, ScanRange, Snapshot, TableId, Version};

use crate::{
    Result,
    base::Base,
    manifest::{Chunk, Manifest, Run, Table},
    seal::page_checksum,
};

pub(crate) struct FreshChunk {
    /// In the manifest.
    pub(crate) index: u32,
    /// In table and page order.
    pub(crate) pages: Vec<(TableId, u64)>,
}

pub(crate) struct Plan {
    /// Complete, but for what is not known of the fresh chunks until they are read.
    pub(crate) manifest: Manifest,
    pub(crate) fresh: Vec<FreshChunk>,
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
        let (fresh, reused, filling) = Default::default();
        let mut plan = Self { manifest, fresh, has_news: false, chunk_pages, reused, filling };
        for table in snapshot.tables().await? {
            plan.add_table(snapshot, table, base).await?;
        }
        Ok(plan)
    }

    /// Whether the snapshot has the version of the latest backup, and other contents.
    pub(crate) fn contradicts(&self, base: &Base) -> bool {
        let shape = |table: &Table| (table.id, table.name.clone(), table.page_count, table.version);
        base.latest.as_ref().filter(|latest| latest.version == self.manifest.version).is_some_and(
            |latest| {
                self.has_news
                    || self.manifest.pages() != base.latest_pages
                    || !self.manifest.tables.iter().map(shape).eq(latest.tables.iter().map(shape))
            },
        )
    }

    /// The scan lists exactly the pages that the table has now, which accounts for cuts.
    async fn add_table(
        &mut self,
        snapshot: &Snapshot,
        source: eeva_client::Table,
        base: &Base,
    ) -> Result<()> {
        let eeva_client::Table { id, name, page_count, version, .. } = source;
        let mut table = Table { id: id.0, name, page_count, version: version.0, runs: Vec::new() };
        let written = ScanRange::from(..).newer_than(Version(0));
        let mut scan = snapshot.scan(id, written.versions_only());
        while page_count > 0
            && let Some(listed) = scan.next().await?
        {
            // An old server does not tell checksums, so the pages themselves are read.
            if listed.pages.iter().any(|page| page.checksum.is_none() && page.data.is_empty()) {
                (scan, table.runs) = (snapshot.scan(id, written), Vec::new());
                continue;
            }
            listed.pages.iter().for_each(|page| table.push(self.place(id, page, base)));
        }
        self.manifest.tables.push(table);
        Ok(())
    }

    fn place(&mut self, table: TableId, page: &Page, base: &Base) -> Run {
        let checksum = page.checksum.unwrap_or_else(|| page_checksum(&page.data));
        let found = base.find(table.0, page.number, page.version.0, checksum);
        self.has_news |= found.is_none();
        let (chunk, offset) = match found {
            Some((chunk, offset)) if self.reused.contains_key(&chunk) || base.is_usable(chunk) => {
                (self.reuse(chunk, base), offset)
            }
            lost => self.send(table, page.number, lost.map(|(chunk, _)| chunk)),
        };
        Run { first_page: page.number, pages: 1, version: page.version.0, chunk, offset }
    }

    fn reuse(&mut self, index_in_base: u32, base: &Base) -> u32 {
        let chunks = &mut self.manifest.chunks;
        *self.reused.entry(index_in_base).or_insert_with(|| {
            chunks.push(base.chunks[index_in_base as usize].clone());
            chunks.len() as u32 - 1
        })
    }

    /// Returns the chunk and the offset that the page will have.
    fn send(&mut self, table: TableId, page: u64, lost_chunk: Option<u32>) -> (u32, u32) {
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
        chunk.pages.push((table, page));
        (chunk.index, chunk.pages.len() as u32 - 1)
    }
}
