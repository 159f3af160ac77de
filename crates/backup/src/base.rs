//! The pages that a place has already: those of its latest backup, and of unfinished ones since.

use futures::{StreamExt, TryStreamExt, stream};

use crate::{
    CHUNKS_IN_FLIGHT, Place, Result, blocking,
    index::{Candidate, Index, Listing, Spot},
    manifest::{Chunk, Manifest, Run},
    names::{MANIFESTS, ManifestName, PENDING},
    place::unless_damaged,
    seal::page_checksum,
    stock::{Stock, note_damaged},
    verify::examine,
};

const PENDING_IN_FLIGHT: usize = 16;
/// Each backup reads back one in so many of the stored bytes that it may reuse, and at least the minimum.
const VERIFIED_SHARE: u64 = 100;
const MIN_VERIFIED_BYTES: u64 = 256 << 20;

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
        let is_format_2 = manifest.format == Some(2);
        for table in manifest.all_tables_mut() {
            // Format 2 gave a fork the page of any relative that had its version and its checksum.
            let is_proven = !is_format_2 || table.family() == table.id;
            let owner = is_proven.then_some(table.id);
            for run in std::mem::take(&mut table.runs) {
                self.index.add(
                    table.family(),
                    owner,
                    Run { chunk: first_chunk + run.chunk, ..run },
                );
            }
        }
    }

    /// Reads back the next share of the chunks, and stops relying on those that are damaged. Returns the
    /// checksum after which the next backup goes on.
    pub(crate) async fn verify_some(&mut self, place: &Place) -> Result<String> {
        let after = self.latest.as_ref().map_or("", |latest| &latest.verified_through);
        let usable = self.chunks.iter().filter(|chunk| self.stock.has(chunk));
        let due = next_to_verify(usable.collect(), after, MIN_VERIFIED_BYTES);
        let examined = stream::iter(&due).map(|chunk| examine(place, &self.stock, &chunk.checksum));
        let examined: Vec<_> = examined.collect().await;
        stream::iter(examined).buffer_unordered(CHUNKS_IN_FLIGHT).try_collect::<Vec<_>>().await?;
        let through = due.last().map(|chunk| chunk.checksum.clone()).unwrap_or_default();
        if !due.is_empty() {
            self.stock = Stock::take_with_prunes(place).await?;
        }
        Ok(through)
    }

    pub(crate) fn candidates(&self, page: Listing) -> impl Iterator<Item = Candidate> {
        self.index.find(page, &self.chunks)
    }

    /// Whether the place can be relied on to give the page's bytes.
    pub(crate) fn has(&self, (chunk, offset): Spot) -> bool {
        let chunk = &self.chunks[chunk as usize];
        !chunk.page_checksums.is_empty() && !chunk.has_lost(offset) && self.stock.has(chunk)
    }

    pub(crate) fn checksum_at(&self, (chunk, offset): Spot) -> Option<u64> {
        self.chunks[chunk as usize].page_checksums.get(offset as usize).copied()
    }
}

/// The chunks whose turn it is: those after `after` in the order of their checksums, and then from the first.
fn next_to_verify<'a>(mut chunks: Vec<&'a Chunk>, after: &str, min_bytes: u64) -> Vec<&'a Chunk> {
    chunks.sort_unstable_by_key(|chunk| (*chunk.checksum <= *after, &chunk.checksum));
    chunks.dedup_by_key(|chunk| &chunk.checksum);
    let total_bytes = chunks.iter().fold(0, |sum: u64, chunk| sum.saturating_add(chunk.bytes));
    let mut left_bytes = min_bytes.max(total_bytes / VERIFIED_SHARE);
    chunks.retain(|chunk| {
        let is_due = left_bytes > 0;
        left_bytes = left_bytes.saturating_sub(chunk.bytes);
        is_due
    });
    chunks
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

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn backups_verify_every_chunk_in_turn() {
        let chunk = |n| Chunk { checksum: format!("{n:04}"), bytes: 10, ..Chunk::default() };
        let chunks = Vec::from_iter((0..1000).map(chunk));
        // The minimum decides, and then the share.
        for (min_bytes, each_time) in [(295, 30), (1, 10)] {
            let (mut after, mut verified) = ("0500".to_owned(), HashSet::new());
            for _ in 0..chunks.len().div_ceil(each_time) {
                let due = next_to_verify(chunks.iter().collect(), &after, min_bytes);
                assert_eq!(due.len(), each_time);
                after.clone_from(&due[each_time - 1].checksum);
                verified.extend(due.into_iter().map(|chunk| &chunk.checksum));
            }
            assert_eq!(verified.len(), chunks.len());
        }
    }
}
