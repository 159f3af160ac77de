//! The backups in a place.

use serde::Serialize;

use crate::{
    Error, Place, Result,
    manifest::Manifest,
    names::{CHUNKS, MANIFESTS, ManifestName},
    stock::{Stock, missing},
};

/// One backup in a place.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Backup {
    /// Its last commit, which names it.
    pub version: u64,
    /// When its snapshot was taken, in RFC 3339. In format 1, when its manifest was stored.
    pub time: String,
    /// Tables in it.
    pub tables: u64,
    /// Named snapshots in it.
    pub named_snapshots: u64,
    /// Written pages in it. A shared one counts once.
    pub pages: u64,
    /// The size of its chunks as stored. Backups share chunks, so these do not add up.
    pub stored_bytes: u64,
    /// Why it cannot be restored whole. Empty if nothing was found.
    pub problems: Vec<String>,
}

impl Backup {
    /// Also gives the manifest, if that can be read. `None` if the backup has just been pruned.
    pub(crate) async fn read(
        place: &Place,
        name: &ManifestName,
    ) -> Result<Option<(Self, Manifest)>> {
        let (manifest, problems) = match place.get_manifest(MANIFESTS, name).await {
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
            stored_bytes: manifest.stored_bytes(),
            problems,
        };
        Ok(Some((backup, manifest)))
    }
}

/// Lists the backups, oldest first. It reads no chunk, so of damage it shows only what is missing or
/// what [`verify`](crate::verify) has found.
pub async fn list(place: &Place) -> Result<Vec<Backup>> {
    let (names, stock) = (place.backups().await?, Stock::take(place).await?);
    let mut backups = Vec::new();
    for name in &names {
        let Some((mut backup, manifest)) = Backup::read(place, name).await? else { continue };
        for chunk in manifest.chunks.iter().filter(|chunk| !stock.has(chunk)) {
            backup.problems.push(match stock.copies(&chunk.checksum).first() {
                Some(copy) => format!("{CHUNKS}/{} is damaged", copy.name),
                None => missing(&chunk.checksum),
            });
        }
        backups.push(backup);
    }
    Ok(backups)
}
