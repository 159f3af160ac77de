//! Makes a new store from a backup.

use std::{
    path::Path,
    time::{Duration, UNIX_EPOCH},
};

use eeva_engine::{PageNo, Restore, RestoredPages, StoredPage, TableId, Version};
use futures::{StreamExt, TryStreamExt, stream};

use crate::{
    CHUNKS_IN_FLIGHT, Error, Repository, Result, Summary, blocking,
    inventory::Inventory,
    manifest::{Chunk, Manifest, Table},
    names::{MANIFESTS, ManifestName},
};

/// Restores the backup of `version`, or the latest, into a directory that is empty or new.
///
/// Tables keep their ids, parents and lengths, and pages their versions. The store gets a new id. Until this succeeds,
/// the directory holds no store, and the restore can be run again.
/// `progress` gets the bytes of pages restored so far, and their total.
pub async fn restore(
    repo: &Repository,
    version: Option<u64>,
    data_dir: &Path,
    mut progress: impl FnMut(u64, u64),
) -> Result<Summary> {
    let (name, manifest, inventory) = choose_backup(repo, version).await?;
    let page_size = manifest.page_size;
    let pages = manifest.pages();
    let data_dir = data_dir.to_owned();
    let version = Version(manifest.version);
    let mut store = blocking(move || Restore::begin(data_dir, page_size, version)).await?;

    let wanted = manifest.chunks.iter().cloned().zip(manifest.needed_pages()).collect::<Vec<_>>();
    let inventory = &inventory;
    let fetches = stream::iter(wanted).map(|(chunk, needed)| async move {
        if needed.is_empty() {
            return Ok((Vec::new(), 0, needed, chunk));
        }
        Ok::<_, Error>((inventory.read(repo, &chunk).await?, chunk.bytes, needed, chunk))
    });
    let mut fetches = fetches.buffered(CHUNKS_IN_FLIGHT);
    let total_bytes = pages.saturating_mul(page_size as u64);
    let mut done_bytes = 0;
    let mut stored = Vec::new();
    let mut transferred_bytes = 0u64;
    while let Some((data, bytes, needed, chunk)) = fetches.try_next().await? {
        let stored_chunk;
        (store, stored_chunk) = blocking(move || {
            store_chunk(&mut store, &chunk, &data, &needed, page_size).map(|pages| (store, pages))
        })
        .await?;
        transferred_bytes = transferred_bytes.saturating_add(bytes);
        done_bytes += (stored_chunk.iter().flatten().count() * page_size) as u64;
        stored.push(stored_chunk);
        progress(done_bytes, total_bytes);
    }
    let manifest = blocking(move || finish(store, &manifest, &stored).map(|()| manifest)).await?;
    Ok(Summary::new(&manifest, manifest.time_taken(&name), pages, transferred_bytes))
}

/// Backups of one version have the same contents, so this picks the latest that looks intact.
async fn choose_backup(
    repo: &Repository,
    version: Option<u64>,
) -> Result<(ManifestName, Manifest, Inventory)> {
    let backups = repo.backups().await?;
    let inventory = Inventory::list(repo).await?;
    let version = version.or(backups.last().map(|name| name.version));
    let mut outcome = Err(no_such_version(&backups));
    for name in backups.iter().rev().filter(|name| Some(name.version) == version) {
        match repo.get_manifest(MANIFESTS, name).await {
            Ok(Some(manifest)) if inventory.has_all_of(&manifest) => {
                return Ok((name.clone(), manifest, inventory));
            }
            // A chunk that was marked as damaged may be readable again.
            Ok(Some(manifest)) => outcome = outcome.or(Ok((name.clone(), manifest))),
            Ok(None) => {}
            Err(Error::Damaged(what)) => {
                let advice = advice(backups.iter().filter(|other| other.version != name.version));
                outcome = outcome.or(Err(Error::Damaged(format!("{what}; {advice}"))));
            }
            Err(error) => return Err(error),
        }
    }
    outcome.map(|(name, manifest)| (name, manifest, inventory))
}

fn advice<'a>(backups: impl DoubleEndedIterator<Item = &'a ManifestName>) -> String {
    let mut latest: Vec<_> = backups.rev().map(|name| name.version).collect();
    latest.dedup();
    latest.truncate(10);
    if latest.is_empty() {
        return "there is no other backup".into();
    }
    format!("choose one with --backup-version; the latest are {latest:?}")
}

pub(crate) fn no_such_version(backups: &[ManifestName]) -> Error {
    Error::Refused(format!("no backup has that version; {}", advice(backups.iter())))
}

/// A chunk's pages in the new store, by offset. `None` for a page that no table refers to.
type StoredChunk = Vec<Option<StoredPage>>;

fn store_chunk(
    store: &mut Restore,
    chunk: &Chunk,
    data: &[u8],
    needed: &[bool],
    page_size: usize,
) -> Result<StoredChunk> {
    if data.len() < needed.len() * page_size {
        return Err(Error::Damaged("a run is outside its chunk".into()));
    }
    let mut stored = Vec::new();
    for (offset, (page, is_needed)) in (0..).zip(data.chunks(page_size).zip(needed)) {
        stored.push(if !is_needed {
            None
        } else if chunk.has_lost(offset) {
            Some(store.store_lost_page()?)
        } else {
            Some(store.store_page(page)?)
        });
    }
    Ok(stored)
}

fn finish(mut store: Restore, manifest: &Manifest, stored: &[StoredChunk]) -> Result<()> {
    let mut earlier = Vec::new();
    for named in &manifest.snapshots {
        for table in &named.tables {
            add_table(&mut store, table, stored, &mut earlier)?;
        }
        let created = UNIX_EPOCH.checked_add(Duration::from_secs(named.created_unix_seconds));
        store.add_snapshot(&named.name, Version(named.version), created.unwrap_or(UNIX_EPOCH))?;
    }
    for table in &manifest.tables {
        add_table(&mut store, table, stored, &mut earlier)?;
    }
    Ok(store.finish()?)
}

/// `earlier` has the pages and the page count of each table before this one.
fn add_table(
    store: &mut Restore,
    table: &Table,
    stored: &[StoredChunk],
    earlier: &mut Vec<(RestoredPages, u64)>,
) -> Result<()> {
    let (mut pages, page_count) = table.like.map(|like| earlier[like].clone()).unwrap_or_default();
    if table.page_count < page_count {
        pages.clear(table.page_count..u64::MAX);
    }
    for &(first, count) in &table.cleared {
        pages.clear(first..first.saturating_add(count));
    }
    for run in &table.runs {
        let run_pages = &stored[run.chunk as usize][run.offset as usize..run.end_offset()];
        for (index, page) in (0..).zip(run_pages.iter().flatten()) {
            pages.set(PageNo(run.first_page.saturating_add(index)), Version(run.version), *page)?;
        }
    }
    let id = TableId(table.id);
    let replaced_at = Version(table.replaced_at.unwrap_or(0));
    store.add_table(id, &table.name, table.page_count, Version(table.version))?;
    store.set_details(id, table.parent.map(TableId), replaced_at, table.length)?;
    store.set_pages(id, TableId(table.family()), &pages)?;
    earlier.push((pages, table.page_count));
    Ok(())
}
