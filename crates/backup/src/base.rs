//! The pages that a place has already: those of its latest backup, and of unfinished ones since.

use futures::{StreamExt, TryStreamExt, stream};

use crate::{
    CHUNKS_IN_FLIGHT, Place, Result, blocking,
    index::{Identity, Index, Spot},
    manifest::{Chunk, Manifest, Run},
    names::{MANIFESTS, ManifestName, PENDING},
    place::unless_damaged,
    seal::page_checksum,
    stock::{Stock, note_damaged},
};

const PENDING_IN_FLIGHT: usize = 16;

pub(crate) struct Base {
    /// For the backup that is being made.
    pub(crate) sequence: u64,
    /// The latest backup, without its chunks and runs.
    pub(crate) latest: Option<Manifest>,
    pub(crate) latest_pages: u64,
    pub(crate) stock: Stock,
    pub(crate) chunks: Vec<Chunk>,
    /// Of `chunks`.
    index: Index,
}

pub(crate) fn next_sequence(backups: &[ManifestName]) -> u64 {
    1 + backups.iter().map(|name| name.sequence).max().unwrap_or(0)
}

impl Base {
    pub(crate) async fn load(place: &Place) -> Result<Self> {
        let backups = place.manifests(MANIFESTS).await?;
        let mut latest = place.latest_readable(&backups).await?;
        let mut base = Self {
            sequence: next_sequence(&backups),
            latest: None,
            latest_pages: latest.as_ref().map_or(0, Manifest::pages),
            stock: Stock::take_with_prunes(place).await?,
            chunks: Vec::new(),
            index: Index::default(),
        };
        if let Some(manifest) = &mut latest {
            learn_checksums(place, &mut base.stock, manifest).await?;
            base.absorb(manifest);
        }
        base.latest = latest;

        let mut pending = place.manifests(PENDING).await?;
        pending.retain(|name| name.sequence >= base.sequence);
        let fetch = |name| async move { unless_damaged(place.get_manifest(PENDING, &name).await) };
        let mut fetches = stream::iter(pending).map(fetch).buffered(PENDING_IN_FLIGHT);
        while let Some(manifest) = fetches.try_next().await? {
            if let Some(mut manifest) = manifest.flatten().filter(|it| base.stock.has_all_of(it)) {
                base.absorb(&mut manifest);
            }
        }
        Ok(base)
    }

    fn absorb(&mut self, manifest: &mut Manifest) {
        let first_chunk = self.chunks.len() as u32;
        self.chunks.append(&mut manifest.chunks);
        for table in manifest.all_tables_mut() {
            for run in std::mem::take(&mut table.runs) {
                self.index.add(table.family(), Run { chunk: first_chunk + run.chunk, ..run });
            }
        }
    }

    /// Where this page was stored: in a chunk that is usable, if there is one.
    pub(crate) fn find(&self, page: Identity, is_usable: impl Fn(u32) -> bool) -> Option<Spot> {
        let spots = || self.index.find(page, &self.chunks);
        spots().find(|(chunk, _)| is_usable(*chunk)).or_else(|| spots().next())
    }

    pub(crate) fn is_usable(&self, chunk: u32) -> bool {
        let chunk = &self.chunks[chunk as usize];
        !chunk.page_checksums.is_empty() && self.stock.has(chunk)
    }
}

/// Format 1 has no checksums of pages, so the first backup after one reads its chunks.
async fn learn_checksums(place: &Place, stock: &mut Stock, manifest: &mut Manifest) -> Result<()> {
    let (page_size, known) = (manifest.page_size, &*stock);
    let unknown =
        manifest.chunks.iter().enumerate().filter(|(_, chunk)| chunk.page_checksums.is_empty());
    let unknown: Vec<_> = unknown.map(|(index, chunk)| (index, chunk.clone())).collect();
    let learn = |(index, chunk): (usize, Chunk)| async move {
        let pages = unless_damaged(known.read(place, &chunk).await)?.unwrap_or_default();
        let checksums: Vec<_> =
            blocking(move || pages.chunks(page_size).map(page_checksum).collect()).await;
        Ok::<_, crate::Error>((index, checksums))
    };
    let learnt: Vec<_> =
        stream::iter(unknown).map(learn).buffer_unordered(CHUNKS_IN_FLIGHT).try_collect().await?;
    for (index, checksums) in learnt {
        let chunk = &mut manifest.chunks[index];
        chunk.page_checksums = checksums;
        let unreadable =
            stock.copies(&chunk.checksum).iter().filter(|_| chunk.page_checksums.is_empty());
        for name in unreadable.map(|copy| copy.name.clone()).collect::<Vec<_>>() {
            note_damaged(place, &name).await?;
            stock.damaged.insert(name);
        }
    }
    Ok(())
}
