//! The remote's handles on a running writer and on a replica.

use std::sync::{
    Arc,
    atomic::{
        AtomicU64,
        Ordering::{Relaxed, Release},
    },
};

use bytes::Bytes;
use eeva_disk::Disk;
use eeva_pool::Slot;
use foldhash::HashMap;
use parking_lot::Mutex;

use super::{Components, Replay, StateSnapshot, directory::set_aside};
use crate::{
    Health, Op, Result, Version,
    error::{IoContext, damaged},
    file::{LabelFile, read_pages},
    format::{DATA_FILE, Label},
    map::{Change, State},
    remote_store::{Confirmed, Fetcher, Record, UploadQueue},
    stats::Backlog,
    types::PageKey,
};

/// A larger commit is a bulk load, whose pages are fetched only when they are read.
const MAX_REFRESHED_BYTES: usize = 4 << 20;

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
        self.components.shared.views.latest().version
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
        let state = State::clone(&self.components.shared.views.latest());
        self.upload_queue.end_batch_at(state.version);
        StateSnapshot { state, keys: locked.keys.history.clone() }
    }

    /// No read or fork uses a version before this one.
    pub fn oldest_view(&self) -> Version {
        self.components.shared.views.oldest()
    }

    /// Expires the open snapshots of earlier versions, whose pages the remote may no longer have.
    pub fn expire_before(&self, version: Version) {
        self.components.shared.snapshots.expire_before(version);
    }

    /// How many images the store has released since it started.
    pub fn released_pages(&self) -> u64 {
        self.released.load(Relaxed)
    }

    /// Shows in the store's health.
    pub fn report_down(&self, is_down: bool) {
        let health = if is_down { Health::RemoteDown } else { Health::Serving };
        self.components.shared.monitor.set(health);
    }

    /// Shows in [`Store::damage_changed`](crate::Store::damage_changed).
    pub fn report_damage(&self, is_damaged: bool) {
        self.components.shared.findings.set_damaged(is_damaged);
    }

    /// Stops the store permanently.
    pub fn fail(&self, cause: &str) {
        self.components.shared.monitor.fail(cause);
        self.components.halt();
    }

    /// Stops the store permanently because another writer has taken over, which is no error.
    pub fn stop_fenced(&self, cause: &str) {
        self.components.shared.monitor.stop_fenced(cause);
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

/// Applies a writer's commits to a replica. The remote must have them all, and be able to return their
/// pages. Methods that return a [`Result`] block.
#[derive(Clone)]
pub struct ReplicaApplier(pub(crate) StoreHandle);

impl ReplicaApplier {
    /// For the store's health and views. Its backlog is empty until
    /// [`become_writer`](Self::become_writer).
    pub fn handle(&self) -> &StoreHandle {
        &self.0
    }

    /// The last commit that the store shows.
    pub fn version(&self) -> Version {
        self.0.version()
    }

    /// Applies the next commits, each as for [`Replay::apply`]. Pages that are cached here have
    /// readers, so their new versions are fetched at once.
    pub fn apply<'a>(&self, commits: impl IntoIterator<Item = (Version, &'a [u8])>) -> Result<()> {
        let sequencer = &self.0.components.sequencer;
        let mut wanted = HashMap::default();
        for (version, changes) in commits {
            let changes = Change::decode_all(changes).collect::<Result<Vec<_>>>()?;
            if changes.len() * sequencer.shared.pool_config.page_size <= MAX_REFRESHED_BYTES {
                self.note_wanted(&changes, &mut wanted);
            }
            sequencer.apply_replicated(version, &changes)?;
        }
        self.0.fetcher.fetch_ahead(&Vec::from_iter(wanted.into_values()));
        Ok(())
    }

    fn note_wanted(&self, changes: &[Change], wanted: &mut HashMap<Slot, PageKey>) {
        let StoreHandle { components, fetcher, .. } = &self.0;
        let state = components.shared.views.latest();
        for (page, entry) in changes.iter().filter_map(Change::written) {
            let Some(old) = state.entry(page).image() else { continue };
            if wanted.remove(&old.slot).is_some()
                || fetcher.is_cached_or_inflight(old.slot)
                || components.shared.pool.pin(old).is_some()
            {
                wanted.insert(entry.slot(), entry.key());
            }
        }
    }

    /// Goes straight to a later state. Open snapshots and the caches stay.
    pub fn install_state(&self, replay: Replay) -> Result<()> {
        let (state, keys) = replay.finish();
        self.0.components.sequencer.install_state(state, keys)
    }

    /// Says that `writer_run` has reached this store's version, and that no later writer will use a
    /// slot below `next_slot`. `keys_forgotten_through` is as for [`Replay::forget_keys_through`].
    pub fn confirm(
        &self,
        writer_run: u64,
        next_slot: Slot,
        keys_forgotten_through: Version,
    ) -> Result<()> {
        let StoreHandle { components, upload_queue, .. } = &self.0;
        components.sequencer.lock_blocking().keys.forget_through(keys_forgotten_through);
        let version = self.version();
        upload_queue.set_confirmed(Confirmed { writer_run, version, log_position: 0, next_slot });
        components.shared.monitor.check()
    }

    /// A copy of the latest state, without the idempotency keys.
    pub fn replay(&self) -> Replay {
        Replay::from_state(State::clone(&self.0.components.shared.views.latest()), 0)
    }

    /// Makes the store the writer of the run that was last [confirmed](Self::confirm).
    pub fn become_writer(&self) -> Result<()> {
        let StoreHandle { components, upload_queue, label, .. } = &self.0;
        let mut label = label.lock();
        let Confirmed { writer_run, version, .. } = upload_queue.confirmed();
        let log_salt = upload_queue.wal().map_or(0, |wal| wal.salt);
        let next = Label { writer_run, version, log_salt, ..label.get().clone() };
        label.set(next)?;
        components.sequencer.is_replica.store(false, Release);
        Ok(())
    }
}
