//! Compaction, pruning and garbage collection, which keep the remote small and quick to start from.
//!
//! The compactor works in *passes*. A pass compacts the log's tail, perhaps writes a *map* (the
//! whole state at one version), prunes history and compacts packs, all under new names.
//!
//! - **Consistency.** Nothing that a pass writes counts until its manifest is named in the remote log.
//! - **Fencing.** Objects are deleted only after that, and after a check that finds no later epoch.
//! - **Retries.** Writes are retried without a limit. Reads, listings and deletes give up, so that
//!   they can't block the tail's compaction and stall commits. A failed pass is repeated later.
//! - **Crashes.** An interrupted pass leaves only orphans, which garbage collection deletes.

mod garbage_collection;
mod horizon;
mod local_move;
mod log_compaction;
mod manifest;
mod pack_compaction;
mod pass;
mod plan;
mod retention;

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use eeva_engine::{
    Compaction,
    remote::{PageKey, StoreHandle},
};
pub(crate) use manifest::{write_manifest, write_map};
use prost::Message;
pub(crate) use retention::{DEFAULT_PERIOD, Retention};
use roaring::RoaringTreemap;
use tokio::{sync::mpsc, time::sleep};

use crate::{
    Error, Result,
    format::{Id, Manifest, Map},
    log::Tail,
    object_client::{ObjectClient, Priority},
    options::Tuning,
    writer_state::{CompactionRequest, Publication, WriterState},
};

const COLLECTION_INTERVAL: Duration = Duration::from_secs(24 * 3600);
/// The pause after a failed pass, in ticks.
const RETRY_TICKS: u32 = 10;
/// A pass rewrites the manifest and perhaps the keys, so it should have this many times as much work.
const WORK_PER_OVERHEAD: u64 = 8;

pub(crate) struct Compactor {
    state: Arc<WriterState>,
    client: ObjectClient,
    engine: StoreHandle,
    retention: Retention,
    publications: mpsc::Sender<Publication>,
    /// The last published manifest.
    manifest: Manifest,
    manifest_id: Id,
    manifest_bytes: u64,
    /// The engine's count of released pages at the last map.
    released_at_map: u64,
    /// An upper bound on the pages that died between the last map and this writer's start.
    dead_at_start: u64,
    wants_map: bool,
    /// The keys of packs that could not be read, each with the time at which to try again.
    postponed: HashMap<(Id, u64), Instant>,
    /// The horizon can't move to a map up to this version, since damage hides which pages it needs.
    blocked_through: u64,
    /// A horizon's version and the slots that it needs, cached while there are packs to compact.
    needed: Option<(u64, Arc<RoaringTreemap>)>,
    /// Whether the last pass left packs that are worth compacting.
    has_merges: bool,
    /// The pages of a store that is moving, in slot order.
    unmoved: Option<Arc<Vec<PageKey>>>,
    next_collection: Instant,
}

impl Compactor {
    pub(crate) fn new(
        state: &Arc<WriterState>,
        engine: &StoreHandle,
        publications: mpsc::Sender<Publication>,
        manifest: Manifest,
        retention: Retention,
        wants_map: bool,
    ) -> Self {
        let mapped = manifest.maps.last().map_or(0, |map| map.version);
        let tail = state.tail.borrow().clone();
        let packs = manifest.packs.iter().chain(tail.packs());
        let written_since = packs.filter(|pack| pack.version > mapped).map(|pack| pack.pages);
        Self {
            client: state.client.with_priority(Priority::Background),
            retention,
            dead_at_start: written_since.fold(0, u64::saturating_add),
            postponed: HashMap::new(),
            manifest_bytes: manifest.encoded_len() as u64,
            has_merges: !plan::merges(&manifest, state.client.tuning(), false, |_| true).is_empty(),
            released_at_map: 0,
            blocked_through: 0,
            needed: None,
            unmoved: None,
            next_collection: Instant::now(),
            state: state.clone(),
            engine: engine.clone(),
            publications,
            manifest,
            manifest_id: tail.last().status().manifest,
            wants_map,
        }
    }

