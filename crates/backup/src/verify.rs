//! Verifies backups by reading their chunks, as a restore would.

use std::collections::HashMap;

use futures::{StreamExt, TryStreamExt, stream};

use crate::{
    Backup, CHUNKS_IN_FLIGHT, Error, Repository, Result,
    inventory::{Inventory, mark_damaged, missing, read_copy},
    manifest::{Chunk, stored_bytes},
    names::{DAMAGED, MANIFESTS},
    restore::no_such_version,
};

/// A chunk's decompressed length, or what is wrong with the chunk.
pub(crate) type Finding = Result<usize, String>;

/// Reads every chunk of the backups of `version`, or of all, and lists them oldest first.
///
/// An unreadable chunk is marked as damaged, so that the next backup uploads its pages again.
/// `progress` gets the bytes of chunks read so far, and their total.
pub async fn verify(
    repo: &Repository,
    version: Option<u64>,
    mut progress: impl FnMut(u64, u64),
) -> Result<Vec<Backup>> {
    let all = repo.backups().await?;
    let inventory = Inventory::list(repo).await?;
    let names: Vec<_> =
        all.iter().filter(|name| version.is_none_or(|wanted| wanted == name.version)).collect();
    if names.is_empty() {
        return Err(no_such_version(&all));
    }
    // Shared chunks are read once. A backup's `needs` are (index into `chunks`, length needed).
    let mut backups = Vec::new();
    let mut chunks = Vec::new();
    let mut indexes = HashMap::new();
    for name in names {
        let Some((backup, manifest)) = Backup::read(repo, name).await? else { continue };
        let mut needs = Vec::new();
        for (pages, chunk) in manifest.needed_pages().into_iter().zip(manifest.chunks) {
            let index = *indexes.entry(chunk.checksum.clone()).or_insert_with(|| {
                chunks.push(Chunk { page_checksums: Vec::new(), ..chunk });
                chunks.len() - 1
            });
            needs.push((index, pages.len() * manifest.page_size));
        }
        backups.push((name, backup, needs));
    }

    let total_bytes = stored_bytes(&chunks);
    let mut done_bytes = 0u64;
    let mut findings = Vec::new();
    let inventory = &inventory;
    let check = |chunk: Chunk| async move {
        verify_chunk(repo, inventory, &chunk.checksum).await.map(|found| (chunk, found))
    };
    let mut checks = stream::iter(chunks).map(check).buffered(CHUNKS_IN_FLIGHT);
    while let Some((chunk, finding)) = checks.try_next().await? {
        done_bytes = done_bytes.saturating_add(chunk.bytes);
        findings.push(finding);
        progress(done_bytes, total_bytes);
    }

    // A backup that was pruned meanwhile is not damaged.
    let remaining = repo.manifests(MANIFESTS).await?;
    backups.retain(|(name, ..)| remaining.iter().any(|other| other.name == name.name));
    for (_, backup, needs) in &mut backups {
        for &(index, needed) in needs.iter() {
            match &findings[index] {
                Ok(len) if *len >= needed => {}
                Ok(_) => backup.problems.push("a run is outside its chunk".into()),
                Err(problem) => backup.problems.push(problem.clone()),
            }
        }
    }
    Ok(backups.into_iter().map(|(_, backup, _)| backup).collect())
}

/// Reads every copy and updates its damage marker, since a backup trusts any unmarked copy.
pub(crate) async fn verify_chunk(
    repo: &Repository,
    inventory: &Inventory,
    checksum: &str,
) -> Result<Finding> {
    let mut finding = Err(missing(checksum));
    for copy in inventory.copies(checksum) {
        let was_marked = inventory.damaged.contains(&copy.name);
        match read_copy(repo, checksum, copy).await {
            Ok(pages) => {
                finding = Ok(pages.len());
                if was_marked {
                    // If the stale marker stays, the pages are merely uploaded again.
                    let _ = repo.objects.delete(DAMAGED, vec![copy.name.clone()]).await;
                }
            }
            Err(Error::Damaged(mut problem)) => {
                if !was_marked && let Err(error) = mark_damaged(repo, &copy.name).await {
                    problem += &format!(
                        "; delete it for the next backup to replace it, since this cannot be noted ({error})"
                    );
                }
                finding = finding.or(Err(problem));
            }
            Err(error) => return Err(error),
        }
    }
    Ok(finding)
}
