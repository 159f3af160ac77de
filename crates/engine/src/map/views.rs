//! Publishes states, and keeps old images for exactly as long as an open view can see them.
//!
//! Commits build on the *latest* state. Readers get the *visible* one: the newest state in which every
//! synced commit is durable. So no reader sees a synced commit that a crash could take back.
//!
//! An image is *retired* by the commit after which no table and no named snapshot references it. Views
//! from the image's version up to that commit may see it, and *keep* it. Once that commit is visible and
//! no such view is open, the image is *released*: its frame is discarded, and a checkpoint frees its
//! slot.

use std::{
    collections::{BTreeMap, VecDeque, hash_map},
    ops::Deref,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
};

use arc_swap::{ArcSwap, Guard};
use eeva_pool::{ImageId, Pool, Slot};
use eeva_sync::{Mutex, MutexGuard, Rank};
use event_listener::Event;
use foldhash::HashMap;

use super::{
    ChunkedVec, Removal, State, Subscriber, chunked_vec::CHUNK_LEN, subscribers::Subscribers,
};
use crate::{Durability, TableId, Version, background::yield_briefly, scheduler::Scheduler};

/// Retiring up to this many images never sleeps, so an executor's thread may do it.
pub(crate) const MAX_RETIRED_INLINE: usize = 4096;

/// The open views of one version.
#[derive(Default)]
struct OpenVersion {
    views: usize,
    /// Each retired image is listed under the newest open version that sees it.
    kept: ChunkedVec<ImageId>,
}

/// A published commit whose retired images are neither kept nor released yet.
struct PublishedCommit {
    state: Arc<State>,
    durability: Durability,
    retired: ChunkedVec<ImageId>,
    /// Held so that the WAL's writer, which makes commits visible, never has to free a state.
    previous: Arc<State>,
}

/// Too many images for an executor's thread to release.
struct Deferred {
    images: ChunkedVec<ImageId>,
    /// Only views before this version may see them.
    version: Version,
    /// Freeing the map that names the images takes long too.
    _state: Arc<State>,
}

#[derive(Default)]
struct Registry {
    /// Oldest first. Has every commit that is not visible, so the commit log's queue bounds its length.
    recent: VecDeque<PublishedCommit>,
    /// Every commit up to this version is durable.
    durable: Version,
    subscribers: Subscribers,
    open_versions: BTreeMap<Version, OpenVersion>,
    kept: usize,
    /// No view sees these slots, but the last checkpoint or the WAL may still name them.
    released: ChunkedVec<Slot>,
    deferred: Vec<Deferred>,
    /// Retired images that forks reference again, each with the number of releases to ignore.
    revived: HashMap<ImageId, usize>,
}

impl Registry {
    /// Lets the newest open version before `version` keep the images that it sees. Returns the rest.
    fn keep_for_views(&mut self, mut images: Vec<ImageId>, version: Version) -> Vec<ImageId> {
        if let Some((&newest, open)) = self.open_versions.range_mut(..version).next_back() {
            let before = open.kept.len();
            open.kept.extend(images.extract_if(.., |image| image.version <= newest));
            self.kept += open.kept.len() - before;
        }
        if !self.revived.is_empty() {
            images.retain(|image| !self.take_revival(*image));
        }
        images
    }

    fn releasable(&self) -> usize {
        let deferred: usize = self.deferred.iter().map(|deferred| deferred.images.len()).sum();
        self.released.len() + deferred
    }

    fn take_revival(&mut self, image: ImageId) -> bool {
        let hash_map::Entry::Occupied(mut count) = self.revived.entry(image) else { return false };
        *count.get_mut() -= 1;
        if *count.get() == 0 {
            count.remove();
        }
        true
    }
}

pub(crate) struct Views {
    /// Both change only under the registry's lock, so no view opens on a state with released images.
    latest: ArcSwap<State>,
    visible: ArcSwap<State>,
    registry: Mutex<Registry>,
    pool: Arc<Pool>,
    scheduler: Arc<Scheduler>,
    /// A checkpoint starts once more than this many images are released.
    max_released: usize,
    /// The last commit that moved images.
    moved_at: AtomicU64,
    has_advanced: Event,
}

/// A state whose images all stay readable while this lives.
pub(crate) struct View {
    state: Arc<State>,
    views: Arc<Views>,
}

impl Deref for View {
    type Target = State;

    fn deref(&self) -> &State {
        &self.state
    }
}

impl Drop for View {
    fn drop(&mut self) {
        self.views.close(&self.state);
    }
}

impl Views {
    pub(crate) fn new(
        state: State,
        pool: Arc<Pool>,
        scheduler: Arc<Scheduler>,
        max_released: usize,
    ) -> Self {
        let state = Arc::new(State { history_start: state.version, ..state });
        Self {
            latest: ArcSwap::new(state.clone()),
            visible: ArcSwap::new(state),
            registry: Mutex::new(Rank::ViewRegistry, Registry::default()),
            pool,
            scheduler,
            max_released,
            moved_at: AtomicU64::new(0),
            has_advanced: Event::new(),
        }
    }

