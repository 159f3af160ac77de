//! Keeping the stored map up to date, and short.
//!
//! A checkpoint appends only its changes. Once the changes are large enough, a *rewrite* stores a new
//! base from one checkpoint's state, in steps between later checkpoints. The first checkpoint after the
//! last step installs the new base.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use eeva_pool::Slot;

use super::LocalStorage;
use crate::{
    Error, Result,
    commit::{KeyHistory, PendingChanges},
    file::StoredMap,
    format::{MapRoot, map_block},
    map::{MapItem, MapSerializer, State},
};

/// A checkpoint may wait for one step, so a step is small beside the WAL.
const STEPS_PER_LOG: u64 = 64;
const MAX_STEP_BYTES: u64 = 8 << 20;
/// Less growth than this is not worth a rewrite.
const MIN_GROWTH: u64 = 1 << 16;

/// The figures of the current base, from which the next rewrite is judged.
#[derive(Clone, Copy)]
struct BaseStats {
    weight: u64,
    growth: u64,
    used_slots: u64,
}

struct Rewrite {
    number: u64,
    map: StoredMap,
    /// The blocks to write. `None` once all are written.
    remaining: Option<Box<dyn Iterator<Item = Vec<u8>> + Send>>,
    weight: Arc<AtomicU64>,
    growth: u64,
    /// The first block of the old map whose changes come after this base.
    first_kept: usize,
}

/// A map that is written and not yet synced.
pub(super) struct WrittenMap {
    pub(super) root: MapRoot,
    /// To be freed once the superblocks name `root`.
    pub(super) obsolete: Vec<Slot>,
    rewrite: Option<u64>,
}

pub(crate) struct MapWriter {
    storage: Arc<LocalStorage>,
    step_blocks: usize,
    /// `None` while the file has the map in format 1.
    base: Option<BaseStats>,
    rewrite: Option<Rewrite>,
}

impl MapWriter {
    /// `base_weight` is the weight of the stored base, at which the state's growth was 0.
    pub(crate) fn new(storage: Arc<LocalStorage>, base_weight: Option<u64>) -> Self {
        let LocalStorage { shared, data, space, .. } = &*storage;
        let step_bytes = (shared.options.log_bytes / STEPS_PER_LOG).min(MAX_STEP_BYTES) as usize;
        let (slots, free) = space.usage();
        let used = slots - free;
        let base =
            base_weight.map(|weight| BaseStats { weight, growth: 0, used_slots: weight.max(used) });
        space.note_map_weight(base_weight.unwrap_or(0), 0);
        let step_blocks = step_bytes.div_ceil(data.page_size());
        Self { storage, step_blocks, base, rewrite: None }
    }

    pub(super) fn is_writing(&self) -> bool {
        self.rewrite.as_ref().is_some_and(|rewrite| rewrite.remaining.is_some())
    }

    /// A rewrite needs a checkpoint to begin, and another to end.
    pub(super) fn wants_checkpoint(&self) -> bool {
        match self.rewrite {
            Some(_) => !self.is_writing(),
            None => self.storage.shared.scheduler.is_rewrite_requested(),
        }
    }

    /// Brings the stored map up to `state`, to which `pending_changes` have led since the last call.
    pub(super) fn store(
        &mut self,
        state: &State,
        keys: KeyHistory,
        pending_changes: &PendingChanges,
        is_last: bool,
    ) -> Result<WrittenMap> {
        let LocalStorage { shared, data, space, map, .. } = &*self.storage.clone();
        // A small map is rewritten at a clean close, which repairs any damage since the last scrub.
        let is_small_at_close = is_last && map.lock().block_count() < self.step_blocks / 2;
        let must_rewrite = self.base.is_none() || self.is_short_of_space(state, pending_changes)?;
        if must_rewrite {
            self.abandon();
        }
        let mut has_new_base = false;
        let is_due = || must_rewrite || is_small_at_close || self.is_rewrite_due(state);
        if self.rewrite.is_none()
            && let Some(number) = shared.scheduler.start_rewrite(is_due())
        {
            self.begin(number, state, keys);
            self.step()?;
            while must_rewrite && self.is_writing() {
                self.step()?;
            }
            has_new_base = self.rewrite.is_some() && !self.is_writing();
        }
        if !has_new_base && self.base.is_none() {
            return Err(Error::DiskFull);
        }

        if has_new_base || pending_changes.bytes() > 0 {
            space.set_exhausted(must_rewrite && !has_new_base);
        }

        let mut map = map.lock();
        if !has_new_base {
            let items = pending_changes.changes().map(MapItem::Change);
            let blocks = map_block::pack(items, data.page_size());
            map.extend(data, blocks, || space.take_for_map())?;
        }
        let mut obsolete = Vec::new();
        let mut number = None;
        if let Some(rewrite) = &mut self.rewrite {
            rewrite.first_kept = rewrite.first_kept.min(map.base().len() + map.changes().len());
        }
        if let Some(rewrite) = self.rewrite.take_if(|rewrite| rewrite.remaining.is_none()) {
            number = Some(rewrite.number);
            obsolete = self.install(rewrite, &mut map);
        }
        let root = map.write_index(data, || space.take_for_map(), &mut obsolete)?;
        Ok(WrittenMap { root, obsolete, rewrite: number })
    }

