//! Making a local store of any commit that a remote retains.

use std::{path::Path, time::SystemTime};

use eeva_engine::{
    CheckReport, Restore, Version,
    remote::{PageKey, Replay},
};

use crate::{
    Error, Point, RequestKind, Result, S3Options, blocking,
    link::Link,
    log::time::time_of,
    visit::{self, Visit},
};

/// Fetched together.
const STEP_BYTES: usize = 64 << 20;

/// What a restore did.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Restored {
    /// The last commit in the new store.
    pub version: Version,
    /// When that was made, or at most when its map was.
    pub time: SystemTime,
    /// What the store holds. Its damaged pages are those that the remote has lost.
    pub contents: CheckReport,
    /// Bytes that came from the remote.
    pub transferred_bytes: u64,
}

/// Makes a new store, with a new id, in an empty or new directory. It only reads the remote.
///
/// `progress` gets the bytes of pages copied so far, and their total.
pub async fn restore(
    location: &str,
    s3: &S3Options,
    point: Point,
    directory: &Path,
    progress: impl FnMut(u64, u64),
) -> Result<Restored> {
    let (link, path) = (visit::connect(location, s3).await?, directory.to_owned());
    let begin = move |replay: &Replay, page_size| replay.restore(&path, page_size);
    let restored = restore_with(link, point, begin, progress).await;
    if restored.is_err() {
        let path = directory.to_owned();
        let _ = blocking(move || Restore::discard(path)).await;
    }
    restored
}

pub(crate) async fn restore_with(
    link: Link,
    point: Point,
    begin: impl FnOnce(&Replay, usize) -> eeva_engine::Result<(Restore, Vec<PageKey>)> + Send + 'static,
    mut progress: impl FnMut(u64, u64),
) -> Result<Restored> {
    let mut visit = Visit::begin(link, point).await?;
    let (replay, page_size) = (visit.replay.clone(), visit.pages.page_size);
    if let Some(loss) = visit.history.loss().filter(|_| !matches!(point, Point::Version(_))) {
        return Err(Error::Damaged(format!("{loss}; --at-version restores up to there")));
    }
    let (mut restore, keys) = blocking(move || begin(&replay, page_size)).await?;
    let (mut done, mut lost) = (0, Vec::new());
    for step in keys.chunks(STEP_BYTES / page_size) {
        let mut found = visit.read(step.to_vec()).await?.into_iter().peekable();
        let mut pages = Vec::with_capacity(step.len());
        for key in step {
            let page = found.next_if(|(slot, _)| *slot == key.slot()).map(|(_, page)| page);
            lost.extend(page.is_none().then_some(key.slot()));
            // A lost page stays one that fails its checksum, and does not pass for zeros.
            pages.push(page.unwrap_or_else(|| vec![0; page_size].into()));
        }
        let store = move || {
            pages.iter().try_for_each(|page| restore.store_page(page).map(drop)).map(|()| restore)
        };
        restore = blocking(store).await?;
        done += step.len();
        progress((done * page_size) as u64, (keys.len() * page_size) as u64);
    }
    let (replay, version) = (visit.replay.clone(), visit.replay.version());
    let finish =
        move || restore.finish().map(|()| replay.report(|slot| lost.binary_search(&slot).is_ok()));
    Ok(Restored {
        version,
        time: time_of(visit.unix_millis),
        contents: blocking(finish).await?,
        transferred_bytes: visit.link.traffic(RequestKind::Get).bytes,
    })
}
