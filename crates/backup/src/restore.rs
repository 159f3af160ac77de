//! Making a new store from a backup.

use std::{
    path::Path,
    time::{Duration, SystemTime},
};

use eeva_engine::{PageNo, Restore, RestoredPages, StoredPage, TableId, Version};
use futures::{StreamExt, TryStreamExt, stream};

use crate::{
    CHUNKS_IN_FLIGHT, Error, Place, Progress, Result, Summary, blocking,
    manifest::{Chunk, Manifest, Table},
    names::{MANIFESTS, ManifestName},
    stock::Stock,
};

/// Restores the backup of `version`, or the latest, into a directory that is empty or new.
///
/// Tables keep their ids, and pages their versions. The store gets a new id. Until this succeeds,
/// the directory holds no store, and the restore can be run again.
pub async fn restore(
    place: &Place,
    version: Option<u64>,
    data_dir: &Path,
    mut progress: impl FnMut(Progress),
) -> Result<Summary> {
    let (name, manifest, stock) = choose(place, version).await?;
    let (page_size, pages, data_dir) = (manifest.page_size, manifest.pages(), data_dir.to_owned());
    let version = Version(manifest.version);
    let mut store = blocking(move || Restore::begin(data_dir, page_size, version)).await?;

    let wanted = manifest.chunks.iter().cloned().zip(manifest.needed_pages()).collect::<Vec<_>>();
    let stock = &stock;
    let fetches = stream::iter(wanted).map(|(chunk, needed)| async move {
        let (data, bytes) = match needed.is_empty() {
            true => (Vec::new(), 0),
            false => (stock.read(place, &chunk).await?, chunk.bytes),
        };
        Ok::<_, Error>((data, bytes, needed, chunk))
    });
    let mut fetches = fetches.buffered(CHUNKS_IN_FLIGHT);
    let mut done = Progress { done_bytes: 0, total_bytes: pages.saturating_mul(page_size as u64) };
    let (mut stored, mut transferred_bytes) = (Vec::new(), 0u64);
    while let Some((data, bytes, needed, chunk)) = fetches.try_next().await? {
        let of_chunk;
        (store, of_chunk) = blocking(move || {
            store_chunk(&mut store, &chunk, &data, &needed, page_size).map(|it| (store, it))
        })
        .await?;
        transferred_bytes = transferred_bytes.saturating_add(bytes);
        done.done_bytes += (of_chunk.iter().flatten().count() * page_size) as u64;
        stored.push(of_chunk);
        progress(done);
    }
    let manifest = blocking(move || finish(store, &manifest, &stored).map(|()| manifest)).await?;
    Ok(Summary {
        version: manifest.version,
        time: manifest.time_taken(&name),
        tables: manifest.tables.len() as u64,
        named_snapshots: manifest.snapshots.len() as u64,
        pages,
        copied_pages: pages,
        lost_pages: manifest.lost_pages(),
        transferred_bytes,
    })
}

/// Backups of one version have the same contents, so the latest of them that looks whole is taken.
async fn choose(place: &Place, version: Option<u64>) -> Result<(ManifestName, Manifest, Stock)> {
    let (backups, stock) = (place.backups().await?, Stock::take(place).await?);
    let version = version.or(backups.last().map(|name| name.version));
    let mut outcome = Err(no_such_version(&backups));
    for name in backups.iter().rev().filter(|name| Some(name.version) == version) {
        match place.get_manifest(MANIFESTS, name).await {
            Ok(Some(manifest)) if stock.has_all_of(&manifest) => {
                return Ok((name.clone(), manifest, stock));
            }
            // A chunk that was noted as damaged may be readable again.
            Ok(Some(manifest)) => outcome = outcome.or(Ok((name.clone(), manifest))),
            Ok(None) => {}
            Err(Error::Damaged(what)) => {
                outcome = outcome.or(Err(Error::Damaged(format!(
                    "{what}; {}",
                    advice(backups.iter().filter(|other| other.version != name.version))
                ))));
            }
            Err(error) => return Err(error),
        }
    }
    outcome.map(|(name, manifest)| (name, manifest, stock))
}

fn advice<'a>(backups: impl DoubleEndedIterator<Item = &'a ManifestName>) -> String {
    let mut latest: Vec<_> = backups.rev().map(|name| name.version).collect();
    latest.dedup();
    latest.truncate(10);
    match latest.is_empty() {
        true => "there is no other backup".into(),
        false => format!("choose one with --backup-version; the latest are {latest:?}"),
    }
}

pub(crate) fn no_such_version(backups: &[ManifestName]) -> Error {
    Error::Refused(format!("no backup has that version; {}", advice(backups.iter())))
}

/// By offset. `None` for a page that no table has.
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
        stored.push(match is_needed {
            true if chunk.has_lost(offset) => Some(store.store_lost_page()?),
            true => Some(store.store_page(page)?),
            false => None,
        });
    }
    Ok(stored)
}

fn finish(mut store: Restore, manifest: &Manifest, stored: &[StoredChunk]) -> Result<()> {
    let mut earlier = Vec::new();
    for named in &manifest.snapshots {
        named
            .tables
            .iter()
            .try_for_each(|table| add_table(&mut store, table, stored, &mut earlier))?;
        let created =
            SystemTime::UNIX_EPOCH.checked_add(Duration::from_secs(named.created_unix_seconds));
        store.add_snapshot(
            &named.name,
            Version(named.version),
            created.unwrap_or(SystemTime::UNIX_EPOCH),
        )?;
    }
    manifest
        .tables
        .iter()
        .try_for_each(|table| add_table(&mut store, table, stored, &mut earlier))?;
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
    table
        .cleared
        .iter()
        .for_each(|&(first, count)| pages.clear(first..first.saturating_add(count)));
    for run in &table.runs {
        let of_run = &stored[run.chunk as usize][run.offset as usize..run.end_offset()];
        for (index, page) in (0..).zip(of_run.iter().flatten()) {
            pages.set(PageNo(run.first_page.saturating_add(index)), Version(run.version), *page)?;
        }
    }
    store.add_table(TableId(table.id), &table.name, table.page_count, Version(table.version))?;
    store.set_pages(TableId(table.id), TableId(table.family()), &pages)?;
    earlier.push((pages, table.page_count));
    Ok(())
}