    /// Call once the superblocks name the map, and its obsolete slots are free.
    pub(super) fn confirm(&self, written: &WrittenMap) {
        self.count_slots();
        if let Some(number) = written.rewrite {
            self.storage.shared.scheduler.finish_rewrite(number, true);
        }
    }

    /// Whether appending might leave no space for a full map. A rewrite then restores the headroom.
    fn is_short_of_space(&self, state: &State, pending_changes: &PendingChanges) -> Result<bool> {
        let LocalStorage { data, space, .. } = &*self.storage;
        // Any two consecutive blocks together hold more than a page's worth.
        let blocks = 2 * pending_changes.bytes().div_ceil(data.page_size() as u64);
        if blocks == 0 {
            return Ok(false);
        }
        let needed = space.slots_for_blocks(blocks) + space.full_map_slots(state.growth);
        match space.ensure_free(needed) {
            Err(Error::DiskFull) => Ok(true),
            grown => grown.map(|()| false),
        }
    }

    /// Each condition takes work of the same order as a rewrite to reach, which amortises the rewrite.
    fn is_rewrite_due(&self, state: &State) -> bool {
        let map = self.storage.map.lock();
        let (slots, free) = self.storage.space.usage();
        self.base.is_some_and(|base| {
            map.changes().len() > map.base().len() / 4 + 1
                || state.growth - base.growth > base.weight + MIN_GROWTH
                || slots - free < base.used_slots / 2
        })
    }

    fn begin(&mut self, number: u64, state: &State, keys: KeyHistory) {
        let weight = Arc::new(AtomicU64::new(0));
        let counted = weight.clone();
        let items = MapSerializer::new(state.clone())
            .inspect(move |item| _ = counted.fetch_add(item.weight(), Relaxed));
        let items = items.chain(keys.into_changes().map(MapItem::Change));
        self.rewrite = Some(Rewrite {
            number,
            map: StoredMap::default(),
            remaining: Some(Box::new(map_block::pack(items, self.storage.data.page_size()))),
            weight,
            growth: state.growth,
            first_kept: usize::MAX,
        });
    }

    /// Writes the next blocks of the new base, if a rewrite is under way.
    pub(super) fn step(&mut self) -> Result<()> {
        let Some(Rewrite { map, remaining, .. }) = &mut self.rewrite else { return Ok(()) };
        let Some(blocks) = remaining else { return Ok(()) };
        let before = map.block_count();
        let LocalStorage { data, space, .. } = &*self.storage;
        match map.extend(data, blocks.take(self.step_blocks), || space.take_for_map()) {
            Ok(()) if map.block_count() - before < self.step_blocks => *remaining = None,
            Ok(()) => {}
            Err(Error::DiskFull) => {
                tracing::warn!("the disk has no room to write the page map anew");
                if let Some(number) = self.abandon() {
                    self.storage.shared.scheduler.finish_rewrite(number, false);
                }
            }
            Err(error) => return Err(error),
        }
        self.count_slots();
        Ok(())
    }

    /// Returns the number of the rewrite, if there was one.
    fn abandon(&mut self) -> Option<u64> {
        let rewrite = self.rewrite.take()?;
        self.storage.space.free_many(rewrite.map.slots());
        Some(rewrite.number)
    }

    fn install(&mut self, rewrite: Rewrite, old: &mut StoredMap) -> Vec<Slot> {
        let Rewrite { mut map, weight, growth, first_kept, .. } = rewrite;
        let weight = weight.load(Relaxed);
        let (slots, free) = self.storage.space.usage();
        self.base = Some(BaseStats { weight, growth, used_slots: slots - free });
        self.storage.space.note_map_weight(weight, growth);
        map.end_base();
        map.replace(old, first_kept)
    }

    fn count_slots(&self) {
        let new = self.rewrite.as_ref().map_or(0, |rewrite| rewrite.map.block_count());
        let blocks = self.storage.map.lock().block_count() + new;
        self.storage.map_slots.store(2 * blocks as u64, Relaxed);
    }
}
