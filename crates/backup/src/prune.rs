//! Deleting old backups, and the chunks that only they need.
//!
//! There is no lock, and no clock decides what is safe. Each side announces itself and then looks
//! for the other, so at least one of them sees the other:
//!
//! - A prune writes the list of chunks that it means to delete, then reads the manifests again and
//!   spares what they name.
//! - A backup writes its manifest, then reads those lists and the chunks' names, and sends again any
//!   chunk that is listed or gone.
//!
//! A list stays until its owner is done or all on it is gone, since the owner may only be paused.

use std::{
    collections::HashSet,
    num::NonZeroUsize,
    time::{Duration, SystemTime},
};

use serde::Serialize;

use eeva_objects::Listed;

use crate::{
    Error, Place, Result,
    base::next_sequence,
    blocking,
    manifest::Manifest,
    names::{self, CHUNKS, CONDEMNED, DAMAGED, FOLDERS, MANIFESTS, ManifestName, PENDING},
    place::unless_damaged,
    seal,
    stock::Stock,
};

/// An unfinished backup that has been still for this long is not coming back.
const ABANDONED_AFTER: Duration = Duration::from_secs(7 * 24 * 3600);

/// What to prune. Start from [`PruneOptions::keep_last`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PruneOptions {
    /// How many of the latest backups stay. One that is known to be damaged, or has lost pages, does not count.
    pub keep_last: NonZeroUsize,
    /// Only reports what would be deleted.
    pub dry_run: bool,
}

impl PruneOptions {
    /// Keeps this many backups.
    pub fn keep_last(keep_last: NonZeroUsize) -> Self {
        Self { keep_last, dry_run: false }
    }
}

/// What a prune did.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Pruned {
    /// The backups that stay, oldest first.
    pub kept_versions: Vec<u64>,
    /// Those that were deleted.
    pub removed_versions: Vec<u64>,
    /// Chunks deleted.
    pub removed_chunks: u64,
    /// Their size as stored.
    pub freed_bytes: u64,
}

/// Deletes all but the latest backups. It is safe beside backups and other prunes, and to interrupt.
pub async fn prune(place: &Place, options: &PruneOptions) -> Result<Pruned> {
    let backups = place.backups().await?;
    let stock = Stock::take_with_prunes(place).await?;
    let (mut needed, replaced) = (Needed::default(), stock.replaced(place).await?);
    let spent = needed.add_pending(place, next_sequence(&backups)).await?;
    let (removed, kept) =
        backups.split_at(needed.add_latest(place, &backups, &stock, options.keep_last).await?);
    let is_doomed = |needed: &Needed, (checksum, copy): &(&str, &Listed)| {
        !needed.0.contains(*checksum) || replaced.contains(&*copy.name)
    };
    let mut doomed: Vec<_> = stock.all().filter(|copy| is_doomed(&needed, copy)).collect();

    if !options.dry_run {
        // Manifests go first, so that an interruption leaves no backup without its chunks.
        place.objects.delete(MANIFESTS, removed.iter().map(|it| it.name.clone()).collect()).await?;
        place.objects.delete(PENDING, spent).await?;
        if !doomed.is_empty() {
            let list = condemn(place, names_of(&doomed)).await?;
            needed.add_others(place, kept).await?;
            doomed.retain(|copy| is_doomed(&needed, copy));
            place.objects.delete(CHUNKS, names_of(&doomed)).await?;
            place.objects.delete(CONDEMNED, vec![list]).await?;
        }
        sweep(place).await?;
    }
    let versions = |names: &[ManifestName]| names.iter().map(|name| name.version).collect();
    Ok(Pruned {
        kept_versions: versions(kept),
        removed_versions: versions(removed),
        removed_chunks: doomed.len() as u64,
        freed_bytes: doomed.iter().map(|(_, copy)| copy.bytes).sum(),
    })
}

/// The checksums of the chunks that must stay.
#[derive(Default)]
struct Needed(HashSet<String>);

