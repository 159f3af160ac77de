//! Keeping the stored map up to date, and short.
//!
//! A checkpoint adds only its changes. Once those weigh enough, a new base is written from the state
//! of one checkpoint, a step at a time between later ones. The first after that puts it in place.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use eeva_pool::Slot;
use parking_lot::Mutex;

use crate::{
    Error, Result,
    commit::{KeyHistory, PendingChanges},
    file::{
        DataFile, Space, StoredMap,
        format::map_block::{self, Root},
    },
    map::{Disassembly, Piece, State},
    scheduler::Scheduler,
};

/// A checkpoint may wait for one step, so a step is small beside the log.
const STEPS_PER_LOG: u64 = 64;
const MAX_STEP_BYTES: u64 = 8 << 20;
/// Less growth than this is not worth a rewrite.
const MIN_GROWTH: u64 = 1 << 16;

/// The stored map, as the keeper shares it with the scrub and with statistics.
pub(crate) struct SharedMap {
    /// No block that this names is freed while it is locked.
    pub(crate) stored: Mutex<StoredMap>,
    /// With those of an unfinished rewrite.
    pub(crate) slots: AtomicU64,
}

/// How things stood when the base was begun.
#[derive(Clone, Copy)]
struct Basis {
    weight: u64,
    growth: u64,
    used_slots: u64,
}

struct Rewrite {
    number: u64,
    map: StoredMap,
    /// `None` once all are written.
    rest: Option<Box<dyn Iterator<Item = Vec<u8>> + Send>>,
    weight: Arc<AtomicU64>,
    growth: u64,
    /// The first block of the old map whose changes come after this base.
    first_kept: usize,
}

/// A map that is written and not yet synced.
pub(super) struct Stored {
    pub(super) root: Root,
    /// To be freed once the superblocks name `root`.
    pub(super) obsolete: Vec<Slot>,
    rewrite: Option<u64>,
}

pub(crate) struct MapWriter {
    shared: Arc<SharedMap>,
    data: Arc<DataFile>,
    space: Arc<Space>,
    scheduler: Arc<Scheduler>,
    step_blocks: usize,
    /// `None` while the file has the map in format 1's form.
    basis: Option<Basis>,
    rewrite: Option<Rewrite>,
}

impl MapWriter {
    /// `base_weight` is that of the stored base, after which the state's growth was 0.
    pub(crate) fn new(
        shared: Arc<SharedMap>,
        base_weight: Option<u64>,
        log_bytes: u64,
        data: Arc<DataFile>,
        space: Arc<Space>,
        scheduler: Arc<Scheduler>,
    ) -> Self {
        let step_bytes = (log_bytes / STEPS_PER_LOG).min(MAX_STEP_BYTES) as usize;
        let (slots, free) = space.usage();
        let basis = base_weight.map(|weight| Basis {
            weight,
            growth: 0,
            used_slots: weight.max(slots - free),
        });
        space.note_map_weight(base_weight.unwrap_or(0), 0);
        let step_blocks = step_bytes.div_ceil(data.page_size());
        Self { shared, data, space, scheduler, step_blocks, basis, rewrite: None }
    }

    pub(super) fn is_writing(&self) -> bool {
        self.rewrite.as_ref().is_some_and(|rewrite| rewrite.rest.is_some())
    }

    /// A rewrite begins and ends in one.
    pub(super) fn wants_checkpoint(&self) -> bool {
        match self.rewrite {
            Some(_) => !self.is_writing(),
            None => self.scheduler.is_rewrite_demanded(),
        }
    }

    /// Makes the stored map tell `state`, to which `pending_changes` has led since the last call.
    pub(super) fn store(
        &mut self,
        state: &State,
        keys: KeyHistory,
        pending_changes: &PendingChanges,
        is_last: bool,
    ) -> Result<Stored> {
        // A small map is left fresh, whatever has happened to it since the scrub last looked.
        let refreshes = is_last && self.shared.stored.lock().block_count() < self.step_blocks / 2;
        let must_start_anew =
            self.basis.is_none() || self.is_short_of_space(state, pending_changes)?;
        if must_start_anew {
            self.abandon();
        }
        let mut is_told = false;
        if self.rewrite.is_none()
            && let Some(number) = self
                .scheduler
                .start_rewrite(must_start_anew || refreshes || self.is_outgrown(state))
        {
            self.begin(number, state, keys);
            self.step()?;
            while must_start_anew && self.is_writing() {
                self.step()?;
            }
            is_told = self.rewrite.is_some() && !self.is_writing();
        }
        if !is_told && self.basis.is_none() {
            return Err(Error::DiskFull);
        }

        if is_told || pending_changes.bytes() > 0 {
            self.space.set_exhausted(must_start_anew && !is_told);
        }

        let shared = self.shared.clone();
        let mut map = shared.stored.lock();
        if !is_told {
            let changes = map_block::pack(
                pending_changes.changes().map(Piece::Change),
                self.data.page_size(),
            );
            map.extend(&self.data, changes, || self.space.take_for_map())?;
        }
        let (mut obsolete, mut number) = (Vec::new(), None);
        if let Some(rewrite) = &mut self.rewrite {
            rewrite.first_kept = rewrite.first_kept.min(map.changes().end);
        }
        if let Some(rewrite) = self.rewrite.take_if(|rewrite| rewrite.rest.is_none()) {
            (number, obsolete) = (Some(rewrite.number), self.install(rewrite, &mut map));
        }
        let root = map.seal(&self.data, || self.space.take_for_map(), &mut obsolete)?;
        Ok(Stored { root, obsolete, rewrite: number })
    }

