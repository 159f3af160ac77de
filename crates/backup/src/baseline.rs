//! The pages that a backup can reuse: those of the latest backup, and of unfinished backups since.

use futures::{StreamExt, TryStreamExt, stream};

use crate::{
    CHUNKS_IN_FLIGHT, Repository, Result, blocking,
    codec::page_checksum,
    index::{Candidate, PageIndex, PageLocation, PageMetadata},
    inventory::{Inventory, mark_damaged},
    manifest::{Chunk, Manifest, Run, stored_bytes},
    names::{MANIFESTS, ManifestName, PENDING},
    repository::unless_damaged,
    verify::verify_chunk,
};

const PENDING_IN_FLIGHT: usize = 16;
/// Each backup reads back 1/N of the stored bytes that it may reuse, and at least the minimum.
const VERIFIED_FRACTION: u64 = 100;
const MIN_VERIFIED_BYTES: u64 = 256 << 20;

pub(crate) struct Baseline {
    /// The sequence number of the backup that is being made.
    pub(crate) sequence: u64,
    /// The latest backup, without its chunks and runs.
    pub(crate) latest: Option<Manifest>,
    pub(crate) latest_pages: u64,
    pub(crate) inventory: Inventory,
    pub(crate) chunks: Vec<Chunk>,
    /// Finds pages in `chunks`.
    index: PageIndex,
}

pub(crate) fn next_sequence(backups: &[ManifestName]) -> u64 {
    1 + backups.iter().map(|name| name.sequence).max().unwrap_or(0)
}

impl Baseline {
    pub(crate) async fn load(repo: &Repository) -> Result<Self> {
        let backups = repo.manifests(MANIFESTS).await?;
        let mut latest = repo.latest_readable(&backups).await?;
        let mut baseline = Self {
            sequence: next_sequence(&backups),
            latest: None,
            latest_pages: latest.as_ref().map_or(0, Manifest::pages),
            inventory: Inventory::list_with_delete_lists(repo).await?,
            chunks: Vec::new(),
            index: PageIndex::default(),
        };
        if let Some(manifest) = &mut latest {
            compute_page_checksums(repo, &mut baseline.inventory, manifest).await?;
            baseline.add_manifest(manifest);
        }
        baseline.latest = latest;

        let mut pending = repo.manifests(PENDING).await?;
        pending.retain(|name| name.sequence >= baseline.sequence);
        let fetch = |name| async move { unless_damaged(repo.get_manifest(PENDING, &name).await) };
        let mut fetches = stream::iter(pending).map(fetch).buffered(PENDING_IN_FLIGHT);
        while let Some(manifest) = fetches.try_next().await? {
            if let Some(mut manifest) = manifest.flatten()
                && baseline.inventory.has_all_of(&manifest)
            {
                baseline.add_manifest(&mut manifest);
            }
        }
        Ok(baseline)
    }

    /// Moves the manifest's chunks and runs into the baseline.
    fn add_manifest(&mut self, manifest: &mut Manifest) {
        let first_chunk = self.chunks.len() as u32;
        self.chunks.append(&mut manifest.chunks);
        let is_format_2 = manifest.format == Some(2);
        for table in manifest.all_tables_mut() {
            // Format 2 let a fork reuse any family member's page of equal version and checksum, so
            // its runs do not prove that the fork had the page.
            let is_proven = !is_format_2 || table.family() == table.id;
            let owner = is_proven.then_some(table.incarnation());
            for run in std::mem::take(&mut table.runs) {
                let run = Run { chunk: first_chunk + run.chunk, ..run };
                self.index.add(table.family(), owner, run);
            }
        }
    }

