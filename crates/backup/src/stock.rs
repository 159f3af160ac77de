//! The chunks that a place really has. A manifest names a chunk by its checksum, and any copy of it
//! will do, so sending a damaged chunk again mends the older backups too.

use std::collections::{HashMap, HashSet};

use eeva_objects::Listed;

use crate::{
    Error, Place, Result,
    manifest::{CHUNK_BYTES, Chunk, Manifest},
    names::{CHUNKS, CONDEMNED, DAMAGED, checksum_in},
    place::unless_damaged,
};

pub(crate) struct Stock {
    /// By checksum.
    copies: HashMap<String, Vec<Listed>>,
    pub(crate) damaged: HashSet<String>,
    /// The name of each unfinished prune's list, and the copies on it.
    pub(crate) prunes: Vec<(String, HashSet<String>)>,
}

impl Stock {
    /// For reading backups: it does not ask what prunes are about to delete.
    pub(crate) async fn take(place: &Place) -> Result<Self> {
        let mut copies = HashMap::<_, Vec<_>>::new();
        for copy in place.objects.list(CHUNKS).await? {
            if let Some(checksum) = checksum_in(&copy.name) {
                copies.entry(checksum.to_owned()).or_default().push(copy);
            }
        }
        let damaged = place.objects.list(DAMAGED).await?.into_iter().map(|it| it.name);
        let damaged = damaged.filter(|name| checksum_in(name).is_some()).collect();
        Ok(Self { copies, damaged, prunes: Vec::new() })
    }

    /// For relying on chunks. The prunes come first: one whose list has gone has done its deleting.
    pub(crate) async fn take_with_prunes(place: &Place) -> Result<Self> {
        let mut prunes = Vec::new();
        for Listed { name, .. } in place.objects.list(CONDEMNED).await? {
            let Some(checksum) = checksum_in(&name) else { continue };
            let condemned = place
                .get_json(&format!("{CONDEMNED}/{name}"), checksum)
                .await
                .map_err(|error| match error {
                    Error::Damaged(what) => {
                        Error::Refused(format!("{what}; delete it while no prune is running"))
                    }
                    other => other,
                })?;
            match condemned {
                Some(condemned) => prunes.push((name, condemned)),
                None => place.require_unlisted(CONDEMNED, &name).await?,
            }
        }
        Ok(Self { prunes, ..Self::take(place).await? })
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

    /// Whether a copy is there and is not known to be damaged or condemned.
    pub(crate) fn has(&self, chunk: &Chunk) -> bool {
        self.copies(&chunk.checksum)
            .iter()
            .any(|copy| copy.bytes == chunk.bytes && self.is_reliable(copy))
    }

    /// The damaged copies whose place another has taken. That one is read, since the note on the
    /// first may be stale, and the other damaged by now.
    pub(crate) async fn replaced(&self, place: &Place) -> Result<HashSet<&str>> {
        let mut replaced = HashSet::new();
        for (checksum, copy) in self.all().filter(|(_, copy)| self.damaged.contains(&copy.name)) {
            let Some(other) = self.copies(checksum).iter().find(|other| self.is_reliable(other))
            else {
                continue;
            };
            replaced.extend(
                unless_damaged(read_copy(place, checksum, other).await)?.map(|_| &*copy.name),
            );
        }
        Ok(replaced)
    }

    fn is_reliable(&self, copy: &Listed) -> bool {
        let is_condemned = self.prunes.iter().any(|(_, condemned)| condemned.contains(&copy.name));
        !is_condemned && !self.damaged.contains(&copy.name)
    }

    pub(crate) fn has_all_of(&self, manifest: &Manifest) -> bool {
        manifest.chunks.iter().all(|chunk| self.has(chunk))
    }

    /// The pages of the first copy that is whole.
    pub(crate) async fn read(&self, place: &Place, chunk: &Chunk) -> Result<Vec<u8>> {
        let mut outcome = Err(Error::Damaged(missing(&chunk.checksum)));
        for copy in self.copies(&chunk.checksum) {
            outcome = read_copy(place, &chunk.checksum, copy).await;
            if !matches!(outcome, Err(Error::Damaged(_))) {
                break;
            }
        }
        outcome
    }
}

pub(crate) async fn read_copy(place: &Place, checksum: &str, copy: &Listed) -> Result<Vec<u8>> {
    let path = format!("{CHUNKS}/{}", copy.name);
    place
        .get_sealed(&path, checksum, CHUNK_BYTES as u64)
        .await?
        .ok_or_else(|| Error::Damaged(missing(checksum)))
}

/// Tells later backups not to rely on this copy.
pub(crate) async fn note_damaged(place: &Place, copy_name: &str) -> Result<()> {
    Ok(place.objects.put(&format!("{DAMAGED}/{copy_name}"), Default::default()).await?)
}

pub(crate) fn missing(checksum: &str) -> String {
    format!("{CHUNKS}/{checksum} is missing")
}
