//! Publishes states, and keeps old images for exactly as long as an open view can see them.
//!
//! Commits build on the *latest* state. Readers get the *visible* one: the newest state in which every
//! synced commit is durable. So no reader sees a synced commit that a crash could take back.
//!
//! An image is *retired* by the commit after which no table and no named snapshot has it. Views from
//! its own version up to that commit may see it. Once that commit is visible and no such view is open,
//! the image is *released*.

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

use super::{ChunkedVec, Removal, State, Subscriber, chunked_vec::BATCH, subscribers::Subscribers};
use crate::{Durability, TableId, Version, background::yield_briefly, scheduler::Scheduler};

/// A removal of no more images than this never sleeps, so an executor's thread may see to it.
pub(crate) const MAX_RETIRED_INLINE: usize = 4096;

#[derive(Default)]
struct Holder {
    views: usize,
    /// Each retired image is with the newest holder that sees it.
    kept: ChunkedVec<ImageId>,
}

/// A published commit whose retired images have not been passed on.
struct Published {
    state: Arc<State>,
    durability: Durability,
    retired: ChunkedVec<ImageId>,
    /// Held so that the log's writer, which makes commits visible, never has to free a state.
    previous: Arc<State>,
}

/// Too many images for an executor's thread to pass on.
struct Deferred {
    images: ChunkedVec<ImageId>,
    /// Only views before this version may see them.
    version: Version,
    /// Freeing the map that names them takes long too.
    _state: Arc<State>,
}

#[derive(Default)]
struct Registry {
    /// Oldest first. It has every commit that is not visible, so the log's queue bounds it.
    published: VecDeque<Published>,
    /// Every commit up to this one is durable.
    durable: Version,
    subscribers: Subscribers,
    holders: BTreeMap<Version, Holder>,
    kept: usize,
    /// No view sees these, but the last checkpoint or the log may still name them.
    released: ChunkedVec<Slot>,
    deferred: Vec<Deferred>,
    /// Retired images that forks have taken up again, with how many of their releases are void.
    revived: HashMap<ImageId, usize>,
}