    /// Returns only if the writer is fenced.
    pub(crate) async fn run(mut self, mut compactions: mpsc::Receiver<CompactionRequest>) {
        let mut tail = self.state.tail.subscribe();
        let tick = self.tuning().tick;
        loop {
            let request = tokio::select! {
                biased;
                Some(request) = compactions.recv() => Some(request),
                () = std::future::ready(()), if self.has_merges || self.manifest.moving().is_some() => None,
                _ = tail.wait_for(|tail| self.is_log_compaction_due(tail)) => None,
                () = sleep(tick) => None,
            };
            let outcome = match request {
                None => self.run_due_work().await,
                Some(request) => {
                    let outcome = self.compact().await;
                    let _ = request.send(outcome.clone());
                    outcome.map(drop)
                }
            };
            self.engine.report_damage(self.state.pages.directory.lock().damaged_packs() > 0);
            match outcome {
                Ok(()) => {}
                Err(Error::Fenced) => return,
                Err(error) => {
                    tracing::error!("cannot merge or prune the remote: {error}");
                    let within_an_hour = Instant::now() + COLLECTION_INTERVAL / 24;
                    self.next_collection = self.next_collection.min(within_an_hour);
                    sleep(RETRY_TICKS * tick).await;
                }
            }
        }
    }

    /// Runs whatever is due, and otherwise makes no request.
    async fn run_due_work(&mut self) -> Result<()> {
        if self.state.client.take_found_bad_copy() {
            tracing::warn!(
                "a copy of a part of the map is missing or damaged; writing the map anew"
            );
            self.wants_map = true;
        }
        let postponed = self.postponed.len();
        self.postponed.retain(|_, until| *until > Instant::now());
        self.has_merges |= self.postponed.len() < postponed;
        let is_due = self.is_log_compaction_due(&self.state.tail.borrow())
            || self.is_map_due(&self.manifest, self.engine.released_pages())
            || self.next_horizon(&self.manifest, self.engine.oldest_view().0).is_some()
            || self.has_merges
            || self.manifest.moving().is_some();
        let outcome = if is_due { self.run_pass(false).await.map(drop) } else { Ok(()) };
        self.delete_abandoned().await?;
        if Instant::now() >= self.next_collection {
            self.next_collection = Instant::now() + COLLECTION_INTERVAL;
            self.collect_garbage(false).await?;
        }
        outcome
    }

    async fn compact(&mut self) -> Result<Compaction> {
        let mut done = Compaction::default();
        done.bytes_before = self.state.stats().stored_bytes;
        self.wants_map |=
            self.state.tail.borrow().batches().iter().any(|head| !head.commits.is_empty())
                || !self.manifest.changes_after(self.last_map().version).is_empty();
        self.postponed.clear();
        self.recheck_damaged_packs().await?;
        // Bounded, since commits may create garbage as fast as passes remove it.
        for _ in 0..self.manifest.packs.len() / plan::PACKS_PER_PASS as usize + 3 {
            done.moved_pages += self.run_pass(true).await?;
            if !self.has_merges
                && self.next_horizon(&self.manifest, self.engine.oldest_view().0).is_none()
            {
                break;
            }
        }
        self.collect_garbage(true).await?;
        done.total_pages = done.moved_pages;
        done.bytes_after = self.state.stats().stored_bytes;
        Ok(done)
    }

    fn tuning(&self) -> &Tuning {
        self.state.client.tuning()
    }

    fn last_map(&self) -> &Map {
        &self.manifest.maps[self.manifest.maps.len() - 1]
    }

    /// As of the last map. The packs bound the count, which format 1 may have made too high.
    fn live_pages(&self) -> u64 {
        let in_packs = self.manifest.packs.iter().map(|pack| pack.live_pages);
        let unmoved = self.manifest.moving().map_or(0, |moving| moving.pages_left);
        self.last_map().pages.min(in_packs.fold(unmoved, u64::saturating_add))
    }

    fn is_log_compaction_due(&self, tail: &Tail) -> bool {
        let Tuning { tail_objects, pack_bytes, .. } = *self.tuning();
        let live_bytes = self.live_pages().saturating_mul(self.state.pages.page_size as u64);
        let worthwhile = (live_bytes / 4).max(WORK_PER_OVERHEAD * self.manifest_bytes);
        tail.batches().len() >= tail_objects
            || tail.weight() >= worthwhile.clamp(pack_bytes / 8, 8 * pack_bytes)
    }

    /// A map shortens the replay of a start, and lets the horizon pass the pages that have died.
    fn is_map_due(&self, manifest: &Manifest, released: u64) -> bool {
        let Tuning { change_bytes, dead_pages, .. } = self.tuning();
        let map = self.last_map();
        let overhead = WORK_PER_OVERHEAD * (self.manifest_bytes + manifest.keys.stored_bytes)
            + 2 * map.parts.stored_bytes;
        let dead = self.dead_at_start.saturating_add(released - self.released_at_map);
        let overhead_pages = overhead / self.state.pages.page_size as u64;
        let map_bytes = map.parts.raw_bytes + manifest.keys.raw_bytes;
        self.wants_map
            || manifest.change_bytes_after(map.version) > change_bytes + map_bytes / 2
            || dead > (self.live_pages() / 4).max(overhead_pages).max(*dead_pages)
    }
}
