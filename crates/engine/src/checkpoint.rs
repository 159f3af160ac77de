//! Making one version durable in the data file, beside traffic.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Instant,
};

use eeva_pool::Slot;

use crate::{
    Result, Version,
    commit::Shrinkage,
    core::Core,
    data_file::{DataFile, SlotWriter},
    format::{
        change::{Change, KEY_BYTES, PUT_BYTES, TABLE_BYTES},
        map_block::{self, BlockLink, blocks_for},
        superblock::{FORMAT_VERSION, Superblock},
    },
    keys::KeyHistory,
    log,
    state::State,
};

/// The slots of the stored map.
#[derive(Default)]
pub(crate) struct Chain {
    pub(crate) slots: Vec<Slot>,
    pub(crate) last: BlockLink,
}

impl Chain {
    /// Writes `changes` to new blocks at the end of the chain, and does not sync them.
    pub(crate) fn extend(
        &mut self,
        data: &Arc<DataFile>,
        changes: impl Iterator<Item = Change>,
        mut take_slot: impl FnMut() -> Result<Slot>,
    ) -> Result<()> {
        let mut writer = SlotWriter::new(data.clone(), data.max_run_pages());
        for payload in map_block::pack(changes, data.page_size()) {
            let slot = take_slot()?;
            self.last = map_block::encode(writer.next(slot)?, slot, self.last, &payload);
            self.slots.push(slot);
        }
        writer.flush()
    }
}

/// The last checkpoint. One thread owns it, so checkpoints never overlap.
pub(crate) struct Checkpointer {
    pub(crate) superblock: Superblock,
    pub(crate) chain: Chain,
    /// Slots that only the log named when the store was opened.
    pub(crate) replaced_in_log: Vec<Slot>,
}

impl Checkpointer {
    /// Returns the version that is now durable. Any error leaves the last checkpoint intact.
    pub(crate) fn run(&mut self, core: &Core) -> Result<Version> {
        let started = Instant::now();
        let mut sequencer = core.sequencer.lock_blocking();
        let (view, log_position) = (core.views.open(), core.log.position());
        let (keys, shrinkage) =
            (sequencer.keys.history.clone(), std::mem::take(&mut sequencer.shrinkage));
        let reserved = if sequencer.closed { 0 } else { log::max_records(core.options.log_bytes) };
        drop(sequencer);

        self.flush_pages(core, &view)?;
        let old_map = self.store_map(core, &view, &keys, &shrinkage)?;
        let version = view.version;
        let superblock = Superblock {
            format: FORMAT_VERSION,
            generation: self.superblock.generation + 1,
            version,
            version_limit: Version(version.0 + reserved),
            last_table: view.last_table,
            keys_forgotten_through: keys.forgotten_through,
            log_salt: core.log.salt(),
            log_position,
            map_blocks: self.chain.slots.len() as u64,
            last_map_block: self.chain.last,
            ..self.superblock
        };
        drop(view);
        core.data.sync()?;
        (0..2).try_for_each(|copy| core.data.write_superblock(copy, &superblock))?;

        // Only now does nothing on disk name the old slots or the log before this point.
        core.sequencer.lock_blocking().version_limit = superblock.version_limit;
        core.map_slots.store(superblock.map_blocks, Relaxed);
        self.superblock = superblock;
        let released = core.views.take_released(version);
        core.pool.wait_for_write_back();
        core.space.free(
            released.into_iter().chain(old_map).chain(std::mem::take(&mut self.replaced_in_log)),
        );
        core.log.recycle(log_position);
        // At a start, these tie the two files to each other before the first commit.
        if !core.marker.has_begun() {
            core.log.relabel(&self.superblock)?;
        }
        core.marker.record(&core.log, &core.data)?;
        core.observe(|observer| observer.checkpointed(started.elapsed()));
        tracing::debug!(%version, took = ?started.elapsed(), "checkpoint");
        Ok(version)
    }

    fn flush_pages(&self, core: &Core, state: &State) -> Result<()> {
        let changes = state.changes_since(self.superblock.version, |_| None);
        let images = changes.filter_map(|change| match change {
            Change::Put { entry, .. } => entry.image(),
            _ => None,
        });
        let mut images: Vec<_> = images.collect();
        images.sort_unstable();
        core.pool.flush(images).map_err(|_| core.monitor.stop_error())?;
        // A worker may still be writing an image that the flush wrote too. If that landed after
        // the sync, a power cut could tear a page that the checkpoint relies on.
        core.pool.wait_for_write_back();
        Ok(())
    }

    /// Adds what changed to the chain, or starts a new one, and then returns the old one's slots.
    fn store_map(
        &mut self,
        core: &Core,
        state: &State,
        keys: &KeyHistory,
        shrinkage: &Shrinkage,
    ) -> Result<Vec<Slot>> {
        let tables =
            state.tables().map(|(_, table)| TABLE_BYTES + table.pages.written() * PUT_BYTES);
        let whole_bytes = tables.sum::<u64>() + keys.len() as u64 * KEY_BYTES;
        let whole = blocks_for(whole_bytes, core.shape.page_size);
        let delta = |since| {
            let drops = shrinkage.dropped.iter().map(|&table| Change::Drop { table });
            let rest = state.changes_since(since, |table| shrinkage.cuts.get(&table).copied());
            drops.chain(rest).chain(keys.changes_since(since))
        };
        let added =
            map_block::pack(delta(self.superblock.version), core.shape.page_size).count() as u64;
        let take_slot = || core.space.take_for_map();

        // Starting anew bounds the time to load the map, and on a full disk refills the reserve.
        let (_, free) = core.space.usage();
        if self.chain.slots.len() as u64 + added > 2 * whole || free < added + whole {
            let old = std::mem::take(&mut self.chain);
            let everything =
                state.changes_since(Version(0), |_| None).chain(keys.changes_since(Version(0)));
            return self.chain.extend(&core.data, everything, take_slot).map(|()| old.slots);
        }
        self.chain
            .extend(&core.data, delta(self.superblock.version), take_slot)
            .map(|()| Vec::new())
    }
}