impl Registry {
    /// Leaves each image with the newest holder before `version` if that one sees it, and returns
    /// those to release.
    fn hand_over(&mut self, mut images: Vec<ImageId>, version: Version) -> Vec<ImageId> {
        if let Some((&newest, holder)) = self.holders.range_mut(..version).next_back() {
            let before = holder.kept.len();
            holder.kept.extend(images.extract_if(.., |image| image.version <= newest));
            self.kept += holder.kept.len() - before;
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
    /// Both are replaced only under the registry's lock, so that no view opens on a state already swept.
    latest: ArcSwap<State>,
    visible: ArcSwap<State>,
    registry: Mutex<Registry>,
    pool: Arc<Pool>,
    scheduler: Arc<Scheduler>,
    /// More released images than this call for a checkpoint.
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
        let state = Arc::new(State { unbroken_since: state.version, ..state });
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

    /// The latest state, without a lock. Its images may vanish, so it must not be used for I/O.
    pub(crate) fn latest(&self) -> Guard<Arc<State>> {
        self.latest.load()
    }

    /// The visible state, likewise.
    pub(crate) fn visible(&self) -> Guard<Arc<State>> {
        self.visible.load()
    }

    /// For the store's own upkeep. No client may see this.
    pub(crate) fn open_latest(self: &Arc<Self>) -> View {
        self.open(&self.latest)
    }

    pub(crate) fn open_visible(self: &Arc<Self>) -> View {
        self.open(&self.visible)
    }

    fn open(self: &Arc<Self>, state: &ArcSwap<State>) -> View {
        let mut registry = self.registry.lock();
        let state = state.load_full();
        registry.holders.entry(state.version).or_default().views += 1;
        View { state, views: self.clone() }
    }

    fn close(&self, state: &Arc<State>) {
        let (mut registry, version) = (self.registry.lock(), state.version);
        let holder = registry.holders.get_mut(&version).expect("every view has a holder");
        holder.views -= 1;
        if holder.views > 0 {
            return;
        }
        let kept = std::mem::take(&mut holder.kept);
        registry.holders.remove(&version);
        registry.kept -= kept.len();
        if kept.len() > BATCH {
            return registry.deferred.push(Deferred {
                images: kept,
                version,
                _state: state.clone(),
            });
        }
        if let Some(images) = kept.into_batches().next() {
            self.pass_on(registry, images, version);
        }
    }

    /// Makes `state` the latest. `retired` are the images that its writes and moves retired, and `tables`
    /// those that it changed.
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
        registry.published.push_back(Published { state, durability, retired, previous });
        self.advance(&registry);
        self.sweep_locked(registry);
    }

    /// Call before acknowledging any commit up to `version`. That may be before it is published.
    pub(crate) fn mark_durable(&self, version: Version) {
        let mut registry = self.registry.lock();
        registry.durable = registry.durable.max(version);
        self.advance(&registry);
    }

    /// Makes as many commits visible as may be.
    fn advance(&self, registry: &Registry) {
        let may_show = |commit: &&Published| {
            commit.durability == Durability::Buffered || commit.state.version <= registry.durable
        };
        if let Some(newest) = registry.published.iter().take_while(may_show).last()
            && newest.state.version > self.visible().version
        {
            self.visible.store(newest.state.clone());
            self.has_advanced.notify(usize::MAX);
        }
    }

    /// Passes on the images that visible commits have retired. An executor's thread may call it.
    pub(crate) fn sweep(&self) {
        self.sweep_locked(self.registry.lock());
    }

    fn sweep_locked(&self, mut registry: MutexGuard<'_, Registry>) {
        let visible = self.visible().version;
        let count = registry.published.partition_point(|commit| commit.state.version <= visible);
        let commits = Vec::from_iter(registry.published.drain(..count));
        // The states are freed last, when the lock is no longer held.
        let (mut unseen, mut states) = (Vec::new(), Vec::new());
        for Published { state, retired, previous, .. } in commits {
            let version = state.version;
            if unseen.len() + retired.len() > MAX_RETIRED_INLINE {
                registry.deferred.push(Deferred { images: retired, version, _state: previous });
                self.scheduler.wake();
                continue;
            }
            for images in retired.into_batches() {
                unseen.append(&mut registry.hand_over(images, version));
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

    /// Retires what a published cut or drop has left without a user, and returns how much that was.
    /// It may take long, and holds nobody up.
    pub(crate) fn retire(&self, removal: Removal) -> usize {
        let (mut batch, mut count) = (Vec::new(), 0);
        let pass_on = |batch| self.retire_batch(batch, removal.after.version);
        removal.for_each_image(|image| {
            batch.push(image);
            count += 1;
            if batch.len() == BATCH {
                pass_on(std::mem::take(&mut batch));
                if count > MAX_RETIRED_INLINE {
                    yield_briefly();
                }
            }
        });
        pass_on(batch);
        count
    }

    fn retire_batch(&self, images: Vec<ImageId>, version: Version) {
        let mut registry = self.registry.lock();
        match registry.published.binary_search_by_key(&version, |commit| commit.state.version) {
            Ok(index) if version > self.visible().version => {
                registry.published[index].retired.extend(images);
            }
            _ => self.pass_on(registry, images, version),
        }
    }

    /// Takes a retired image back into use. The caller holds a view that sees it.
    pub(crate) fn revive(&self, image: ImageId) {
        *self.registry.lock().revived.entry(image).or_default() += 1;
    }

    fn pass_on(&self, mut registry: MutexGuard<'_, Registry>, images: Vec<ImageId>, at: Version) {
        debug_assert!(
            images.is_empty() || at <= self.visible().version,
            "a retired image is released only when its commit is visible"
        );
        let unseen = registry.hand_over(images, at);
        drop(registry);
        self.release(unseen);
    }

    fn release(&self, images: Vec<ImageId>) {
        if images.is_empty() {
            return;
        }
        images.iter().for_each(|image| self.pool.discard(*image));
        let mut registry = self.registry.lock();
        registry.released.extend(images.iter().map(|image| image.slot));
        if registry.releasable() > self.max_released {
            drop(registry);
            self.scheduler.wake();
        }
    }

    /// Passes on all that waits for it. This may take long.
    pub(crate) fn release_deferred(&self) {
        self.sweep();
        let deferred = std::mem::take(&mut self.registry.lock().deferred);
        for Deferred { images, version, _state } in deferred {
            for images in images.into_batches() {
                self.pass_on(self.registry.lock(), images, version);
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

    /// A moved image keeps its version, so it may get the id of an image that is gone. What was found
    /// in the pool by a state that was only peeked at is therefore right only if this is false.
    pub(crate) fn has_moves_after(&self, version: Version) -> bool {
        self.moved_at.load(SeqCst) > version.0
    }

    /// Large commits and drops replace pages without filling the log.
    pub(crate) fn has_much_to_free(&self) -> bool {
        self.released() > self.max_released
    }

    /// No view that is open, or ever will be, is of an earlier version.
    pub(crate) fn oldest(&self) -> Version {
        let registry = self.registry.lock();
        let visible = self.visible().version;
        registry.holders.keys().next().map_or(visible, |oldest| visible.min(*oldest))
    }

    /// Whether any open view is of `version` or of a later one.
    pub(crate) fn has_view_from(&self, version: Version) -> bool {
        self.registry.lock().holders.range(version..).next().is_some()
    }

    /// Old images that views keep.
    pub(crate) fn kept(&self) -> usize {
        self.registry.lock().kept
    }

    /// Old images that views at `version` or later keep.
    pub(crate) fn kept_from(&self, version: Version) -> usize {
        let registry = self.registry.lock();
        // Callers ask about an old version, so there are few holders before it and many after.
        let older = registry.holders.range(..version).map(|(_, holder)| holder.kept.len());
        registry.kept - older.sum::<usize>()
    }

    /// The newest version whose views, with all later ones, keep more than this many old images.
    pub(crate) fn newest_keeping_over(&self, images: usize) -> Option<Version> {
        let mut kept = 0;
        self.registry.lock().holders.iter().rev().find_map(|(version, holder)| {
            kept += holder.kept.len();
            (kept > images).then_some(*version)
        })
    }
}
