//! Reading the history: the last manifest, the batches after it, and the state at any commit.

use std::{collections::BTreeMap, sync::Arc, time::SystemTime};

use eeva_engine::{Version, remote::Replay};
use eeva_objects::Listed;
use futures::{StreamExt, TryStreamExt, future::try_join, stream};

use super::{listing::Listing, object, tail::Tail};
use crate::{
    Error, Result, blocking,
    clock::format_time,
    error::refused,
    format::{Bounds, Commit, Commits, Head, Id, Manifest, Map, Pack, Status, names},
    object_client::{ObjectClient, decode},
    pages::PackDirectory,
};

/// How often a reader restarts because the writer has compacted what it was reading.
pub(crate) const MAX_ATTEMPTS: usize = 20;
const HEADS_IN_FLIGHT: usize = 128;
/// The last batch is seldom further from the log's end.
const HEADS_SEARCHED_AT_ONCE: usize = 4;

/// Picks a commit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Point {
    /// The latest commit.
    #[default]
    Latest,
    /// The last commit whose version is at most this.
    Version(Version),
    /// The last commit made by this time. A time in the future is refused, and so is a time that a
    /// wrong clock has made ambiguous.
    Time(SystemTime),
}

#[derive(Clone, Default)]
pub(crate) struct History {
    pub(crate) manifest: Manifest,
    pub(crate) tail: Tail,
    /// The status of the last batch, with the last manifest.
    pub(crate) status: Status,
    /// Log objects after the last batch that may have held commits, and can't be used.
    pub(crate) lost: Vec<u64>,
    /// Batches that are known only from the copies in their successors.
    pub(crate) repaired: Vec<u64>,
    pub(crate) bounds: Bounds,
}

/// Heads by log number. `None` for an object that is missing or damaged.
type Heads = BTreeMap<u64, Option<Head>>;

async fn read_heads(
    client: &ObjectClient,
    numbers: impl Iterator<Item = u64>,
    known: &Tail,
) -> Result<Heads> {
    let read = |number| async move {
        match known.find(number) {
            Some(head) => Ok((number, Some(head.clone()))),
            None => Ok((number, object::read_head(client, number).await?.map(|(head, _)| head))),
        }
    };
    let reads = stream::iter(Vec::from_iter(numbers)).map(read);
    reads.buffer_unordered(HEADS_IN_FLIGHT).try_collect().await
}

/// Reads backwards from the end of the listing to the last batch. `None` if there is no batch yet.
async fn find_last_status(
    client: &ObjectClient,
    Listing { numbers, bounds }: &Listing,
    heads: &mut Heads,
    known: &Tail,
) -> Result<Option<Status>> {
    for numbers in numbers.rchunks(HEADS_SEARCHED_AT_ONCE) {
        heads.append(&mut read_heads(client, numbers.iter().copied(), known).await?);
        if let Some(status) = heads.values().rev().flatten().find_map(|head| head.status) {
            return Ok(Some(status));
        }
    }
    let base = client.base();
    let claims = heads.values().flatten().count() as u64;
    let has_only_claims =
        bounds.last_number == base && *numbers.last().unwrap_or(&base) == base + claims;
    let is_ours = |pack: &Listed| names::id_of(&pack.name).is_some_and(|id| client.owns(id.serial));
    if has_only_claims && !client.list(names::PACKS).await?.iter().any(is_ours) {
        return Ok(None);
    }
    Err(Error::Damaged(format!("nothing in {}/ says what the store holds", names::LOG)))
}

/// The status of the last batch, which a running writer may outdate at once.
pub(crate) async fn last_status(client: &ObjectClient) -> Result<Option<Status>> {
    let mut listing = Listing::read(client).await?;
    loop {
        let mut heads = Heads::new();
        let found = find_last_status(client, &listing, &mut heads, &Tail::default()).await;
        let is_batch = |head: &Option<Head>| head.as_ref().is_some_and(Head::is_batch);
        let has_gap = heads.values().rev().take_while(|head| !is_batch(head)).any(Option::is_none);
        if !(has_gap || matches!(found, Err(Error::Damaged(_)))) {
            return found;
        }
        // The writer may just have deleted the batches that were listed, and left an older one.
        let before = std::mem::replace(&mut listing, Listing::read(client).await?);
        if listing.numbers == before.numbers {
            return found;
        }
    }
}

/// Runs `work` on the history. Apparent damage may be the writer's garbage collection, so it is
/// retried until the log's listing stays the same.
pub(crate) async fn with_history<T, Work: Future<Output = Result<T>>>(
    client: &ObjectClient,
    work: impl Fn(History) -> Work,
) -> Result<T> {
    let mut listing = Listing::read(client).await?;
    let mut attempts = 1;
    loop {
        let mut is_suspect = false;
        let outcome = match History::read(client, &listing).await {
            Ok(Some(history)) => {
                is_suspect = !(history.lost.is_empty() && history.repaired.is_empty());
                work(history).await
            }
            Ok(None) => Err(History::not_begun()),
            Err(error) => Err(error),
        };
        if !(is_suspect || matches!(outcome, Err(Error::Damaged(_)))) || attempts == MAX_ATTEMPTS {
            return outcome;
        }
        let before = std::mem::replace(&mut listing, Listing::read(client).await?);
        if listing.numbers == before.numbers {
            return outcome;
        }
        attempts += 1;
    }
}

