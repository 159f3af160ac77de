//! Lists the backups in a repository.

use serde::Serialize;

use crate::{
    Error, Repository, Result,
    inventory::{Inventory, missing},
    manifest::{Manifest, stored_bytes},
    names::{CHUNKS, MANIFESTS, ManifestName},
};

/// One backup in a repository.
#[derive(Clone, Debug, Serialize)]
pub struct Backup {
    /// The last commit in the backup, which also names it.
    pub version: u64,
    /// When the snapshot was taken, in RFC 3339. In format 1, when the manifest was stored.
    pub time: String,
    /// Tables in the backup.
    pub tables: u64,
    /// Named snapshots in the backup.
    pub named_snapshots: u64,
    /// Written pages in the backup. A shared page counts once.
    pub pages: u64,
    /// The stored size of the backup's chunks. Backups share chunks, so these sizes do not add up.
    pub stored_bytes: u64,
    /// Why the backup cannot be restored in full. Empty if no problem was found.
    pub problems: Vec<String>,
}

impl Backup {
    /// Also returns the manifest, which is empty if damaged. `None` if the backup was just pruned.
    pub(crate) async fn read(
        repo: &Repository,
        name: &ManifestName,
    ) -> Result<Option<(Self, Manifest)>> {
        let (manifest, problems) = match repo.get_manifest(MANIFESTS, name).await {
            Ok(None) => return Ok(None),
            Ok(Some(manifest)) => {
                let lost = manifest.lost_pages().into_iter();
                let problems =
                    lost.map(|page| format!("{page} is lost: the server could not read it"));
                (manifest, problems.collect())
            }
            Err(Error::Damaged(problem)) => {
                (Manifest::default(), vec![format!("{problem}; put it back, or delete it")])
            }
            Err(error) => return Err(error),
        };
        let backup = Self {
            version: name.version,
            time: manifest.time_taken(name),
            tables: manifest.tables.len() as u64,
            named_snapshots: manifest.snapshots.len() as u64,
            pages: manifest.pages(),
            stored_bytes: stored_bytes(&manifest.chunks),
            problems,
        };
        Ok(Some((backup, manifest)))
    }
}

/// Lists the backups, oldest first. Reads no chunk, so the only damage to chunks that shows is a
/// missing chunk, a wrong size, or what a backup or [`verify`](crate::verify) has already found.
pub async fn list(repo: &Repository) -> Result<Vec<Backup>> {
    let names = repo.backups().await?;
    let inventory = Inventory::list(repo).await?;
    let mut backups = Vec::new();
    for name in &names {
        let Some((mut backup, manifest)) = Backup::read(repo, name).await? else { continue };
        for chunk in manifest.chunks.iter().filter(|chunk| !inventory.has(chunk)) {
            backup.problems.push(match inventory.copies(&chunk.checksum).first() {
                Some(copy) => format!("{CHUNKS}/{} is damaged", copy.name),
                None => missing(&chunk.checksum),
            });
        }
        backups.push(backup);
    }
    Ok(backups)
}
