//! Deletes old backups, and the chunks that only they need.
//!
//! There is no lock, and safety depends on no clock. Each side writes its intent and then looks for
//! the other's, so at least one of them sees the other:
//!
//! - A prune writes a *delete list* of chunks to `condemned/`, then reads the manifests again and
//!   keeps every chunk that they name.
//! - A backup writes its manifest, then reads the delete lists and lists the chunks, and uploads
//!   again any chunk that is on a delete list or gone.
//!
//! A delete list stays until its prune is done or all its chunks are gone, since a prune that seems
//! dead may only be paused.

use std::{
    collections::HashSet,
    num::NonZeroUsize,
    time::{Duration, SystemTime},
};

use eeva_objects::Listed;
use serde::Serialize;

use crate::{
    Error, Repository, Result,
    baseline::next_sequence,
    blocking, codec,
    inventory::Inventory,
    manifest::Manifest,
    names::{self, CHUNKS, CONDEMNED, DAMAGED, FOLDERS, MANIFESTS, ManifestName, PENDING},
    repository::unless_damaged,
};

/// An unfinished backup or a partial file that has been idle for this long counts as abandoned.
const ABANDONED_AFTER: Duration = Duration::from_secs(7 * 24 * 3600);

/// What a prune did.
#[derive(Clone, Debug, Serialize)]
pub struct Pruned {
    /// The backups that stay, oldest first.
    pub kept_versions: Vec<u64>,
    /// The backups that were deleted.
    pub removed_versions: Vec<u64>,
    /// Chunks deleted.
    pub removed_chunks: u64,
    /// The stored size of the deleted chunks.
    pub freed_bytes: u64,
}

/// Deletes all but the latest backups. Safe to interrupt, and to run beside backups and prunes.
///
/// A backup with known damage or lost pages does not count towards `keep_last`. A `dry_run` only
/// reports what would be deleted.
pub async fn prune(repo: &Repository, keep_last: NonZeroUsize, dry_run: bool) -> Result<Pruned> {
    let backups = repo.backups().await?;
    let inventory = Inventory::list_with_delete_lists(repo).await?;
    let mut needed = NeededChunks::default();
    let replaced = inventory.replaced(repo).await?;
    let obsolete = needed.add_pending(repo, next_sequence(&backups)).await?;
    let oldest_kept = needed.add_latest(repo, &backups, &inventory, keep_last).await?;
    let (removed, kept) = backups.split_at(oldest_kept);
    let is_garbage = |needed: &NeededChunks, (checksum, copy): &(&str, &Listed)| {
        !needed.0.contains(*checksum) || replaced.contains(&*copy.name)
    };
    let mut garbage: Vec<_> = inventory.all().filter(|copy| is_garbage(&needed, copy)).collect();

    if !dry_run {
        // Manifests go first, so that an interruption leaves no backup without its chunks.
        repo.objects
            .delete(MANIFESTS, removed.iter().map(|old| old.name.clone()).collect())
            .await?;
        repo.objects.delete(PENDING, obsolete).await?;
        if !garbage.is_empty() {
            let list = write_delete_list(repo, names_of(&garbage)).await?;
            needed.add_others(repo, kept).await?;
            garbage.retain(|copy| is_garbage(&needed, copy));
            repo.objects.delete(CHUNKS, names_of(&garbage)).await?;
            repo.objects.delete(CONDEMNED, vec![list]).await?;
        }
        delete_orphans(repo).await?;
    }
    let versions = |names: &[ManifestName]| names.iter().map(|name| name.version).collect();
    Ok(Pruned {
        kept_versions: versions(kept),
        removed_versions: versions(removed),
        removed_chunks: garbage.len() as u64,
        freed_bytes: garbage.iter().map(|(_, copy)| copy.bytes).sum(),
    })
}

/// The checksums of the chunks that must stay.
#[derive(Default)]
struct NeededChunks(HashSet<String>);

impl NeededChunks {
    fn add(&mut self, manifest: Option<Manifest>) {
        self.0.extend(manifest.unwrap_or_default().chunks.into_iter().map(|chunk| chunk.checksum));
    }

