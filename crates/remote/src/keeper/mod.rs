//! Keeping the remote small and quick to start from.
//!
//! The keeper works in *rounds*. A round folds the log's tail, perhaps writes a map, moves the horizon
//! and merges packs, all under new names. Then it publishes a root that lists the result, confirms
//! its epoch, and only then deletes. A round that is cut short leaves nothing but garbage.

mod desk;
mod fold;
mod horizon;
mod merge;
mod moving;
mod plan;
mod retention;
mod round;
mod sweep;

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

pub(crate) use desk::{CompactionRequest, Desk, Publication};
use eeva_engine::{
    Compaction,
    remote::{PageKey, StoreHandle},
};
pub(crate) use fold::write_map;
use prost::Message;
pub(crate) use retention::Retention;
use roaring::RoaringTreemap;
pub(crate) use round::write_root;
use tokio::{sync::mpsc, time::sleep};

use crate::{
    Error, Result,
    format::{Id, Map, Root},
    link::{Link, Priority},
    log::tail::Tail,
    options::Tuning,
};

const SWEEP_INTERVAL: Duration = Duration::from_secs(24 * 3600);
/// After a round has failed, in ticks.
const REST_TICKS: u32 = 10;
/// A round writes the root and perhaps the keys, so it should have this many times as much to do.
const WORK_PER_OVERHEAD: u64 = 8;

pub(crate) struct Keeper {
    desk: Arc<Desk>,
    /// The desk's, for requests that no client waits for.
    link: Link,
    feed: StoreHandle,
    retention: Retention,
    publications: mpsc::Sender<Publication>,
    /// The last that was published.
    root: Root,
    root_id: Id,
    root_bytes: u64,
    /// The engine's count of released pages at the last map.
    released_at_map: u64,
    /// At most so many pages died between the last map and this writer's start.
    dead_at_start: u64,
    wants_map: bool,
    /// Packs that could not be read, by their keys, with when a merge may try them again.
    postponed: HashMap<(Id, u64), Instant>,
    /// The horizon can't move to a map up to this version, since damage hides what it needs.
    blocked_through: u64,
    /// The slots that a horizon needs, kept while there is merging to do.
    needed: Option<(u64, Arc<RoaringTreemap>)>,
    /// Whether the last round left packs that are worth merging.
    has_merges: bool,
    /// The pages of a store that is moving, in slot order.
    unmoved: Option<Arc<Vec<PageKey>>>,
    next_sweep: Instant,
}

impl Keeper {
    pub(crate) fn new(
        desk: Arc<Desk>,
        feed: StoreHandle,
        publications: mpsc::Sender<Publication>,
        (root_id, root): (Id, Root),
        retention: Retention,
        wants_map: bool,
    ) -> Self {
        let mapped = root.maps.last().map_or(0, |map| map.version);
        let tail = desk.tail.borrow().batches().to_vec();
        let packs = root.packs.iter().chain(tail.iter().flat_map(|head| head.packs()));
        let written_since = packs.filter(|pack| pack.version > mapped).map(|pack| pack.pages);
        Self {
            link: desk.link.with_priority(Priority::Background),
            retention,
            dead_at_start: written_since.fold(0, u64::saturating_add),
            postponed: HashMap::new(),
            root_bytes: root.encoded_len() as u64,
            has_merges: !plan::merges(&root, desk.link.tuning(), false, |_| true).is_empty(),
            released_at_map: 0,
            blocked_through: 0,
            needed: None,
            unmoved: None,
            next_sweep: Instant::now(),
            desk,
            feed,
            publications,
            root,
            root_id,
            wants_map,
        }
    }

    /// Ends only if the writer is deposed.
    pub(crate) async fn run(mut self, mut compactions: mpsc::Receiver<CompactionRequest>) {
        let (mut tail, tick) = (self.desk.tail.subscribe(), self.tuning().tick);
        loop {
            let request = tokio::select! {
                biased;
                Some(request) = compactions.recv() => Some(request),
                () = std::future::ready(()), if self.has_merges || self.root.moving().is_some() => None,
                _ = tail.wait_for(|tail| self.is_fold_due(tail)) => None,
                () = sleep(tick) => None,
            };
            let outcome = match request {
                None => self.tend().await,
                Some(request) => {
                    let outcome = self.compact().await;
                    let _ = request.send(outcome.clone());
                    outcome.map(drop)
                }
            };
            self.feed.report_damage(self.desk.pages.book.lock().damaged_packs() > 0);
            match outcome {
                Ok(()) => {}
                Err(Error::Deposed) => return,
                Err(error) => {
                    tracing::error!("cannot merge or prune the remote: {error}");
                    self.next_sweep = self.next_sweep.min(Instant::now() + SWEEP_INTERVAL / 24);
                    sleep(REST_TICKS * tick).await;
                }
            }
        }
    }

