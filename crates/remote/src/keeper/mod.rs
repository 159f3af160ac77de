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
mod round;
mod sweep;

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

pub(crate) use desk::{CompactionRequest, Desk, Publication};
use eeva_engine::{
    Compaction,
    home::{Feed, PageKey},
};
pub(crate) use fold::write_map;
use prost::Message;
use roaring::RoaringTreemap;
pub(crate) use round::write_root;
use tokio::{sync::mpsc, time::sleep};

use crate::{
    Error, Result,
    format::{Id, Map, Root},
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
    feed: Feed,
    publications: mpsc::Sender<Publication>,
    /// The last that was published.
    root: Root,
    root_id: Id,
    root_bytes: u64,
    /// The engine's count of released pages at the last map.
    released_at_map: u64,
    wants_map: bool,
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
        feed: Feed,
        publications: mpsc::Sender<Publication>,
        (root_id, root): (Id, Root),
        wants_map: bool,
    ) -> Self {
        Self {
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
    pub(crate) async fn run(mut self, mut compactions: mpsc::Receiver<CompactionRequest>) -> Error {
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
                Err(Error::Deposed) => return Error::Deposed,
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
        let is_due = self.is_fold_due(&self.desk.tail.borrow())
            || self.is_map_due(&self.root, self.feed.released_pages())
            || self.next_horizon(&self.root, self.feed.oldest_view().0).is_some()
            || self.has_merges
            || self.root.moving().is_some();
        let round = if is_due { self.round(false).await.map(drop) } else { Ok(()) };
        self.delete_abandoned().await?;
        if Instant::now() >= self.next_sweep {
            self.next_sweep = Instant::now() + SWEEP_INTERVAL;
            self.sweep().await?;
        }
        round
    }

    async fn compact(&mut self) -> Result<Compaction> {
        let mut done = Compaction::default();
        done.bytes_before = self.desk.stats().stored_bytes;
        self.wants_map |=
            self.desk.tail.borrow().batches().iter().any(|head| !head.commits.is_empty())
                || !self.root.changes_after(self.last_map().version).is_empty();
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
        self.sweep().await?;
        (done.total_pages, done.bytes_after) = (done.moved_pages, self.desk.stats().stored_bytes);
        Ok(done)
    }

    fn tuning(&self) -> &Tuning {
        self.desk.link.tuning()
    }

    fn last_map(&self) -> &Map {
        &self.root.maps[self.root.maps.len() - 1]
    }

    fn is_fold_due(&self, tail: &Tail) -> bool {
        let Tuning { fold_objects, pack_bytes, .. } = *self.tuning();
        let live_bytes = self.last_map().pages.saturating_mul(self.desk.pages.page_size as u64);
        let worthwhile = (live_bytes / 4).max(WORK_PER_OVERHEAD * self.root_bytes);
        tail.batches().len() >= fold_objects
            || tail.weight() >= worthwhile.clamp(pack_bytes / 8, 8 * pack_bytes)
    }

    /// A map shortens the replay of a start, and lets the horizon pass the pages that have died.
    fn is_map_due(&self, root: &Root, released: u64) -> bool {
        let (Tuning { change_bytes, dead_pages, .. }, map) = (self.tuning(), self.last_map());
        let changes = root.changes_after(map.version).iter().map(|changes| changes.part.raw_bytes);
        let overhead = WORK_PER_OVERHEAD * (self.root_bytes + root.keys.stored_bytes);
        let overhead_pages = overhead / self.desk.pages.page_size as u64;
        self.wants_map
            || changes.sum::<u64>() > change_bytes + (map.parts.raw_bytes + root.keys.raw_bytes) / 2
            || released - self.released_at_map
                > (map.pages / 4).max(overhead_pages).max(*dead_pages)
    }
}