    /// Waits until the visible state is at least that of `version`.
    pub(crate) async fn until_visible(&self, version: Version) {
        while self.visible().version < version {
            let next = self.has_advanced.listen();
            if self.visible().version < version {
                next.await;
            }
        }
    }

    /// The latest state, without a lock. Its images may be released, so it must not be used for I/O.
    pub(crate) fn latest(&self) -> Guard<Arc<State>> {
        self.latest.load()
    }

    /// The visible state, with the same restriction as [`latest`](Self::latest).
    pub(crate) fn visible(&self) -> Guard<Arc<State>> {
        self.visible.load()
    }

    /// For the store's own maintenance. No client may see this view.
    pub(crate) fn open_latest(self: &Arc<Self>) -> View {
        self.open(&self.latest)
    }

    pub(crate) fn open_visible(self: &Arc<Self>) -> View {
        self.open(&self.visible)
    }

    /// Registers a state that was rebuilt from a remote, and is no later than the visible one. Its images
    /// may have been released, which is harmless only where slots are never reused.
    pub(crate) fn open_past(self: &Arc<Self>, state: State) -> View {
        debug_assert!(state.version <= self.visible().version, "a past state has been visible");
        self.open(&ArcSwap::from_pointee(State { history_start: state.version, ..state }))
    }

    fn open(self: &Arc<Self>, state: &ArcSwap<State>) -> View {
        let mut registry = self.registry.lock();
        let state = state.load_full();
        registry.open_versions.entry(state.version).or_default().views += 1;
        View { state, views: self.clone() }
    }

    fn close(&self, state: &Arc<State>) {
        let mut registry = self.registry.lock();
        let version = state.version;
        let open = registry.open_versions.get_mut(&version).expect("every view is registered");
        open.views -= 1;
        if open.views > 0 {
            return;
        }
        let kept = std::mem::take(&mut open.kept);
        registry.open_versions.remove(&version);
        registry.kept -= kept.len();
        if kept.len() > CHUNK_LEN {
            registry.deferred.push(Deferred { images: kept, version, _state: state.clone() });
            return;
        }
        if let Some(images) = kept.into_chunks().next() {
            self.keep_or_release(registry, images, version);
        }
    }

    /// Makes `state` the latest. `retired` are the images that the commit's writes and moves retired,
    /// and `tables` are the tables that it changed.
    pub(crate) fn publish(
        &self,
        state: State,
        durability: Durability,
        retired: ChunkedVec<ImageId>,
        tables: impl Iterator<Item = TableId>,
    ) {
        let state = Arc::new(state);
        let mut registry = self.registry.lock();
        debug_assert!(state.version > self.latest().version, "states are published in order");
        registry.subscribers.notify(tables, state.version);
        let previous = self.latest.swap(state.clone());
        registry.recent.push_back(PublishedCommit { state, durability, retired, previous });
        self.advance(&registry);
        self.release_retired_locked(registry);
    }

    /// Call before acknowledging any commit up to `version`, which need not be published yet.
    pub(crate) fn mark_durable(&self, version: Version) {
        let mut registry = self.registry.lock();
        registry.durable = registry.durable.max(version);
        self.advance(&registry);
    }

    /// Makes the buffered and the durable commits visible, in order.
    fn advance(&self, registry: &Registry) {
        let may_show = |commit: &&PublishedCommit| {
            commit.durability == Durability::Buffered || commit.state.version <= registry.durable
        };
        if let Some(newest) = registry.recent.iter().take_while(may_show).last()
            && newest.state.version > self.visible().version
        {
            self.visible.store(newest.state.clone());
            self.has_advanced.notify(usize::MAX);
        }
    }

    /// Keeps or releases the images that visible commits have retired. Fit for an executor's thread.
    pub(crate) fn release_retired(&self) {
        self.release_retired_locked(self.registry.lock());
    }

    fn release_retired_locked(&self, mut registry: MutexGuard<'_, Registry>) {
        let visible = self.visible().version;
        let count = registry.recent.partition_point(|commit| commit.state.version <= visible);
        let commits = Vec::from_iter(registry.recent.drain(..count));
        // The states are freed last, when the lock is no longer held.
        let mut unseen = Vec::new();
        let mut states = Vec::new();
        for PublishedCommit { state, retired, previous, .. } in commits {
            let version = state.version;
            if unseen.len() + retired.len() > MAX_RETIRED_INLINE {
                registry.deferred.push(Deferred { images: retired, version, _state: previous });
                self.scheduler.wake();
                continue;
            }
            for images in retired.into_chunks() {
                unseen.append(&mut registry.keep_for_views(images, version));
            }
            states.push(previous);
        }
        drop(registry);
        self.release(unseen);
    }

    pub(crate) fn subscribe(&self, tables: &[TableId]) -> Arc<Subscriber> {
        let mut registry = self.registry.lock();
        registry.subscribers.add(tables, self.latest().version)
    }

