//! The chunks that a repository actually has.
//!
//! A manifest names a chunk by its checksum, and any *copy* (an object with that checksum) will do.
//! Uploading a damaged chunk again therefore repairs the older backups too.

use std::collections::{HashMap, HashSet};

use eeva_objects::Listed;

use crate::{
    Error, Repository, Result,
    manifest::{CHUNK_BYTES, Chunk, Manifest},
    names::{CHUNKS, CONDEMNED, DAMAGED, checksum_in},
    repository::unless_damaged,
};

pub(crate) struct Inventory {
    /// By checksum.
    copies: HashMap<String, Vec<Listed>>,
    /// The names of the copies that have a damage marker.
    pub(crate) damaged: HashSet<String>,
    /// Each unfinished prune's delete list: its name, and the names of the copies on it.
    pub(crate) delete_lists: Vec<(String, HashSet<String>)>,
}

impl Inventory {
    /// Lists the chunks but not the delete lists, which is enough to read a backup.
    pub(crate) async fn list(repo: &Repository) -> Result<Self> {
        let mut copies = HashMap::<_, Vec<_>>::new();
        for copy in repo.objects.list(CHUNKS).await? {
            if let Some(checksum) = checksum_in(&copy.name) {
                copies.entry(checksum.to_owned()).or_default().push(copy);
            }
        }
        let damaged = repo.objects.list(DAMAGED).await?.into_iter().map(|marker| marker.name);
        let damaged = damaged.filter(|name| checksum_in(name).is_some()).collect();
        Ok(Self { copies, damaged, delete_lists: Vec::new() })
    }

    /// Also reads the delete lists, as is needed before relying on a chunk. They are read before
    /// the chunks are listed: a prune whose list has gone has finished deleting.
    pub(crate) async fn list_with_delete_lists(repo: &Repository) -> Result<Self> {
        let mut delete_lists = Vec::new();
        for Listed { name, .. } in repo.objects.list(CONDEMNED).await? {
            let Some(checksum) = checksum_in(&name) else { continue };
            match repo.get_json(&format!("{CONDEMNED}/{name}"), checksum).await {
                Ok(Some(copies)) => delete_lists.push((name, copies)),
                Ok(None) => repo.require_unlisted(CONDEMNED, &name).await?,
                Err(Error::Damaged(what)) => {
                    return Err(Error::Refused(format!(
                        "{what}; delete it while no prune is running"
                    )));
                }
                Err(error) => return Err(error),
            }
        }
        Ok(Self { delete_lists, ..Self::list(repo).await? })
    }

    /// Each copy, with its checksum.
    pub(crate) fn all(&self) -> impl Iterator<Item = (&str, &Listed)> {
        self.copies
            .iter()
            .flat_map(|(checksum, copies)| copies.iter().map(move |copy| (&**checksum, copy)))
    }

    pub(crate) fn copies(&self, checksum: &str) -> &[Listed] {
        self.copies.get(checksum).map_or(&[], Vec::as_slice)
    }

    /// Whether a copy of the right size exists, is not marked as damaged and is on no delete list.
    pub(crate) fn has(&self, chunk: &Chunk) -> bool {
        self.copies(&chunk.checksum)
            .iter()
            .any(|copy| copy.bytes == chunk.bytes && self.is_usable(copy))
    }

    /// The damaged copies that a good copy has replaced. The replacement is read to make sure: the
    /// damage marker may be stale, and the replacement may have been damaged since.
    pub(crate) async fn replaced(&self, repo: &Repository) -> Result<HashSet<&str>> {
        let mut replaced = HashSet::new();
        for (checksum, copy) in self.all().filter(|(_, copy)| self.damaged.contains(&copy.name)) {
            let Some(other) = self.copies(checksum).iter().find(|other| self.is_usable(other))
            else {
                continue;
            };
            if unless_damaged(read_copy(repo, checksum, other).await)?.is_some() {
                replaced.insert(&*copy.name);
            }
        }
        Ok(replaced)
    }

    fn is_usable(&self, copy: &Listed) -> bool {
        let is_on_delete_list =
            self.delete_lists.iter().any(|(_, copies)| copies.contains(&copy.name));
        !is_on_delete_list && !self.damaged.contains(&copy.name)
    }

    pub(crate) fn has_all_of(&self, manifest: &Manifest) -> bool {
        manifest.chunks.iter().all(|chunk| self.has(chunk))
    }

    /// Reads the pages of the first copy that is intact.
    pub(crate) async fn read(&self, repo: &Repository, chunk: &Chunk) -> Result<Vec<u8>> {
        let mut outcome = Err(Error::Damaged(missing(&chunk.checksum)));
        for copy in self.copies(&chunk.checksum) {
            outcome = read_copy(repo, &chunk.checksum, copy).await;
            if !matches!(outcome, Err(Error::Damaged(_))) {
                break;
            }
        }
        outcome
    }
}

pub(crate) async fn read_copy(repo: &Repository, checksum: &str, copy: &Listed) -> Result<Vec<u8>> {
    let path = format!("{CHUNKS}/{}", copy.name);
    let pages = repo.get_decoded(&path, checksum, CHUNK_BYTES as u64).await?;
    pages.ok_or_else(|| Error::Damaged(missing(checksum)))
}

/// Tells later backups not to rely on this copy.
pub(crate) async fn mark_damaged(repo: &Repository, copy_name: &str) -> Result<()> {
    Ok(repo.objects.put(&format!("{DAMAGED}/{copy_name}"), Default::default()).await?)
}

pub(crate) fn missing(checksum: &str) -> String {
    format!("{CHUNKS}/{checksum} is missing")
}
