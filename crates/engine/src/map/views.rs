//! Publishes states, and keeps old images for exactly as long as an open view can see them.
//!
//! An image is *retired* by the commit after which no table and no named snapshot has it. Views from
//! its own version up to that commit may see it. Once none is open, the image is *released*.

use std::{
    collections::{BTreeMap, hash_map},
    ops::Deref,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
};

use arc_swap::{ArcSwap, Guard};
use eeva_pool::{ImageId, Pool, Slot};
use event_listener::Event;
use foldhash::HashMap;
use parking_lot::{Mutex, MutexGuard};

use super::{Pile, Removal, State, pile::BATCH};
use crate::{Version, background::give_way};

/// A removal of no more images than this never sleeps, so an executor's thread may see to it.
pub(crate) const MAX_RETIRED_INLINE: usize = 4096;

#[derive(Default)]
struct Holder {
    views: usize,
    /// Each retired image is with the newest holder that sees it.
    kept: Pile<ImageId>,
}

#[derive(Default)]
struct Registry {
    holders: BTreeMap<Version, Holder>,
    kept: usize,
    /// No view sees these, but the last checkpoint or the log may still name them.
    released: Pile<Slot>,
    /// Too many images to pass on from the thread that closed a view, with the state that it freed.
    deferred: Vec<(Pile<ImageId>, Arc<State>)>,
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
    /// Replaced only under the registry's lock, so that no view opens on a state already swept.
    latest: ArcSwap<State>,
    registry: Mutex<Registry>,
    pool: Arc<Pool>,
    /// More released images than this call for a checkpoint.
    max_released: usize,
    /// The last commit that moved images.
    moved_at: AtomicU64,
    published: Event,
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
    pub(crate) fn new(state: State, pool: Arc<Pool>, max_released: usize) -> Self {
        let state = State { unbroken_since: state.version, ..state };
        let (latest, registry) = (ArcSwap::from_pointee(state), Mutex::default());
        let (moved_at, published) = Default::default();
        Self { latest, registry, pool, max_released, moved_at, published }
    }

    /// Waits until the latest state is at least that of `version`.
    pub(crate) async fn until(&self, version: Version) {
        while self.peek().version < version {
            let next = self.published.listen();
            if self.peek().version < version {
                next.await;
            }
        }
    }

    /// The latest state, without a lock. Its images may vanish, so it must not be used for I/O.
    pub(crate) fn peek(&self) -> Guard<Arc<State>> {
        self.latest.load()
    }

    pub(crate) fn open(self: &Arc<Self>) -> View {
        let mut registry = self.registry.lock();
        let state = self.latest.load_full();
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
            return registry.deferred.push((kept, state.clone()));
        }
        if let Some(images) = kept.into_batches().next() {
            self.pass_on(registry, images, version);
        }
    }

    /// Makes `state` the latest. `retired` are the images that its writes and moves retired.
    pub(crate) fn publish(&self, state: Arc<State>, retired: Vec<ImageId>) {
        let (registry, at) = (self.registry.lock(), state.version);
        let _previous = self.latest.swap(state);
        self.pass_on(registry, retired, at);
        self.published.notify(usize::MAX);
    }

    /// Retires what a published cut or drop has left without a user, and returns how much that was.
    /// It may take long, and holds nobody up.
    pub(crate) fn retire(&self, removal: Removal) -> usize {
        let (mut batch, mut count) = (Vec::new(), 0);
        let pass_on = |batch| self.pass_on(self.registry.lock(), batch, removal.after.version);
        removal.for_each_image(|image| {
            batch.push(image);
            count += 1;
            if batch.len() == BATCH {
                pass_on(std::mem::take(&mut batch));
                if count > MAX_RETIRED_INLINE {
                    give_way();
                }
            }
        });
        pass_on(batch);
        count
    }

    /// Takes a retired image back into use. The caller holds a view that sees it.
    pub(crate) fn revive(&self, image: ImageId) {
        *self.registry.lock().revived.entry(image).or_default() += 1;
    }

    fn pass_on(&self, mut registry: MutexGuard<'_, Registry>, images: Vec<ImageId>, at: Version) {
        let unseen = registry.hand_over(images, at);
        drop(registry);
        if !unseen.is_empty() {
            unseen.iter().for_each(|image| self.pool.discard(*image));
            self.registry.lock().released.extend(unseen.iter().map(|image| image.slot));
        }
    }

    pub(crate) fn release_deferred(&self) {
        let deferred = std::mem::take(&mut self.registry.lock().deferred);
        for (kept, state) in deferred {
            for images in kept.into_batches() {
                self.pass_on(self.registry.lock(), images, state.version);
                give_way();
            }
        }
    }

    /// Takes the slots that nothing names once a checkpoint of the latest state is durable. No commit
    /// may be published meanwhile.
    pub(crate) fn take_released(&self) -> Pile<Slot> {
        std::mem::take(&mut self.registry.lock().released)
    }

    /// Slots that a checkpoint may free.
    pub(crate) fn released(&self) -> usize {
        let registry = self.registry.lock();
        registry.released.len()
            + registry.deferred.iter().map(|(images, _)| images.len()).sum::<usize>()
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

    /// Whether a view of a state before `version` is open.
    pub(crate) fn any_before(&self, version: Version) -> bool {
        self.registry.lock().holders.range(..version).next().is_some()
    }

    /// No view that is open, or ever will be, is of an earlier version.
    pub(crate) fn oldest(&self) -> Version {
        let registry = self.registry.lock();
        registry.holders.keys().next().copied().unwrap_or(self.peek().version)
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