    /// Call once the superblocks name the map, and its obsolete slots are free.
    pub(super) fn confirm(&self, stored: &Stored) {
        self.count_slots();
        if let Some(number) = stored.rewrite {
            self.scheduler.finish_rewrite(number, true);
        }
    }

    /// Whether adding the changes might leave no room for a whole map. Starting anew then refills the
    /// reserve.
    fn is_short_of_space(&self, state: &State, pending_changes: &PendingChanges) -> Result<bool> {
        // Any two blocks in a row hold more than one does.
        let blocks = 2 * pending_changes.bytes().div_ceil(self.data.page_size() as u64);
        if blocks == 0 {
            return Ok(false);
        }
        match self.space.ensure_free(
            self.space.slots_for_blocks(blocks) + self.space.whole_map_slots(state.growth),
        ) {
            Err(Error::DiskFull) => Ok(true),
            grown => grown.map(|()| false),
        }
    }

    /// Each of these pays for a rewrite with work of the same order.
    fn is_outgrown(&self, state: &State) -> bool {
        let (map, (slots, free)) = (self.shared.stored.lock(), self.space.usage());
        self.basis.is_some_and(|basis| {
            map.changes().len() > map.base().len() / 4 + 1
                || state.growth - basis.growth > basis.weight + MIN_GROWTH
                || slots - free < basis.used_slots / 2
        })
    }

    fn begin(&mut self, number: u64, state: &State, keys: KeyHistory) {
        let weight = Arc::new(AtomicU64::new(0));
        let counted = weight.clone();
        let pieces = Disassembly::new(state.clone())
            .inspect(move |piece| _ = counted.fetch_add(piece.weight(), Relaxed));
        let pieces = pieces.chain(keys.into_changes().map(Piece::Change));
        self.rewrite = Some(Rewrite {
            number,
            map: StoredMap::default(),
            rest: Some(Box::new(map_block::pack(pieces, self.data.page_size()))),
            weight,
            growth: state.growth,
            first_kept: usize::MAX,
        });
    }

    /// Writes some more of the new base, if there is one.
    pub(super) fn step(&mut self) -> Result<()> {
        let Some(Rewrite { map, rest, .. }) = &mut self.rewrite else { return Ok(()) };
        let Some(blocks) = rest else { return Ok(()) };
        let before = map.block_count();
        match map.extend(&self.data, blocks.take(self.step_blocks), || self.space.take_for_map()) {
            Ok(()) if map.block_count() - before < self.step_blocks => *rest = None,
            Ok(()) => {}
            Err(Error::DiskFull) => {
                tracing::warn!("the disk has no room to write the page map anew");
                if let Some(number) = self.abandon() {
                    self.scheduler.finish_rewrite(number, false);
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
        self.space.free_many(rewrite.map.slots());
        Some(rewrite.number)
    }

    fn install(
        &mut self,
        Rewrite { mut map, weight, growth, first_kept, .. }: Rewrite,
        old: &mut StoredMap,
    ) -> Vec<Slot> {
        let (weight, (slots, free)) = (weight.load(Relaxed), self.space.usage());
        self.basis = Some(Basis { weight, growth, used_slots: slots - free });
        self.space.note_map_weight(weight, growth);
        map.end_base();
        map.replace(old, first_kept)
    }

    fn count_slots(&self) {
        let new = self.rewrite.as_ref().map_or(0, |rewrite| rewrite.map.block_count());
        self.shared
            .slots
            .store(2 * (self.shared.stored.lock().block_count() + new) as u64, Relaxed);
    }
}
