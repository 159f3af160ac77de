//! Verifying a remote.

use std::{collections::HashSet, ops::Range, sync::Arc};

use eeva_engine::{CheckReport, remote::PageKey};
use futures::{StreamExt, TryStreamExt, stream};
use roaring::RoaringTreemap;

use crate::{
    Error, Point, Result, S3Options, blocking,
    format::{Pack, Parts, expand, names},
    log::History,
    object_client::ObjectClient,
    pages::read_whole,
    reader::{self, RemoteReader},
};

const PACKS_IN_FLIGHT: usize = 4;
const COPIES_IN_FLIGHT: usize = 32;
const SALVAGED_AT_ONCE: usize = 4096;

/// Reads every object that the store needs, including its retained history, and verifies every page
/// of the latest state. Writes nothing, and works beside a running writer.
///
/// `progress` gets the bytes of packs read so far, and their total.
pub async fn check(
    location: &str,
    s3: &S3Options,
    progress: impl FnMut(u64, u64),
) -> Result<CheckReport> {
    check_with(reader::connect(location, s3).await?, progress).await
}

pub(crate) async fn check_with(
    client: ObjectClient,
    progress: impl FnMut(u64, u64),
) -> Result<CheckReport> {
    match verify(client, progress).await {
        Err(Error::Damaged(problem) | Error::Store(eeva_engine::Error::DamagedStore(problem))) => {
            let mut report = CheckReport::default();
            report.problems.push(problem);
            Ok(report)
        }
        outcome => outcome,
    }
}

async fn verify(client: ObjectClient, progress: impl FnMut(u64, u64)) -> Result<CheckReport> {
    let mut reader = RemoteReader::begin(client, Point::Latest).await?;
    let replay = reader.replay.clone();
    let loss = reader.history.loss();
    let keys = Arc::new(blocking(move || replay.pages()).await);
    let History { tail, repaired, .. } = &reader.history;
    let logged_commits = tail.batches().iter().map(|head| head.commits.len() as u64).sum();
    let mut bad: Vec<_> = repaired.iter().copied().map(names::log).collect();
    bad.extend(find_bad_copies(&reader).await?);
    let mut sound = verify_packs(&reader, &keys, &mut bad, progress).await?;

    // A damaged pack has good pages too, and a missing pack may have been compacted.
    let unsure: Vec<_> = keys.iter().copied().filter(|key| !sound.contains(key.slot().0)).collect();
    for pages in unsure.chunks(SALVAGED_AT_ONCE) {
        sound.extend(reader.read(pages.to_vec()).await?.iter().map(|(slot, _)| slot.0));
    }
    if !bad.is_empty() {
        reader.catch_up().await?;
        let history = &reader.history;
        let tail = history.tail.batches().iter().map(|head| names::log(head.number));
        let needed: HashSet<_> =
            copies(&reader).chain(history.packs().map(Pack::name)).chain(tail).collect();
        bad.retain(|name| needed.contains(name));
        bad.sort_unstable();
        bad.dedup();
    }
    let replay = reader.replay.clone();
    let mut report = blocking(move || replay.report(|slot| !sound.contains(slot.0))).await;
    report.logged_commits = logged_commits;
    report.problems = loss.into_iter().chain(bad.iter().map(|name| describe(name))).collect();
    Ok(report)
}

fn describe(name: &str) -> String {
    let advice = if name.starts_with(names::MAPS) {
        "its second copy, which ends in the other letter, can be copied over it"
    } else {
        "put a good copy back, or write its pages again"
    };
    format!("{name} is missing or damaged; {advice}")
}

fn copies(reader: &RemoteReader) -> impl Iterator<Item = String> {
    let History { manifest, status, .. } = &reader.history;
    manifest.all_parts().flat_map(Parts::names).chain(names::copies(status.manifest))
}

async fn find_bad_copies(reader: &RemoteReader) -> Result<Vec<String>> {
    let read =
        async |name: String| Ok(reader.client.read_copy(&name).await?.is_none().then_some(name));
    let reads = stream::iter(copies(reader)).map(read).buffer_unordered(COPIES_IN_FLIGHT);
    reads.try_filter_map(async |bad| Ok(bad)).try_collect().await
}

/// Returns the slots of the sound `keys` in intact packs, and adds the other packs to `bad`.
async fn verify_packs(
    reader: &RemoteReader,
    keys: &Arc<Vec<PageKey>>,
    bad: &mut Vec<String>,
    mut progress: impl FnMut(u64, u64),
) -> Result<RoaringTreemap> {
    let page_size = reader.pages.page_size;
    let total = reader.history.packs().map(|pack| pack.bytes).sum();
    // Newest first, since compaction replaces the newest packs soonest.
    let packs = Vec::from_iter(reader.history.packs().cloned()).into_iter().rev();
    let read = async |pack: Pack| Ok::<_, Error>((read_whole(&reader.client, &pack).await?, pack));
    let mut reads = stream::iter(packs).map(read).buffer_unordered(PACKS_IN_FLIGHT);
    let mut sound = RoaringTreemap::new();
    let mut done = 0;
    while let Some((whole, pack)) = reads.try_next().await? {
        done += pack.bytes;
        progress(done, total);
        let Some((frames, body)) = whole else {
            bad.push(pack.name());
            continue;
        };
        let keys = keys.clone();
        let verify = move |(slot, range): (u64, Range<usize>)| {
            let index = keys.binary_search_by_key(&slot, |key| key.slot().0).ok()?;
            expand(keys[index], &body[range], page_size).map(|_| slot)
        };
        sound.extend(blocking(move || Vec::from_iter(frames.iter().filter_map(verify))).await);
    }
    Ok(sound)
}
