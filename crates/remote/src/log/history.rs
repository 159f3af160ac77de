//! Reading what the remote says: the last root, the batches after it, and the state at any commit.

use std::{collections::BTreeMap, sync::Arc, time::SystemTime};

use eeva_engine::{Version, remote::Replay};
use eeva_objects::Listed;
use futures::{StreamExt, TryStreamExt, future::try_join, stream};

use super::{listing::Listing, object, tail::Tail, time::format_time};
use crate::{
    Error, Result, blocking,
    error::refused,
    format::{Bounds, Commit, Commits, Head, Id, Map, Pack, Root, Status, names},
    link::{Link, decode},
};

/// How often a reader starts again because the writer has overtaken it.
pub(crate) const MAX_ATTEMPTS: usize = 20;
const HEADS_IN_FLIGHT: usize = 128;
/// The last batch is seldom further from the log's end.
const HEADS_SEARCHED_AT_ONCE: usize = 4;

/// Picks a commit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Point {
    /// The last.
    #[default]
    Latest,
    /// The last whose version is at most this.
    Version(Version),
    /// The last that was made by this time. One in the future is refused, and so is one that a wrong
    /// clock has made ambiguous.
    Time(SystemTime),
}

#[derive(Clone)]
pub(crate) struct History {
    pub(crate) root: Root,
    pub(crate) tail: Tail,
    /// That of the last batch, with the last root.
    pub(crate) status: Status,
    /// Objects after that batch which may have held commits, and can't be used.
    pub(crate) lost: Vec<u64>,
    /// Batches that are known only from the copies in their successors.
    pub(crate) mended: Vec<u64>,
    pub(crate) bounds: Bounds,
}

/// Heads by their numbers. `None` is one that is missing or damaged.
type Heads = BTreeMap<u64, Option<Head>>;

async fn read_heads(
    link: &Link,
    numbers: impl Iterator<Item = u64>,
    known: &Tail,
) -> Result<Heads> {
    let read = |number| async move {
        match known.find(number) {
            Some(head) => Ok((number, Some(head.clone()))),
            None => Ok((number, object::read_head(link, number).await?.map(|(head, _)| head))),
        }
    };
    stream::iter(Vec::from_iter(numbers))
        .map(read)
        .buffer_unordered(HEADS_IN_FLIGHT)
        .try_collect()
        .await
}

/// Reads back from the end of the listing until it meets a batch. `None` if there has never been one.
async fn find_last_status(
    link: &Link,
    Listing { numbers, bounds }: &Listing,
    heads: &mut Heads,
    known: &Tail,
) -> Result<Option<Status>> {
    for numbers in numbers.rchunks(HEADS_SEARCHED_AT_ONCE) {
        heads.append(&mut read_heads(link, numbers.iter().copied(), known).await?);
        if let Some(status) = heads.values().rev().flatten().find_map(|head| head.status) {
            return Ok(Some(status));
        }
    }
    let (base, claims) = (link.base(), heads.values().flatten().count() as u64);
    let has_only_claims =
        bounds.last_number == base && *numbers.last().unwrap_or(&base) == base + claims;
    let is_ours = |pack: &Listed| names::id_of(&pack.name).is_some_and(|id| link.owns(id.serial));
    match has_only_claims && !link.list(names::PACKS).await?.iter().any(is_ours) {
        true => Ok(None),
        false => {
            Err(Error::Damaged(format!("nothing in {}/ says what the store holds", names::LOG)))
        }
    }
}

/// A quick look, which a running writer may outdate at once.
pub(crate) async fn last_status(link: &Link) -> Result<Option<Status>> {
    let mut listing = Listing::read(link).await?;
    loop {
        let mut heads = Heads::new();
        let found = find_last_status(link, &listing, &mut heads, &Tail::default()).await;
        let is_batch = |head: &Option<Head>| head.as_ref().is_some_and(|it| it.status.is_some());
        let has_gap = heads.values().rev().take_while(|head| !is_batch(head)).any(Option::is_none);
        if !(has_gap || matches!(found, Err(Error::Damaged(_)))) {
            return found;
        }
        // The writer may just have deleted the batches that were listed, and left an older one.
        if std::mem::replace(&mut listing, Listing::read(link).await?).numbers == listing.numbers {
            return found;
        }
    }
}

