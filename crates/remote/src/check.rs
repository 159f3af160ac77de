//! Verifying a remote.

use std::{collections::HashSet, sync::Arc};

use eeva_engine::{CheckReport, remote::PageKey};
use futures::{StreamExt, TryStreamExt, stream};
use roaring::RoaringTreemap;

use crate::{
    Error, Point, Result, S3Options, blocking,
    format::{Pack, Parts, names, pack::expand},
    link::Link,
    pages::read_whole,
    visit::{self, Visit},
};

const PACKS_IN_FLIGHT: usize = 4;
const TWINS_IN_FLIGHT: usize = 32;
const SALVAGED_AT_ONCE: usize = 4096;

/// Reads every object that the store needs, its retained history included, and verifies every page of
/// its latest state. It only reads, and works beside a running writer.
///
/// `progress` gets the bytes of packs read so far, and their total.
pub async fn check(
    location: &str,
    s3: &S3Options,
    progress: impl FnMut(u64, u64),
) -> Result<CheckReport> {
    check_with(visit::connect(location, s3).await?, progress).await
}

pub(crate) async fn check_with(link: Link, progress: impl FnMut(u64, u64)) -> Result<CheckReport> {
    match verify(link, progress).await {
        Err(Error::Damaged(problem) | Error::Store(eeva_engine::Error::DamagedStore(problem))) => {
            let mut report = CheckReport::default();
            report.problems.push(problem);
            Ok(report)
        }
        outcome => outcome,
    }
}

async fn verify(link: Link, progress: impl FnMut(u64, u64)) -> Result<CheckReport> {
    let mut visit = Visit::begin(link, Point::Latest).await?;
    let (replay, loss) = (visit.replay.clone(), visit.history.loss());
    let keys = Arc::new(blocking(move || replay.pages()).await);
    let logged_commits =
        visit.history.tail.batches().iter().map(|head| head.commits.len() as u64).sum();
    let mut bad: Vec<_> = visit.history.mended.iter().map(|number| names::log(*number)).collect();
    bad.extend(find_bad_twins(&visit).await?);
    let mut sound = verify_packs(&visit, &keys, &mut bad, progress).await?;

    // A pack with damage has good pages too, and one that is gone may have been merged.
    let unsure: Vec<_> = keys.iter().copied().filter(|key| !sound.contains(key.slot().0)).collect();
    for pages in unsure.chunks(SALVAGED_AT_ONCE) {
        sound.extend(visit.read(pages.to_vec()).await?.iter().map(|(slot, _)| slot.0));
    }
    if !bad.is_empty() {
        visit.catch_up().await?;
        let history = &visit.history;
        let tail = history.tail.batches().iter().map(|head| names::log(head.number));
        let needed: HashSet<_> =
            twins(&visit).chain(history.packs().map(Pack::name)).chain(tail).collect();
        bad.retain(|name| needed.contains(name));
        bad.sort_unstable();
        bad.dedup();
    }
    let replay = visit.replay.clone();
    let mut report = blocking(move || replay.report(|slot| !sound.contains(slot.0))).await;
    report.logged_commits = logged_commits;
    report.problems = loss.into_iter().chain(bad.iter().map(|name| describe(name))).collect();
    Ok(report)
}

fn describe(name: &str) -> String {
    match name.starts_with(names::MAPS) {
        true => format!(
            "{name} is missing or damaged; its twin, which ends in the other letter, can be copied over it"
        ),
        false => {
            format!("{name} is missing or damaged; put a good copy back, or write its pages again")
        }
    }
}

fn twins(visit: &Visit) -> impl Iterator<Item = String> {
    visit
        .history
        .root
        .all_parts()
        .flat_map(Parts::names)
        .chain(names::twins(visit.history.status.root))
}

async fn find_bad_twins(visit: &Visit) -> Result<Vec<String>> {
    let read =
        async |name: String| Ok(visit.link.read_twin(&name).await?.is_none().then_some(name));
    let reads = stream::iter(twins(visit)).map(read).buffer_unordered(TWINS_IN_FLIGHT);
    reads.try_filter_map(async |bad| Ok(bad)).try_collect().await
}

/// Returns the slots of those `keys` that whole packs have. The names of the other packs go to `bad`.
async fn verify_packs(
    visit: &Visit,
    keys: &Arc<Vec<PageKey>>,
    bad: &mut Vec<String>,
    mut progress: impl FnMut(u64, u64),
) -> Result<RoaringTreemap> {
    let (page_size, total) =
        (visit.pages.page_size, visit.history.packs().map(|pack| pack.bytes).sum());
    // The newest first, since those are the first that a writer replaces.
    let packs = Vec::from_iter(visit.history.packs().cloned()).into_iter().rev();
    let read = async |pack: Pack| read_whole(&visit.link, &pack).await.map(|whole| (pack, whole));
    let mut reads = stream::iter(packs).map(read).buffer_unordered(PACKS_IN_FLIGHT);
    let (mut sound, mut done) = (RoaringTreemap::new(), 0);
    while let Some((pack, whole)) = reads.try_next().await? {
        done += pack.bytes;
        progress(done, total);
        let (Some((frames, body)), keys) = (whole, keys.clone()) else {
            bad.push(pack.name());
            continue;
        };
        let verify = move || {
            let good = frames.iter().filter(|(slot, place)| {
                let found = keys.binary_search_by_key(slot, |key| key.slot().0);
                found.is_ok_and(|index| {
                    expand(keys[index], &body[place.clone()], page_size).is_some()
                })
            });
            Vec::from_iter(good.map(|(slot, _)| slot))
        };
        sound.extend(blocking(verify).await);
    }
    Ok(sound)
}
