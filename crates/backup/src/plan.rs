//! Deciding, for each page of a snapshot, which chunk holds it and whether that must be sent.

use std::{collections::HashMap, time::SystemTime};

use eeva_client::{Page, ScanRange, Snapshot, TableId, Version};

use crate::{
    Result,
    base::Base,
    index::{Identity, Index, Spot},
    manifest::{Chunk, Manifest, NamedSnapshot, Run, Table},
    seal::page_checksum,
};

/// Where one of the manifest's tables is read from.
pub(crate) struct Source {
    pub(crate) snapshot: Snapshot,
    /// Its name, if it is a named one.
    pub(crate) named: Option<String>,
    pub(crate) table: eeva_client::Table,
}

impl Source {
    /// Says where a damaged page is, which the server's message can't.
    pub(crate) fn explain(&self, error: eeva_client::Error) -> eeva_client::Error {
        let (eeva_client::Error::DataLoss(what), table) = (&error, &self.table.name) else {
            return error;
        };
        eeva_client::Error::DataLoss(match &self.named {
            None => format!("in the table {table:?}, {what}"),
            Some(name) => format!(
                "drop the named snapshot {name:?}, whose table {table:?} is damaged: {what}"
            ),
        })
    }
}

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
    placed: Index,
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
        let named = match snapshot.named_snapshots().await {
            Err(eeva_client::Error::Unimplemented(_)) => Vec::new(),
            listed => listed?,
        };
        let mut counts = Vec::new();
        for (name, snapshot) in
            named.iter().map(|(it, snapshot)| (Some(&it.name), snapshot)).chain([(None, snapshot)])
        {
            let tables = snapshot.tables().await?;
            counts.push(tables.len());
            plan.sources.extend(tables.into_iter().map(|table| Source {
                snapshot: snapshot.clone(),
                named: name.cloned(),
                table,
            }));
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
            let table = self.list_table(index, like, base).await?;
            if index < last_of_family[&family] {
                table.runs.iter().for_each(|run| self.placed.add(family.0, *run));
            }
            tables.push(table);
        }
        Ok(tables)
    }

    /// Whether the snapshot has the version of the latest backup, and other contents.
    pub(crate) fn contradicts(&self, base: &Base) -> bool {
        // Format 1 saw forks as plain tables, and no named snapshots.
        let shares = !self.manifest.snapshots.is_empty()
            || self.manifest.tables.iter().any(|it| it.family.is_some());
        if shares && base.latest.as_ref().is_some_and(|latest| latest.format.is_none()) {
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
            // An old server does not tell checksums, so the pages themselves are read.
            if like.is_none()
                && listed.pages.iter().any(|page| page.checksum.is_none() && page.data.is_empty())
            {
                (scan, table.runs) = (snapshot.scan(id, written), Vec::new());
                continue;
            }
            for page in &listed.pages {
                match page.version {
                    Version(0) => table.clear(page.number),
                    Version(version) => {
                        let (chunk, offset) = self.place(index, family, page, base);
                        table.push(Run {
                            first_page: page.number,
                            pages: 1,
                            version,
                            chunk,
                            offset,
                        });
                    }
                }
            }
        }
        Ok(table)
    }

    fn place(&mut self, source: usize, family: TableId, page: &Page, base: &Base) -> Spot {
        let checksum = page.checksum.unwrap_or_else(|| page_checksum(&page.data));
        let identity =
            Identity { family: family.0, page: page.number, version: page.version.0, checksum };
        if let Some(spot) = self.placed.find(identity, &self.manifest.chunks).next() {
            return spot;
        }
        let is_usable = |chunk| self.reused.contains_key(&chunk) || base.is_usable(chunk);
        let found = base.find(identity, is_usable);
        let usable = found.filter(|(chunk, _)| is_usable(*chunk));
        self.has_news |= found.is_none();
        match usable {
            Some((chunk, offset)) => (self.reuse(chunk, base), offset),
            None => self.send(source, identity, found.map(|(chunk, _)| chunk)),
        }
    }

    fn reuse(&mut self, index_in_base: u32, base: &Base) -> u32 {
        let chunks = &mut self.manifest.chunks;
        *self.reused.entry(index_in_base).or_insert_with(|| {
            chunks.push(base.chunks[index_in_base as usize].clone());
            chunks.len() as u32 - 1
        })
    }

    /// Returns the chunk and the offset that the page will have.
    fn send(&mut self, source: usize, page: Identity, lost_chunk: Option<u32>) -> Spot {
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
        self.manifest.chunks[chunk.index as usize].page_checksums.push(page.checksum);
        (chunk.index, chunk.pages.len() as u32 - 1)
    }
}