/// What looks like damage may be the writer's pruning, so it counts only if the log has stood still.
pub(crate) async fn with_history<T>(
    link: &Link,
    work: impl AsyncFn(History) -> Result<T>,
) -> Result<T> {
    let (mut listing, mut attempts) = (Listing::read(link).await?, 1);
    loop {
        let mut is_suspect = false;
        let outcome = match History::read(link, &listing).await {
            Ok(Some(history)) => {
                is_suspect = !(history.lost.is_empty() && history.mended.is_empty());
                work(history).await
            }
            Ok(None) => Err(History::not_begun()),
            Err(error) => Err(error),
        };
        if !(is_suspect || matches!(outcome, Err(Error::Damaged(_)))) || attempts == MAX_ATTEMPTS {
            return outcome;
        }
        let before = std::mem::replace(&mut listing, Listing::read(link).await?);
        if listing.numbers == before.numbers {
            return outcome;
        }
        attempts += 1;
    }
}

impl History {
    /// `None` if no writer has got beyond its claim.
    pub(crate) async fn read(link: &Link, listing: &Listing) -> Result<Option<Self>> {
        Self::read_knowing(link, listing, &Tail::default()).await
    }

    /// The same, without asking again for batches that have just been read.
    pub(crate) async fn read_knowing(
        link: &Link,
        listing: &Listing,
        known: &Tail,
    ) -> Result<Option<Self>> {
        let (mut heads, numbers, bounds) = (Heads::new(), &listing.numbers, listing.bounds);
        let Some(newest) = find_last_status(link, listing, &mut heads, known).await? else {
            return Ok(None);
        };
        let unread =
            numbers.iter().copied().filter(|it| *it > newest.folded && !heads.contains_key(it));
        let (root, mut more) =
            try_join(link.read_message::<Root>(newest.root), read_heads(link, unread, known))
                .await?;
        heads.append(&mut more);
        heads.retain(|number, _| *number > root.folded);
        let mended = mend(link, &mut heads, root.folded).await?;

        let is_claim = |head: &Head| head.status.is_none();
        let claims: Vec<_> =
            heads.values().flatten().filter(|it| is_claim(it)).map(|it| it.number).collect();
        // A batch that was written twice counts where it was written last.
        let batches = heads.into_values().flatten().filter(|head| !is_claim(head));
        let mut successors: BTreeMap<_, _> = batches.map(|head| (head.previous, head)).collect();
        let (mut tail, mut last, mut status) = (Tail::default(), root.folded, None);
        while let Some(head) = successors.remove(&last).filter(|head| head.number > last) {
            (last, status) = (head.number, head.status);
            tail.push(Arc::new(head));
        }
        let (Some(status), Some(_)) = (status, root.maps.first()) else {
            return Err(Error::Damaged(format!(
                "{} and its copy can't be read",
                names::log(last + 1)
            )));
        };
        // If the last commit within the bounds is here, the objects missing within them held none.
        let has_all_recorded = status.version >= bounds.last_version;
        let first_unknown = 1 + if has_all_recorded { last.max(bounds.last_number) } else { last };
        let unknown = first_unknown..listing.next_number();
        let lost = unknown.filter(|it| claims.binary_search(it).is_err()).take(1 << 16).collect();
        let status = Status { root: newest.root, folded: root.folded, ..status };
        Ok(Some(Self { root, tail, status, lost, mended, bounds }))
    }

    pub(crate) fn packs(&self) -> impl Iterator<Item = &Pack> {
        self.root.packs.iter().chain(self.tail.batches().iter().flat_map(|head| head.packs()))
    }

    /// Why there is none, if [`read`](Self::read) finds none.
    pub(crate) fn not_begun() -> Error {
        Error::Refused("its first server has not finished starting".into())
    }

    /// That of the last batch, or 0.
    pub(crate) fn last_epoch(&self) -> u64 {
        self.tail.batches().iter().map(|head| head.epoch).max().unwrap_or(0)
    }

    /// Until a move has ended, only the directory that it began in has all the pages.
    pub(crate) fn require_arrived(&self) -> Result<()> {
        match self.root.moving() {
            Some(_) => refused("a local store is moving there, and has not arrived yet"),
            None => Ok(()),
        }
    }

    /// Whether the remote has all that the last writer acknowledged.
    pub(crate) fn has_all_acknowledged(&self) -> bool {
        self.status.is_closed || !self.status.is_lagging
    }

