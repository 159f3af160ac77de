//! The remote's handle on a running store.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use bytes::Bytes;
use eeva_disk::Disk;
use eeva_pool::Slot;
use parking_lot::Mutex;

use super::{Components, StateSnapshot, directory::set_aside};
use crate::{
    Health, Op, Result, Version,
    error::{IoContext, damaged},
    file::{LabelFile, format::DATA_FILE, read_pages},
    map::State,
    remote_store::{Fetcher, Record, UploadQueue},
    stats::Backlog,
    types::PageKey,
};

/// Gives a [`RemoteStorage`](crate::remote::RemoteStorage) the commits to store. It keeps the
/// directory locked.
#[derive(Clone)]
pub struct StoreHandle {
    pub(super) components: Arc<Components>,
    pub(super) upload_queue: Arc<UploadQueue>,
    pub(super) fetcher: Arc<Fetcher>,
    pub(super) released: Arc<AtomicU64>,
    pub(super) label: Arc<Mutex<LabelFile>>,
    pub(super) disk: Arc<dyn Disk>,
}

impl StoreHandle {
    /// The latest commit, confirmed or not.
    pub fn version(&self) -> Version {
        self.components.views.latest().version
    }

    /// The commits that are not confirmed.
    pub fn backlog(&self) -> Backlog {
        self.upload_queue.backlog()
    }

    /// Returns once the backlog has grown or become urgent since the last call. For one caller only.
    pub async fn backlog_changed(&self) {
        self.upload_queue.changed.notified().await;
    }

    /// The oldest commits that are not confirmed, of about `max_bytes`, and a slot above all of theirs.
    pub fn next_batch(&self, max_bytes: usize) -> (Vec<Record>, Slot) {
        self.upload_queue.next_batch(max_bytes)
    }

    /// Says that the commits up to `version` are durable and their pages can be fetched, and that no
    /// later writer will use a slot below `next_slot`.
    pub fn confirm(&self, version: Version, next_slot: Slot) {
        self.upload_queue.confirm(version, next_slot);
    }

    /// Makes new commits wait, or lets them go on.
    pub fn pause_commits(&self, is_paused: bool) {
        self.upload_queue.set_paused(is_paused);
    }

    /// Makes the backlog urgent.
    pub fn upload_now(&self) {
        self.upload_queue.upload_now();
    }

    /// Refuses all further commits, so that the backlog can only shrink. Reads go on.
    pub async fn end_commits(&self) {
        self.components.sequencer.lock().await.closed = true;
    }

    /// The latest state. A batch will end with its commit, which is made urgent.
    pub async fn snapshot_state(&self) -> StateSnapshot {
        let locked = self.components.sequencer.lock().await;
        let state = State::clone(&self.components.views.latest());
        self.upload_queue.end_batch_at(state.version);
        StateSnapshot::new(state, locked.keys.history.clone())
    }

    /// No read or fork uses a version before this one.
    pub fn oldest_view(&self) -> Version {
        self.components.views.oldest()
    }

    /// Expires the open snapshots of earlier versions, whose pages the remote may no longer have.
    pub fn expire_before(&self, version: Version) {
        self.components.snapshots.expire_before(version);
    }

    /// How many images the store has released since it started.
    pub fn released_pages(&self) -> u64 {
        self.released.load(Relaxed)
    }

    /// Shows in the store's health.
    pub fn report_down(&self, is_down: bool) {
        self.components.monitor.set(if is_down { Health::RemoteDown } else { Health::Serving });
    }

    /// Shows in [`Store::damage_changed`](crate::Store::damage_changed).
    pub fn report_damage(&self, is_damaged: bool) {
        self.components.findings.set_damaged(is_damaged);
    }

    /// Stops the store permanently.
    pub fn fail(&self, cause: &str) {
        self.components.monitor.fail(cause);
        self.components.halt();
    }

    /// Stops the store permanently because another writer has taken over, which is no error.
    pub fn stop_fenced(&self, cause: &str) {
        self.components.monitor.stop_fenced(cause);
        self.components.halt();
    }

    /// Reads from the data file of a local store that is moving to the remote, and leaves out damaged
    /// pages. Fails if the file as a whole can't be read. The pages also go into the cache while that
    /// has room. Blocks.
    pub fn read_unmoved(&self, pages: Vec<PageKey>) -> Result<Vec<(Slot, Bytes)>> {
        let cache = &self.fetcher.cache;
        let Some(data) = &cache.unmoved else { return Ok(Vec::new()) };
        let wanted = pages.len();
        let found = read_pages(data, pages);
        if found.len() < wanted && !(0..2).any(|copy| data.is_superblock_intact(copy)) {
            return damaged(format!("{DATA_FILE} can't be read"));
        }
        if cache.has_room_for(found.len()) {
            cache.insert_copies(&found, Op::Scan);
        }
        Ok(found)
    }

    /// Call once the remote can return every moved page. Removes the old data file if the move was
    /// whole, and else sets the file aside. Blocks.
    pub fn end_move(&self, is_whole: bool) -> Result<()> {
        self.fetcher.cache.unmoved_slots.store(0, Relaxed);
        if is_whole {
            self.disk.remove(DATA_FILE).or_could_not("remove the old data file")
        } else {
            set_aside(&*self.disk, &[DATA_FILE])
        }
    }
}