    /// Makes no request unless something is due.
    async fn tend(&mut self) -> Result<()> {
        if self.desk.link.take_bad_twin() {
            tracing::warn!(
                "a copy of a part of the map is missing or damaged; writing the map anew"
            );
            self.wants_map = true;
        }
        let postponed = self.postponed.len();
        self.postponed.retain(|_, until| *until > Instant::now());
        self.has_merges |= self.postponed.len() < postponed;
        let is_due = self.is_fold_due(&self.desk.tail.borrow())
            || self.is_map_due(&self.root, self.feed.released_pages())
            || self.next_horizon(&self.root, self.feed.oldest_view().0).is_some()
            || self.has_merges
            || self.root.moving().is_some();
        let round = if is_due { self.round(false).await.map(drop) } else { Ok(()) };
        self.delete_abandoned().await?;
        if Instant::now() >= self.next_sweep {
            self.next_sweep = Instant::now() + SWEEP_INTERVAL;
            self.sweep(false).await?;
        }
        round
    }

    async fn compact(&mut self) -> Result<Compaction> {
        let mut done = Compaction::default();
        done.bytes_before = self.desk.stats().stored_bytes;
        self.wants_map |=
            self.desk.tail.borrow().batches().iter().any(|head| !head.commits.is_empty())
                || !self.root.changes_after(self.last_map().version).is_empty();
        self.postponed.clear();
        self.review_damage().await?;
        // Bounded, since writers may make garbage as fast.
        for _ in 0..self.root.packs.len() / plan::PACKS_PER_ROUND as usize + 3 {
            done.moved_pages += self.round(true).await?;
            if !self.has_merges
                && self.next_horizon(&self.root, self.feed.oldest_view().0).is_none()
            {
                break;
            }
        }
        self.sweep(true).await?;
        (done.total_pages, done.bytes_after) = (done.moved_pages, self.desk.stats().stored_bytes);
        Ok(done)
    }

    fn tuning(&self) -> &Tuning {
        self.desk.link.tuning()
    }

    fn last_map(&self) -> &Map {
        &self.root.maps[self.root.maps.len() - 1]
    }

    /// As of the last map. The packs bound a count that format 1 has made too high.
    fn live_pages(&self) -> u64 {
        let in_packs = self.root.packs.iter().map(|pack| pack.live_pages);
        let unmoved = self.root.moving().map_or(0, |moving| moving.pages_left);
        self.last_map().pages.min(in_packs.fold(unmoved, u64::saturating_add))
    }

    fn is_fold_due(&self, tail: &Tail) -> bool {
        let Tuning { fold_objects, pack_bytes, .. } = *self.tuning();
        let live_bytes = self.live_pages().saturating_mul(self.desk.pages.page_size as u64);
        let worthwhile = (live_bytes / 4).max(WORK_PER_OVERHEAD * self.root_bytes);
        tail.batches().len() >= fold_objects
            || tail.weight() >= worthwhile.clamp(pack_bytes / 8, 8 * pack_bytes)
    }

    /// A map shortens the replay of a start, and lets the horizon pass the pages that have died.
    fn is_map_due(&self, root: &Root, released: u64) -> bool {
        let (Tuning { change_bytes, dead_pages, .. }, map) = (self.tuning(), self.last_map());
        let changes = root.changes_after(map.version).iter().map(|changes| changes.part.raw_bytes);
        let overhead = WORK_PER_OVERHEAD * (self.root_bytes + root.keys.stored_bytes)
            + 2 * map.parts.stored_bytes;
        let dead = self.dead_at_start.saturating_add(released - self.released_at_map);
        let overhead_pages = overhead / self.desk.pages.page_size as u64;
        self.wants_map
            || changes.sum::<u64>() > change_bytes + (map.parts.raw_bytes + root.keys.raw_bytes) / 2
            || dead > (self.live_pages() / 4).max(overhead_pages).max(*dead_pages)
    }
}
