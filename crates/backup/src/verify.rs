//! Reading backups through, as a restore would.

use std::collections::{HashMap, hash_map::Entry};

use futures::{StreamExt, TryStreamExt, stream};

use crate::{
    Backup, CHUNKS_IN_FLIGHT, Error, Place, Progress, Result,
    manifest::{Chunk, Manifest},
    names::{DAMAGED, MANIFESTS},
    restore::no_such_version,
    stock::{Stock, missing, note_damaged, read_copy},
};

/// A chunk's length once unpacked, or what is wrong with it.
pub(crate) type Finding = Result<usize, String>;

/// Reads every chunk of the backups of `version`, or of all, and lists them oldest first.
///
/// A chunk that cannot be read is noted in the place, so that the next backup sends its pages again.
pub async fn verify(
    place: &Place,
    version: Option<u64>,
    mut progress: impl FnMut(Progress),
) -> Result<Vec<Backup>> {
    let (all, stock) = (place.backups().await?, Stock::take(place).await?);
    let names: Vec<_> =
        all.iter().filter(|name| version.is_none_or(|it| it == name.version)).collect();
    if names.is_empty() {
        return Err(no_such_version(&all));
    }
    // Each backup's chunks, as an index into `chunks` and the length that it needs.
    let (mut backups, mut chunks, mut indexes) = (Vec::new(), Vec::new(), HashMap::new());
    for name in names {
        let Some((backup, manifest)) = Backup::read(place, name).await? else { continue };
        let mut needs = Vec::new();
        for (len, chunk) in needed_lengths(&manifest).into_iter().zip(manifest.chunks) {
            let index = match indexes.entry(chunk.checksum.clone()) {
                Entry::Occupied(known) => *known.get(),
                Entry::Vacant(new) => {
                    chunks.push(Chunk { page_checksums: Vec::new(), ..chunk });
                    *new.insert(chunks.len() - 1)
                }
            };
            needs.push((index, len));
        }
        backups.push((name, backup, needs));
    }

    let total_bytes = chunks.iter().fold(0, |sum: u64, chunk| sum.saturating_add(chunk.bytes));
    let (mut done, mut findings, stock) =
        (Progress { done_bytes: 0, total_bytes }, Vec::new(), &stock);
    let examine = |chunk: Chunk| async move {
        examine(place, stock, &chunk.checksum).await.map(|found| (chunk, found))
    };
    let mut examined = stream::iter(chunks).map(examine).buffered(CHUNKS_IN_FLIGHT);
    while let Some((chunk, finding)) = examined.try_next().await? {
        done.done_bytes = done.done_bytes.saturating_add(chunk.bytes);
        findings.push(finding);
        progress(done);
    }

    // One that was pruned meanwhile is not damaged.
    let left = place.manifests(MANIFESTS).await?;
    backups.retain(|(name, ..)| left.iter().any(|it| it.name == name.name));
    let judged = backups.into_iter().map(|(_, mut backup, needs)| {
        backup.problems.extend(needs.into_iter().filter_map(|(index, needed)| {
            match &findings[index] {
                Ok(len) => (*len < needed).then(|| "a run is outside its chunk".to_owned()),
                Err(problem) => Some(problem.clone()),
            }
        }));
        backup
    });
    Ok(judged.collect())
}

fn needed_lengths(manifest: &Manifest) -> Vec<usize> {
    manifest.needed_pages().iter().map(|pages| pages.len() * manifest.page_size).collect()
}

/// Reads every copy, since a backup takes any that is not noted as damaged for a good one.
pub(crate) async fn examine(place: &Place, stock: &Stock, checksum: &str) -> Result<Finding> {
    let mut finding = Err(missing(checksum));
    for copy in stock.copies(checksum) {
        let was_noted = stock.damaged.contains(&copy.name);
        match read_copy(place, checksum, copy).await {
            Ok(pages) => {
                finding = Ok(pages.len());
                if was_noted {
                    // At worst its pages are sent again.
                    let _ = place.objects.delete(DAMAGED, vec![copy.name.clone()]).await;
                }
            }
            Err(Error::Damaged(mut problem)) => {
                if !was_noted && let Err(error) = note_damaged(place, &copy.name).await {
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