impl History {
    /// `None` if no writer has got beyond its claim.
    pub(crate) async fn read(client: &ObjectClient, listing: &Listing) -> Result<Option<Self>> {
        Self::read_knowing(client, listing, &Tail::default()).await
    }

    /// Like [`read`](Self::read), but takes the heads in `known` from memory.
    pub(crate) async fn read_knowing(
        client: &ObjectClient,
        listing: &Listing,
        known: &Tail,
    ) -> Result<Option<Self>> {
        let mut heads = Heads::new();
        let bounds = listing.bounds;
        let Some(newest) = find_last_status(client, listing, &mut heads, known).await? else {
            return Ok(None);
        };
        let unread = listing.numbers.iter().copied().filter(|&n| n > newest.compacted_through);
        let unread = read_heads(client, unread.filter(|n| !heads.contains_key(n)), known);
        let manifest = client.read_message::<Manifest>(newest.manifest);
        let (manifest, mut more) = try_join(manifest, unread).await?;
        let compacted_through = manifest.compacted_through;
        heads.append(&mut more);
        heads.retain(|number, _| *number > compacted_through);
        let repaired = repair(client, &mut heads, compacted_through).await?;

        let claims = heads.values().flatten().filter(|head| !head.is_batch());
        let claims: Vec<_> = claims.map(|head| head.number).collect();
        // A batch that was written twice counts where it was written last.
        let batches = heads.into_values().flatten().filter(Head::is_batch);
        let mut successors: BTreeMap<_, _> = batches.map(|head| (head.previous, head)).collect();
        let mut tail = Tail::default();
        let mut last = compacted_through;
        let mut status = None;
        while let Some(head) = successors.remove(&last).filter(|head| head.number > last) {
            last = head.number;
            status = head.status;
            tail.push(Arc::new(head));
        }
        let (Some(status), Some(_)) = (status, manifest.maps.first()) else {
            let name = names::log(last + 1);
            return Err(Error::Damaged(format!("{name} and its copy can't be read")));
        };
        // If the bounds' last commit is here, any objects missing within the bounds held no commit.
        let has_all_recorded = status.version >= bounds.last_version;
        let first_unknown = 1 + if has_all_recorded { last.max(bounds.last_number) } else { last };
        let unknown = first_unknown..listing.next_number();
        let lost = unknown.filter(|n| claims.binary_search(n).is_err()).take(1 << 16).collect();
        let status = Status { manifest: newest.manifest, compacted_through, ..status };
        Ok(Some(Self { manifest, tail, status, lost, repaired, bounds }))
    }

    pub(crate) fn packs(&self) -> impl Iterator<Item = &Pack> {
        self.manifest.packs.iter().chain(self.tail.packs())
    }

    pub(crate) fn pack_directory(&self) -> PackDirectory {
        let mut directory = PackDirectory::default();
        directory.add(self.packs());
        directory
    }

    /// The error for when [`read`](Self::read) finds no history.
    pub(crate) fn not_begun() -> Error {
        Error::Refused("its first server has not finished starting".into())
    }

    /// The epoch of the last batch, or 0.
    pub(crate) fn last_epoch(&self) -> u64 {
        self.tail.batches().iter().map(|head| head.epoch).max().unwrap_or(0)
    }

    /// Fails while a local store is moving to the remote, since only its directory has all the pages.
    pub(crate) fn require_not_moving(&self) -> Result<()> {
        let reason = "a local store is moving there, and has not arrived yet";
        if self.manifest.moving().is_some() { refused(reason) } else { Ok(()) }
    }

    /// Whether the remote has every commit that the last writer acknowledged.
    pub(crate) fn has_all_acknowledged(&self) -> bool {
        self.status.is_closed || !self.status.is_lagging
    }

    pub(crate) fn loss(&self) -> Option<String> {
        let name = names::log(*self.lost.first()?);
        let last = self.status.version;
        Some(format!("{name} is missing or damaged, so any commits after version {last} are lost"))
    }

    /// The last version that the history has from a writer run.
    pub(crate) fn end_of_run(&self, writer_run: u64) -> Option<u64> {
        let mut statuses = self.tail.batches().iter().rev().map(|head| head.status());
        if let Some(status) = statuses.find(|status| status.writer_run == writer_run) {
            return Some(status.version);
        }
        Some(self.manifest.runs.iter().find(|run| run.id == writer_run)?.last_version)
    }