    /// Returns the index of the oldest backup to keep.
    async fn add_latest(
        &mut self,
        repo: &Repository,
        backups: &[ManifestName],
        inventory: &Inventory,
        count: NonZeroUsize,
    ) -> Result<usize> {
        let is_intact =
            |backup: &Manifest| inventory.has_all_of(backup) && backup.lost_pages().is_empty();
        let mut intact = 0;
        for (index, name) in backups.iter().enumerate().rev() {
            let manifest = get_kept(repo, name).await?;
            intact += usize::from(manifest.as_ref().is_some_and(is_intact));
            self.add(manifest);
            if intact == count.get() {
                return Ok(index);
            }
        }
        Ok(0)
    }

    /// Lists the manifests again, and adds the chunks of those that are not in `known`.
    async fn add_others(&mut self, repo: &Repository, known: &[ManifestName]) -> Result<()> {
        let listed = repo.manifests(MANIFESTS).await?;
        for name in listed.iter().filter(|new| known.iter().all(|known| known.name != new.name)) {
            self.add(get_kept(repo, name).await?);
        }
        Ok(())
    }

    /// Adds the chunks of unfinished backups, which only saves uploading them again. Returns the
    /// names of the obsolete pending records.
    async fn add_pending(&mut self, repo: &Repository, sequence: u64) -> Result<Vec<String>> {
        let pending = repo.manifests(PENDING).await?;
        let is_active = pending.iter().any(|name| !is_abandoned(name.modified));
        let (live, obsolete): (Vec<_>, Vec<_>) =
            pending.into_iter().partition(|name| is_active && name.sequence >= sequence);
        for name in &live {
            self.add(unless_damaged(repo.get_manifest(PENDING, name).await)?.flatten());
        }
        Ok(obsolete.into_iter().map(|name| name.name).collect())
    }
}

fn names_of(copies: &[(&str, &Listed)]) -> Vec<String> {
    copies.iter().map(|(_, copy)| copy.name.clone()).collect()
}

fn is_abandoned(modified: SystemTime) -> bool {
    modified.elapsed().is_ok_and(|age| age > ABANDONED_AFTER)
}

async fn get_kept(repo: &Repository, name: &ManifestName) -> Result<Option<Manifest>> {
    repo.get_manifest(MANIFESTS, name).await.map_err(|error| match error {
        Error::Damaged(what) => Error::Damaged(format!(
            "{what}, so the chunks that it needs are not known; put it back, or delete it"
        )),
        other => other,
    })
}

/// Returns the delete list's name.
async fn write_delete_list(repo: &Repository, copies: Vec<String>) -> Result<String> {
    let (checksum, compressed) = blocking(move || codec::encode_json(&copies)).await?;
    let name = names::unique(&checksum);
    repo.objects.put(&format!("{CONDEMNED}/{name}"), compressed).await?;
    Ok(name)
}

/// Deletes the delete lists and damage markers whose chunks are gone, and abandoned partial files.
async fn delete_orphans(repo: &Repository) -> Result<()> {
    let inventory = Inventory::list_with_delete_lists(repo).await?;
    let present: HashSet<_> = inventory.all().map(|(_, copy)| &copy.name).collect();
    let lists = inventory.delete_lists.iter();
    let done = lists.filter(|(_, copies)| !copies.iter().any(|name| present.contains(name)));
    repo.objects.delete(CONDEMNED, done.map(|(list, _)| list.clone()).collect()).await?;
    let stale = inventory.damaged.iter().filter(|name| !present.contains(name));
    repo.objects.delete(DAMAGED, stale.cloned().collect()).await?;
    for folder in FOLDERS.into_iter().chain([""]) {
        let files = repo.objects.list(folder).await?.into_iter().filter(Listed::is_partial);
        let abandoned = files.filter(|file| is_abandoned(file.modified)).map(|file| file.name);
        repo.objects.delete(folder, abandoned.collect()).await?;
    }
    Ok(())
}
