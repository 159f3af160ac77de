//! Making a new store from a backup.

use std::{collections::BTreeMap, path::Path};

use eeva_engine::{PageNo, Restore, TableId, Version};
use futures::{StreamExt, TryStreamExt, stream};

use crate::{
    CHUNKS_IN_FLIGHT, Error, Place, Progress, Result, Summary, blocking,
    manifest::{Manifest, Run},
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
    let (manifest, mut store) =
        blocking(move || begin(&manifest, &data_dir).map(|store| (manifest, store))).await?;

    let mut runs_by_chunk = BTreeMap::<u32, Vec<_>>::new();
    for table in &manifest.tables {
        for run in &table.runs {
            runs_by_chunk.entry(run.chunk).or_default().push((TableId(table.id), *run));
        }
    }
    let (chunks, stock) = (&manifest.chunks, &stock);
    let fetches = stream::iter(runs_by_chunk).map(|(index, runs)| async move {
        let chunk = &chunks[index as usize];
        Ok::<_, Error>((stock.read(place, chunk).await?, chunk.bytes, runs))
    });
    let mut fetches = fetches.buffered(CHUNKS_IN_FLIGHT);
    let mut done = Progress { done_bytes: 0, total_bytes: pages.saturating_mul(page_size as u64) };
    let mut transferred_bytes = 0u64;
    while let Some((data, bytes, runs)) = fetches.try_next().await? {
        let pages: u64 = runs.iter().map(|(_, run)| u64::from(run.pages)).sum();
        store =
            blocking(move || add_runs(&mut store, &runs, &data, page_size).map(|()| store)).await?;
        transferred_bytes = transferred_bytes.saturating_add(bytes);
        done.done_bytes += pages * page_size as u64;
        progress(done);
    }
    blocking(|| store.finish()).await?;
    Ok(Summary {
        version: manifest.version,
        time: manifest.time_taken(&name),
        tables: manifest.tables.len() as u64,
        pages,
        copied_pages: pages,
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

fn begin(manifest: &Manifest, data_dir: &Path) -> Result<Restore> {
    let mut store = Restore::begin(data_dir, manifest.page_size, Version(manifest.version))?;
    for table in &manifest.tables {
        store.add_table(
            TableId(table.id),
            &table.name,
            table.page_count,
            Version(table.version),
        )?;
    }
    Ok(store)
}

fn add_runs(
    store: &mut Restore,
    runs: &[(TableId, Run)],
    chunk: &[u8],
    page_size: usize,
) -> Result<()> {
    for &(table, run) in runs {
        let data = chunk
            .get(run.offset as usize * page_size..run.end_offset() * page_size)
            .ok_or_else(|| Error::Damaged("a run is outside its chunk".into()))?;
        for (index, page) in (0..).zip(data.chunks(page_size)) {
            store.add_page(
                table,
                PageNo(run.first_page.saturating_add(index)),
                Version(run.version),
                page,
            )?;
        }
    }
    Ok(())
}