    /// Like [`end_of_run`](Self::end_of_run), but fails if the run ends before `version`.
    pub(crate) fn require_run(&self, writer_run: u64, version: Version) -> Result<u64> {
        match self.end_of_run(writer_run) {
            Some(end) if end >= version.0 => Ok(end),
            _ => refused(format!(
                "it lacks version {version}, which this directory saw there, so it is an old copy or has \
                 lost objects; put those back, or start on an empty directory to go on without them"
            )),
        }
    }

    /// The error for a point before the horizon.
    pub(super) fn begins_later(&self, now_millis: u64) -> Error {
        let Map { version, unix_millis, .. } = self.manifest.maps[0];
        begins_at(version, unix_millis, now_millis)
    }

    /// The state at a commit, with up to `keys` idempotency keys, and that commit's time.
    pub(crate) async fn replay(
        &self,
        client: &ObjectClient,
        point: Point,
        keys: usize,
    ) -> Result<(Replay, u64)> {
        debug_assert!(keys == 0 || point == Point::Latest);
        self.replay_with(client, point, keys > 0, |version| Replay::new(version, keys)).await
    }

    /// [`replay`](Self::replay), into what `begin` makes for the version of the stored map.
    pub(crate) async fn replay_with(
        &self,
        client: &ObjectClient,
        point: Point,
        needs_keys: bool,
        begin: impl FnOnce(Version) -> Replay,
    ) -> Result<(Replay, u64)> {
        let latest = self.status.version;
        let last_version = match point {
            Point::Latest => u64::MAX,
            Point::Version(version) if version.0 > latest => {
                return refused(format!("its last commit is version {latest}, not {version}"));
            }
            Point::Version(version) => version.0,
            Point::Time(time) => self.version_at(client, time).await?,
        };
        let Manifest { maps, keys: stored_keys, keys_forgotten_through, .. } = &self.manifest;
        let Some(map) = maps.iter().take_while(|map| map.version <= last_version).last() else {
            return Err(self.begins_later(u64::MAX));
        };
        let key_ids = if needs_keys { &stored_keys.ids[..] } else { &[] };
        let changes = self.manifest.change_ids_after(map.version);
        let ids: Vec<Id> = map.parts.ids.iter().chain(key_ids).chain(changes).copied().collect();
        let mut parts = client.read_parts(ids);

        let replay = begin(Version(map.version));
        let mut replayer =
            Replayer { replay, last_version, unix_millis: map.unix_millis, has_ended: false };
        for _ in 0..map.parts.ids.len() + key_ids.len() {
            let part = parts.try_next().await?.unwrap_or_default();
            replayer = blocking(move || replayer.replay.add_part(&part).map(|()| replayer)).await?;
        }
        while !replayer.has_ended
            && let Some(part) = parts.try_next().await?
        {
            replayer = blocking(move || replayer.play(&decode::<Commits>(part)?.commits)).await?;
        }
        let tail = self.tail.batches().to_vec();
        let play =
            move || tail.iter().map(|head| &*head.commits).try_fold(replayer, Replayer::play);
        let mut replayer = blocking(play).await?;
        let forgotten = self.status.keys_forgotten_through.max(*keys_forgotten_through);
        replayer.replay.forget_keys_through(Version(forgotten));
        Ok((replayer.replay, replayer.unix_millis))
    }
}

/// The error for a point before the horizon, which has this version and time.
pub(crate) fn begins_at(version: u64, unix_millis: u64, now_millis: u64) -> Error {
    let cause = if unix_millis > now_millis {
        "a clock is or was wrong, so choose with --at-version"
    } else {
        "--retain sets how much a server keeps"
    };
    let time = format_time(unix_millis);
    Error::Refused(format!("its history begins with version {version}, at {time}; {cause}"))
}

/// Recovers missing heads after `start` from the copies in their successors. Returns their numbers.
async fn repair(client: &ObjectClient, heads: &mut Heads, start: u64) -> Result<Vec<u64>> {
    let is_known =
        |n| n <= start || heads.get(&n).and_then(Option::as_ref).is_some_and(Head::is_batch);
    let successors: Vec<_> =
        heads.values().flatten().filter(|head| !is_known(head.previous)).cloned().collect();
    let mut repaired = Vec::new();
    for successor in successors {
        if let Some(copy) = object::read_previous(client, &successor).await? {
            repaired.push(copy.number);
            heads.insert(copy.number, Some(copy));
        }
    }
    Ok(repaired)
}

struct Replayer {
    replay: Replay,
    last_version: u64,
    unix_millis: u64,
    has_ended: bool,
}

impl Replayer {
    fn play(mut self, commits: &[Commit]) -> Result<Self> {
        for Commit { version, unix_millis, changes, .. } in commits {
            self.has_ended |= *version > self.last_version;
            if self.has_ended {
                break;
            }
            self.replay.apply(Version(*version), changes)?;
            self.unix_millis = *unix_millis;
        }
        Ok(self)
    }
}
