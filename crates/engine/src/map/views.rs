//! Publishes states, and keeps old images for exactly as long as an open view can see them.

use std::{collections::BTreeMap, ops::Deref, sync::Arc};

use arc_swap::{ArcSwap, Guard};
use eeva_pool::{ImageId, Pool, Slot};
use parking_lot::Mutex;

use super::State;
use crate::Version;

/// Releasing more than this takes too long for an executor's thread.
const MAX_RELEASED_INLINE: usize = 4096;

/// An image that the latest state no longer has. Versions from its own up to, but not including,
/// `at` see it.
#[derive(Clone, Copy)]
struct Retired {
    image: ImageId,
    at: Version,
}

#[derive(Default)]
struct Holder {
    views: usize,
    /// Each retired image is with the newest holder that sees it.
    kept: Vec<Retired>,
}

#[derive(Default)]
struct Registry {
    holders: BTreeMap<Version, Holder>,
    kept: usize,
    /// No view sees these, but the last checkpoint or the log may still name their slots.
    released: Vec<Retired>,
    /// Too many images to release on the thread that closed a view, with the state that it freed.
    deferred: Vec<(Vec<Retired>, Arc<State>)>,
}

impl Registry {
    /// Leaves each image with the newest holder before `version` if that one sees it, and returns
    /// the others.
    fn hand_over(&mut self, mut images: Vec<Retired>, version: Version) -> Vec<Retired> {
        if let Some((&newest, holder)) = self.holders.range_mut(..version).next_back() {
            let before = holder.kept.len();
            holder.kept.extend(images.extract_if(.., |retired| retired.image.version <= newest));
            self.kept += holder.kept.len() - before;
        }
        images
    }
}

pub(crate) struct Views {
    /// Replaced only under the registry's lock, so that no view opens on a state already swept.
    latest: ArcSwap<State>,
    registry: Mutex<Registry>,
    pool: Arc<Pool>,
    /// More released images than this call for a checkpoint.
    max_released: usize,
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
        Self {
            latest: ArcSwap::from_pointee(state),
            registry: Mutex::default(),
            pool,
            max_released,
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
        if holder.views == 0 {
            let kept = std::mem::take(&mut holder.kept);
            registry.holders.remove(&version);
            registry.kept -= kept.len();
            let unseen = registry.hand_over(kept, version);
            if unseen.len() > MAX_RELEASED_INLINE {
                return registry.deferred.push((unseen, state.clone()));
            }
            drop(registry);
            self.release(unseen);
        }
    }

    /// Makes `state` the latest. `retired` are the images that it displaced.
    pub(crate) fn publish(&self, state: Arc<State>, retired: &[ImageId]) {
        let at = state.version;
        let retired = retired.iter().map(|&image| Retired { image, at }).collect();
        let mut registry = self.registry.lock();
        let _previous = self.latest.swap(state);
        let unseen = registry.hand_over(retired, at);
        drop(registry);
        self.release(unseen);
    }

    fn release(&self, images: Vec<Retired>) {
        if !images.is_empty() {
            images.iter().for_each(|retired| self.pool.discard(retired.image));
            self.registry.lock().released.extend(images);
        }
    }

    pub(crate) fn release_deferred(&self) {
        let deferred = std::mem::take(&mut self.registry.lock().deferred);
        deferred.into_iter().for_each(|(images, _state)| self.release(images));
    }

    /// Takes the slots that nothing names once a checkpoint at `version` is durable.
    pub(crate) fn take_released(&self, version: Version) -> Vec<Slot> {
        self.release_deferred();
        let released = &mut self.registry.lock().released;
        let slots = released.extract_if(.., |retired| retired.at <= version);
        let slots = slots.map(|retired| retired.image.slot).collect();
        released.shrink_to(2 * released.len());
        slots
    }

    /// Slots that a checkpoint would free.
    pub(crate) fn released(&self) -> usize {
        let registry = self.registry.lock();
        registry.released.len()
            + registry.deferred.iter().map(|(images, _)| images.len()).sum::<usize>()
    }

    /// Large commits and drops replace pages without filling the log.
    pub(crate) fn has_much_to_free(&self) -> bool {
        self.released() > self.max_released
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