impl Needed {
    fn add(&mut self, manifest: Option<Manifest>) {
        self.0.extend(manifest.into_iter().flat_map(|it| it.chunks).map(|chunk| chunk.checksum));
    }

    /// Returns the index of the oldest backup to keep.
    async fn add_latest(
        &mut self,
        place: &Place,
        backups: &[ManifestName],
        stock: &Stock,
        count: NonZeroUsize,
    ) -> Result<usize> {
        let is_whole = |it: &Manifest| stock.has_all_of(it) && it.lost_pages().is_empty();
        let mut whole = 0;
        for (index, name) in backups.iter().enumerate().rev() {
            let manifest = get_kept(place, name).await?;
            whole += usize::from(manifest.as_ref().is_some_and(is_whole));
            self.add(manifest);
            if whole == count.get() {
                return Ok(index);
            }
        }
        Ok(0)
    }

    /// Lists the manifests again, and spares what any but the `known` ones name.
    async fn add_others(&mut self, place: &Place, known: &[ManifestName]) -> Result<()> {
        let listed = place.manifests(MANIFESTS).await?;
        for name in listed.iter().filter(|it| known.iter().all(|known| known.name != it.name)) {
            self.add(get_kept(place, name).await?);
        }
        Ok(())
    }

    /// Spares the chunks of unfinished backups, which only saves sending them again. Returns the
    /// records that are of no more use.
    async fn add_pending(&mut self, place: &Place, sequence: u64) -> Result<Vec<String>> {
        let pending = place.manifests(PENDING).await?;
        let is_active = pending.iter().any(|name| !is_abandoned(name.modified));
        let (live, spent): (Vec<_>, Vec<_>) =
            pending.into_iter().partition(|name| is_active && name.sequence >= sequence);
        for name in &live {
            self.add(unless_damaged(place.get_manifest(PENDING, name).await)?.flatten());
        }
        Ok(spent.into_iter().map(|name| name.name).collect())
    }
}

fn names_of(copies: &[(&str, &Listed)]) -> Vec<String> {
    copies.iter().map(|(_, copy)| copy.name.clone()).collect()
}

fn is_abandoned(modified: SystemTime) -> bool {
    modified.elapsed().is_ok_and(|age| age > ABANDONED_AFTER)
}

async fn get_kept(place: &Place, name: &ManifestName) -> Result<Option<Manifest>> {
    place.get_manifest(MANIFESTS, name).await.map_err(|error| match error {
        Error::Damaged(what) => Error::Damaged(format!(
            "{what}, so the chunks that it needs are not known; put it back, or delete it"
        )),
        other => other,
    })
}

/// Returns the list's name.
async fn condemn(place: &Place, copies: Vec<String>) -> Result<String> {
    let (checksum, packed) = blocking(move || seal::seal_json(&copies)).await?;
    let name = names::unique(&checksum);
    Ok(place.objects.put(&format!("{CONDEMNED}/{name}"), packed).await.map(|()| name)?)
}

/// Deletes what speaks only of chunks that are gone, and files that were never finished.
async fn sweep(place: &Place) -> Result<()> {
    let stock = Stock::take_with_prunes(place).await?;
    let present: HashSet<_> = stock.all().map(|(_, copy)| &copy.name).collect();
    let done =
        stock.prunes.iter().filter(|(_, copies)| !copies.iter().any(|name| present.contains(name)));
    place.objects.delete(CONDEMNED, done.map(|(list, _)| list.clone()).collect()).await?;
    let moot = stock.damaged.iter().filter(|name| !present.contains(name));
    place.objects.delete(DAMAGED, moot.cloned().collect()).await?;
    for folder in FOLDERS.into_iter().chain([""]) {
        let files = place.objects.list(folder).await?.into_iter().filter(Listed::is_partial);
        let abandoned = files.filter(|file| is_abandoned(file.modified)).map(|file| file.name);
        place.objects.delete(folder, abandoned.collect()).await?;
    }
    Ok(())
}
