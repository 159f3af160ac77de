//! Restoring any commit that a remote retains to a new local store.

use std::{path::Path, time::SystemTime};

use eeva_engine::{
    CheckReport, Restore, Version,
    remote::{PageKey, Replay},
};

use crate::{
    Error, Point, RequestKind, Result, S3Options, blocking,
    clock::time_of,
    object_client::ObjectClient,
    reader::{self, RemoteReader},
};

const STEP_BYTES: usize = 64 << 20;

/// What a restore did.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Restored {
    /// The last commit in the new store.
    pub version: Version,
    /// The time of that commit, or at the latest of its map.
    pub time: SystemTime,
    /// What the store holds. Its damaged pages are those that the remote has lost.
    pub contents: CheckReport,
    /// Bytes that came from the remote.
    pub transferred_bytes: u64,
}

/// Creates a local store, with a new id, in an empty or new directory. Only reads the remote.
///
/// `progress` gets the bytes of pages copied so far, and their total.
pub async fn restore(
    location: &str,
    s3: &S3Options,
    point: Point,
    directory: &Path,
    progress: impl FnMut(u64, u64),
) -> Result<Restored> {
    let client = reader::connect(location, s3).await?;
    let path = directory.to_owned();
    let begin = move |replay: &Replay, page_size| replay.restore(&path, page_size);
    let restored = restore_with(client, point, begin, progress).await;
    if restored.is_err() {
        let path = directory.to_owned();
        let _ = blocking(move || Restore::discard(path)).await;
    }
    restored
}

pub(crate) async fn restore_with(
    client: ObjectClient,
    point: Point,
    begin: impl FnOnce(&Replay, usize) -> eeva_engine::Result<(Restore, Vec<PageKey>)> + Send + 'static,
    mut progress: impl FnMut(u64, u64),
) -> Result<Restored> {
    let mut reader = RemoteReader::begin(client, point).await?;
    let replay = reader.replay.clone();
    let page_size = reader.pages.page_size;
    if !matches!(point, Point::Version(_))
        && let Some(loss) = reader.history.loss()
    {
        return Err(Error::Damaged(format!("{loss}; --at-version restores up to there")));
    }
    let (mut restore, keys) = blocking(move || begin(&replay, page_size)).await?;
    let mut done = 0;
    let mut lost = Vec::new();
    for step in keys.chunks(STEP_BYTES / page_size) {
        let mut found = reader.read(step.to_vec()).await?.into_iter().peekable();
        let mut pages = Vec::with_capacity(step.len());
        for key in step {
            let page = found.next_if(|(slot, _)| *slot == key.slot()).map(|(_, page)| page);
            if page.is_none() {
                lost.push(key.slot());
            }
            // A lost page keeps its checksum, so it reads as damaged and not as zeros.
            pages.push(page.unwrap_or_else(|| vec![0; page_size].into()));
        }
        let store = move || {
            pages.iter().try_for_each(|page| restore.store_page(page).map(drop)).map(|()| restore)
        };
        restore = blocking(store).await?;
        done += step.len();
        progress((done * page_size) as u64, (keys.len() * page_size) as u64);
    }
    let replay = reader.replay.clone();
    let version = replay.version();
    let finish =
        move || restore.finish().map(|()| replay.report(|slot| lost.binary_search(&slot).is_ok()));
    Ok(Restored {
        version,
        time: time_of(reader.unix_millis),
        contents: blocking(finish).await?,
        transferred_bytes: reader.client.traffic(RequestKind::Get).bytes,
    })
}