    /// Says in words what [`lost`](Self::lost) means, if it is not empty.
    pub(crate) fn loss(&self) -> Option<String> {
        let (name, version) = (names::log(*self.lost.first()?), self.status.version);
        Some(format!(
            "{name} is missing or damaged, so any commits after version {version} are lost"
        ))
    }

    /// The last version that the history has from one run of a writer.
    pub(crate) fn end_of_term(&self, term: u64) -> Option<u64> {
        let in_tail =
            self.tail.batches().iter().rev().map(|head| head.status()).find(|it| it.term == term);
        let folded = || self.root.terms.iter().find(|it| it.term == term).map(|it| it.last_version);
        in_tail.map(|status| status.version).or_else(folded)
    }

    /// The same, given that a directory has seen `version` from that writer.
    pub(crate) fn require_term(&self, term: u64, version: Version) -> Result<u64> {
        match self.end_of_term(term) {
            Some(end) if end >= version.0 => Ok(end),
            _ => refused(format!(
                "it lacks version {version}, which this directory saw there, so it is an old copy or has \
                 lost objects; put those back, or start on an empty directory to go on without them"
            )),
        }
    }

    /// Why a point before the horizon is refused.
    pub(super) fn begins_later(&self, now_millis: u64) -> Error {
        let Map { version, unix_millis, .. } = self.root.maps[0];
        let cause = match unix_millis > now_millis {
            true => "a clock is or was wrong, so choose with --at-version",
            false => "--retain sets how much a server keeps",
        };
        let time = format_time(unix_millis);
        Error::Refused(format!("its history begins with version {version}, at {time}; {cause}"))
    }

    /// The state at a commit, and that commit's time. `keys` must be 0 for any but the latest.
    pub(crate) async fn replay(
        &self,
        link: &Link,
        point: Point,
        keys: usize,
    ) -> Result<(Replay, u64)> {
        let latest = self.status.version;
        let last_version = match point {
            Point::Latest => u64::MAX,
            Point::Version(version) if version.0 > latest => {
                return refused(format!("its last commit is version {latest}, not {version}"));
            }
            Point::Version(version) => version.0,
            Point::Time(time) => self.version_at(link, time).await?,
        };
        let Some(map) = self.root.maps.iter().take_while(|map| map.version <= last_version).last()
        else {
            return Err(self.begins_later(u64::MAX));
        };
        let key_ids = if keys > 0 { &self.root.keys.ids[..] } else { &[] };
        let changes = self.root.changes_after(map.version).iter().flat_map(|it| &it.part.ids);
        let ids: Vec<Id> = map.parts.ids.iter().chain(key_ids).chain(changes).copied().collect();
        let mut parts = link.read_parts(ids);

        let replay = Replay::new(Version(map.version), keys);
        let mut player =
            Player { replay, last_version, unix_millis: map.unix_millis, has_ended: false };
        for _ in 0..map.parts.ids.len() + key_ids.len() {
            let part = parts.try_next().await?.unwrap_or_default();
            player = blocking(move || player.replay.add_part(&part).map(|()| player)).await?;
        }
        while !player.has_ended
            && let Some(part) = parts.try_next().await?
        {
            player = blocking(move || player.play(&decode::<Commits>(part)?.commits)).await?;
        }
        let tail = self.tail.batches().to_vec();
        let mut player =
            blocking(move || tail.iter().try_fold(player, |it, head| it.play(&head.commits)))
                .await?;
        let doubtful = self.status.keys_forgotten_through.max(self.root.keys_forgotten_through);
        player.replay.forget_keys_through(Version(doubtful));
        Ok((player.replay, player.unix_millis))
    }
}

/// Fills in each batch that only its successor tells of, and returns their numbers.
async fn mend(link: &Link, heads: &mut Heads, folded: u64) -> Result<Vec<u64>> {
    let is_known = |number| {
        number <= folded
            || heads
                .get(&number)
                .is_some_and(|it| it.as_ref().is_some_and(|it| it.status.is_some()))
    };
    let orphans: Vec<_> =
        heads.values().flatten().filter(|head| !is_known(head.previous)).cloned().collect();
    let mut mended = Vec::new();
    for orphan in orphans {
        if let Some(copy) = object::read_previous(link, &orphan).await? {
            mended.push(copy.number);
            heads.insert(copy.number, Some(copy));
        }
    }
    Ok(mended)
}

struct Player {
    replay: Replay,
    last_version: u64,
    unix_millis: u64,
    has_ended: bool,
}

impl Player {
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