    /// Reads back the next chunks in rotation, and stops relying on any that are damaged. Returns
    /// the checksum after which the next backup resumes.
    pub(crate) async fn verify_some(&mut self, repo: &Repository) -> Result<String> {
        let after = self.latest.as_ref().map_or("", |latest| &latest.verified_through);
        let usable = self.chunks.iter().filter(|chunk| self.inventory.has(chunk));
        let due = next_to_verify(usable.collect(), after, MIN_VERIFIED_BYTES);
        let checks =
            stream::iter(&due).map(|chunk| verify_chunk(repo, &self.inventory, &chunk.checksum));
        let checks: Vec<_> = checks.collect().await;
        stream::iter(checks).buffer_unordered(CHUNKS_IN_FLIGHT).try_collect::<Vec<_>>().await?;
        let through = due.last().map(|chunk| chunk.checksum.clone()).unwrap_or_default();
        if !due.is_empty() {
            self.inventory = Inventory::list_with_delete_lists(repo).await?;
        }
        Ok(through)
    }

    pub(crate) fn candidates(&self, page: PageMetadata) -> impl Iterator<Item = Candidate> {
        self.index.find(page, &self.chunks)
    }

    /// Whether the page is stored, in a chunk that is usable.
    pub(crate) fn has(&self, (chunk, offset): PageLocation) -> bool {
        let chunk = &self.chunks[chunk as usize];
        !chunk.page_checksums.is_empty() && !chunk.has_lost(offset) && self.inventory.has(chunk)
    }

    pub(crate) fn checksum_at(&self, (chunk, offset): PageLocation) -> Option<u64> {
        self.chunks[chunk as usize].page_checksums.get(offset as usize).copied()
    }
}

/// The next chunks in checksum order, starting after `after` and wrapping around.
fn next_to_verify<'a>(mut chunks: Vec<&'a Chunk>, after: &str, min_bytes: u64) -> Vec<&'a Chunk> {
    chunks.sort_unstable_by_key(|chunk| (*chunk.checksum <= *after, &chunk.checksum));
    chunks.dedup_by_key(|chunk| &chunk.checksum);
    let total_bytes = stored_bytes(chunks.iter().copied());
    let mut remaining_bytes = min_bytes.max(total_bytes / VERIFIED_FRACTION);
    chunks.retain(|chunk| {
        let is_due = remaining_bytes > 0;
        remaining_bytes = remaining_bytes.saturating_sub(chunk.bytes);
        is_due
    });
    chunks
}

/// Format 1 has no page checksums, so the first backup after one in that format reads its chunks.
async fn compute_page_checksums(
    repo: &Repository,
    inventory: &mut Inventory,
    manifest: &mut Manifest,
) -> Result<()> {
    let page_size = manifest.page_size;
    let known = &*inventory;
    let unknown =
        manifest.chunks.iter().enumerate().filter(|(_, chunk)| chunk.page_checksums.is_empty());
    let unknown: Vec<_> = unknown.map(|(index, chunk)| (index, chunk.clone())).collect();
    let compute = |(index, chunk): (usize, Chunk)| async move {
        let pages = unless_damaged(known.read(repo, &chunk).await)?.unwrap_or_default();
        let checksums: Vec<_> =
            blocking(move || pages.chunks(page_size).map(page_checksum).collect()).await;
        Ok::<_, crate::Error>((index, checksums))
    };
    let computed: Vec<_> =
        stream::iter(unknown).map(compute).buffer_unordered(CHUNKS_IN_FLIGHT).try_collect().await?;
    for (index, checksums) in computed {
        let chunk = &mut manifest.chunks[index];
        chunk.page_checksums = checksums;
        if chunk.page_checksums.is_empty() {
            let copies = inventory.copies(&chunk.checksum).iter();
            for name in copies.map(|copy| copy.name.clone()).collect::<Vec<_>>() {
                mark_damaged(repo, &name).await?;
                inventory.damaged.insert(name);
            }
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
        // The minimum sets the amount in the first case, and the fraction in the second.
        for (min_bytes, each_time) in [(295, 30), (1, 10)] {
            let mut after = "0500".to_owned();
            let mut verified = HashSet::new();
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
