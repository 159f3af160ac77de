//! Making one version durable in the data file, beside traffic.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Instant,
};

use eeva_pool::{Pool, Slot};

use crate::{
    Result, Version,
    commit::{KeyHistory, Sequencer, Shrinkage},
    file::{
        Chain, DataFile, Space,
        format::{
            change::{KEY_BYTES, PUT_BYTES, TABLE_BYTES},
            map_block::{self, blocks_for},
            superblock::{FORMAT_VERSION, Superblock},
        },
    },
    health::Monitor,
    log::{self, Log, Marker},
    map::{Change, State, Views},
    options::Hooks,
};

/// The last checkpoint. One thread owns it, so checkpoints never overlap.
pub(crate) struct Checkpointer {
    pub(crate) superblock: Superblock,
    pub(crate) chain: Chain,
    /// Slots that only the log named when the store was opened.
    pub(crate) replaced_in_log: Vec<Slot>,
    pub(crate) log_bytes: u64,
    pub(crate) map_slots: Arc<AtomicU64>,
    pub(crate) sequencer: Arc<Sequencer>,
    pub(crate) views: Arc<Views>,
    pub(crate) pool: Arc<Pool>,
    pub(crate) data: Arc<DataFile>,
    pub(crate) space: Arc<Space>,
    pub(crate) log: Arc<Log>,
    pub(crate) marker: Arc<Marker>,
    pub(crate) monitor: Arc<Monitor>,
    pub(crate) hooks: Hooks,
}

impl Checkpointer {
    /// Returns the version that is now durable. Any error leaves the last checkpoint intact.
    pub(crate) fn run(&mut self) -> Result<Version> {
        let started = Instant::now();
        let mut ledger = self.sequencer.ledger.lock_blocking();
        let (view, log_position) = (self.views.open(), self.log.position());
        let (keys, shrinkage) =
            (ledger.keys.history.clone(), std::mem::take(&mut ledger.shrinkage));
        let reserved = if ledger.closed { 0 } else { log::max_records(self.log_bytes) };
        drop(ledger);

        self.flush_pages(&view)?;
        let old_map = self.store_map(&view, &keys, &shrinkage)?;
        let version = view.version;
        let superblock = Superblock {
            format: FORMAT_VERSION,
            generation: self.superblock.generation + 1,
            version,
            version_limit: Version(version.0 + reserved),
            last_table: view.last_table,
            keys_forgotten_through: keys.forgotten_through,
            log_salt: self.log.salt(),
            log_position,
            map_blocks: self.chain.slots.len() as u64,
            last_map_block: self.chain.last,
            ..self.superblock
        };
        drop(view);
        self.data.sync()?;
        (0..2).try_for_each(|copy| self.data.write_superblock(copy, &superblock))?;

        // Only now does nothing on disk name the old slots or the log before this point.
        self.sequencer.ledger.lock_blocking().version_limit = superblock.version_limit;
        self.map_slots.store(superblock.map_blocks, Relaxed);
        self.superblock = superblock;
        let released = self.views.take_released(version);
        self.pool.wait_for_write_back();
        self.space.free(
            released.into_iter().chain(old_map).chain(std::mem::take(&mut self.replaced_in_log)),
        );
        self.log.recycle(log_position);
        // At a start, these tie the two files to each other before the first commit.
        if !self.marker.has_begun() {
            self.log.relabel(&self.superblock)?;
        }
        self.marker.record()?;
        self.hooks.tell(|observer| observer.checkpointed(started.elapsed()));
        tracing::debug!(%version, took = ?started.elapsed(), "checkpoint");
        Ok(version)
    }

    fn flush_pages(&self, state: &State) -> Result<()> {
        let changes = state.changes_since(self.superblock.version, |_| None);
        let images = changes.filter_map(|change| match change {
            Change::Put { entry, .. } => entry.image(),
            _ => None,
        });
        let mut images: Vec<_> = images.collect();
        images.sort_unstable();
        self.pool.flush(images).map_err(|_| self.monitor.stop_error())?;
        // A worker may still be writing an image that the flush wrote too. If that landed after
        // the sync, a power cut could tear a page that the checkpoint relies on.
        self.pool.wait_for_write_back();
        Ok(())
    }

    /// Adds what changed to the chain, or starts a new one, and then returns the old one's slots.
    fn store_map(
        &mut self,
        state: &State,
        keys: &KeyHistory,
        shrinkage: &Shrinkage,
    ) -> Result<Vec<Slot>> {
        let tables =
            state.tables().map(|(_, table)| TABLE_BYTES + table.pages.written() * PUT_BYTES);
        let whole_bytes = tables.sum::<u64>() + keys.len() as u64 * KEY_BYTES;
        let whole = blocks_for(whole_bytes, self.data.page_size());
        let delta = |since| {
            let drops = shrinkage.dropped.iter().map(|&table| Change::Drop { table });
            let rest = state.changes_since(since, |table| shrinkage.cuts.get(&table).copied());
            drops.chain(rest).chain(keys.changes_since(since))
        };
        let added =
            map_block::pack(delta(self.superblock.version), self.data.page_size()).count() as u64;
        let take_slot = || self.space.take_for_map();

        // Starting anew bounds the time to load the map, and on a full disk refills the reserve.
        let (_, free) = self.space.usage();
        if self.chain.slots.len() as u64 + added > 2 * whole || free < added + whole {
            let old = std::mem::take(&mut self.chain);
            let everything =
                state.changes_since(Version(0), |_| None).chain(keys.changes_since(Version(0)));
            return self.chain.extend(&self.data, everything, take_slot).map(|()| old.slots);
        }
        self.chain
            .extend(&self.data, delta(self.superblock.version), take_slot)
            .map(|()| Vec::new())
    }
}