    pub(crate) fn unsubscribe(&self, tables: &[TableId], subscriber: &Arc<Subscriber>) {
        self.registry.lock().subscribers.remove(tables, subscriber);
    }

    /// Retires the images that a published commit has removed and left unreferenced, and counts them.
    /// May take long, but takes the lock only briefly.
    pub(crate) fn retire(&self, removal: Removal) -> usize {
        let mut batch = Vec::new();
        let mut count = 0;
        let retire = |batch| self.retire_batch(batch, removal.after.version);
        removal.for_each_image(|image| {
            batch.push(image);
            count += 1;
            if batch.len() == CHUNK_LEN {
                retire(std::mem::take(&mut batch));
                if count > MAX_RETIRED_INLINE {
                    yield_briefly();
                }
            }
        });
        retire(batch);
        count
    }

    fn retire_batch(&self, images: Vec<ImageId>, version: Version) {
        let mut registry = self.registry.lock();
        match registry.recent.binary_search_by_key(&version, |commit| commit.state.version) {
            Ok(index) if version > self.visible().version => {
                registry.recent[index].retired.extend(images);
            }
            _ => self.keep_or_release(registry, images, version),
        }
    }

    /// Takes a retired image back into use. The caller holds a view that sees the image.
    pub(crate) fn revive(&self, image: ImageId) {
        *self.registry.lock().revived.entry(image).or_default() += 1;
    }

    fn keep_or_release(
        &self,
        mut registry: MutexGuard<'_, Registry>,
        images: Vec<ImageId>,
        at: Version,
    ) {
        debug_assert!(
            images.is_empty() || at <= self.visible().version,
            "a retired image is released only when its commit is visible"
        );
        let unseen = registry.keep_for_views(images, at);
        drop(registry);
        self.release(unseen);
    }

    fn release(&self, images: Vec<ImageId>) {
        if images.is_empty() {
            return;
        }
        for image in images.iter() {
            self.pool.discard(*image);
        }
        let mut registry = self.registry.lock();
        registry.released.extend(images.iter().map(|image| image.slot));
        if registry.releasable() > self.max_released {
            drop(registry);
            self.scheduler.wake();
        }
    }

    /// Keeps or releases all the images that visible commits have retired. May take long.
    pub(crate) fn release_deferred(&self) {
        self.release_retired();
        let deferred = std::mem::take(&mut self.registry.lock().deferred);
        for Deferred { images, version, _state } in deferred {
            for images in images.into_chunks() {
                self.keep_or_release(self.registry.lock(), images, version);
                yield_briefly();
            }
        }
    }

    /// Takes the slots that nothing names once a checkpoint of the latest state is durable. No commit
    /// may be published meanwhile.
    pub(crate) fn take_released(&self) -> ChunkedVec<Slot> {
        std::mem::take(&mut self.registry.lock().released)
    }

    /// Slots that a checkpoint may free.
    pub(crate) fn released(&self) -> usize {
        self.registry.lock().releasable()
    }

    /// Call before publishing a commit that moves images.
    pub(crate) fn note_moves(&self, version: Version) {
        self.moved_at.store(version.0, SeqCst);
    }

    /// A moved image keeps its version, so it may get the id of an image that is gone. A look-up in the
    /// pool without a view is therefore valid only if this returns false for the state that it used.
    pub(crate) fn has_moves_after(&self, version: Version) -> bool {
        self.moved_at.load(SeqCst) > version.0
    }

    /// Large commits and drops replace pages without filling the WAL, so they need their own trigger.
    pub(crate) fn has_much_to_free(&self) -> bool {
        self.released() > self.max_released
    }

    /// No view, open or future, is of an earlier version.
    pub(crate) fn oldest(&self) -> Version {
        let registry = self.registry.lock();
        let visible = self.visible().version;
        registry.open_versions.keys().next().map_or(visible, |oldest| visible.min(*oldest))
    }

    /// Whether any open view is of `version` or of a later one.
    pub(crate) fn has_view_from(&self, version: Version) -> bool {
        self.registry.lock().open_versions.range(version..).next().is_some()
    }

    /// How many retired images the open views keep.
    pub(crate) fn kept(&self) -> usize {
        self.registry.lock().kept
    }

    /// How many retired images the views of `version` or later keep.
    pub(crate) fn kept_from(&self, version: Version) -> usize {
        let registry = self.registry.lock();
        // Callers ask about an old version, so few open versions come before it and many after.
        let older = registry.open_versions.range(..version).map(|(_, open)| open.kept.len());
        registry.kept - older.sum::<usize>()
    }

    /// The newest version whose views, with all later ones, keep more than this many old images.
    pub(crate) fn newest_keeping_over(&self, images: usize) -> Option<Version> {
        let mut kept = 0;
        self.registry.lock().open_versions.iter().rev().find_map(|(version, open)| {
            kept += open.kept.len();
            (kept > images).then_some(*version)
        })
    }
}
