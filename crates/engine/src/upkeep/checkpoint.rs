//! Making one version durable in the data file, beside traffic.

use std::{sync::Arc, time::Instant};

use eeva_pool::{Pool, Slot};

use super::MapKeeper;
use crate::{
    Result, Version,
    commit::{Journal, Sequencer},
    file::{
        DataFile, Space,
        format::superblock::{FORMAT_VERSION, Superblock},
    },
    health::Monitor,
    log::{self, Log, Marker},
    map::Views,
    options::Hooks,
};

/// The last checkpoint. One thread owns it, so checkpoints never overlap.
pub(crate) struct Checkpointer {
    pub(crate) superblock: Superblock,
    pub(crate) keeper: MapKeeper,
    /// Slots that the files named when the store was opened, and its state did not.
    pub(crate) stale: Vec<Slot>,
    pub(crate) log_bytes: u64,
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
        self.views.release_deferred();
        let mut ledger = self.sequencer.ledger.lock_blocking();
        let (view, log_position) = (self.views.open_latest(), self.log.position());
        let spared_bytes = self.log.spared_bytes();
        let (keys, journal) = (ledger.keys.history.clone(), std::mem::take(&mut ledger.journal));
        let (keys_forgotten_through, released) =
            (keys.forgotten_through, self.views.take_released());
        let is_last = ledger.closed;
        let reserved = if is_last { 0 } else { log::max_records(self.log_bytes) };
        drop(ledger);

        self.flush_pages(&journal)?;
        let mut map = self.keeper.store(&view, keys, &journal, is_last)?;
        let version = view.version;
        let superblock = Superblock {
            format: FORMAT_VERSION,
            generation: self.superblock.generation + 1,
            version,
            version_limit: Version(version.0 + reserved),
            last_table: view.last_table,
            keys_forgotten_through,
            log_salt: self.log.salt(),
            log_position,
            has_index: true,
            chain_blocks: 0,
            last_of_chain: Default::default(),
            map: map.root,
            ..self.superblock
        };
        drop(view);
        self.data.sync()?;
        // A damaged copy goes first, so that a torn write never takes the only whole one.
        let order = if self.data.is_superblock_whole(1) { [0, 1] } else { [1, 0] };
        order.into_iter().try_for_each(|copy| self.data.write_superblock(copy, &superblock))?;

        // Only now does nothing on disk name the old slots or the log before this point.
        self.sequencer.ledger.lock_blocking().version_limit = superblock.version_limit;
        self.superblock = superblock;
        self.pool.wait_for_write_back();
        self.space.free_many(released.into_batches().flatten());
        self.space.free_many(map.obsolete.drain(..).chain(std::mem::take(&mut self.stale)));
        self.keeper.confirm(&map);
        self.log.recycle(log_position, spared_bytes);
        // At a start, these tie the two files to each other before the first commit.
        if !self.marker.has_begun() {
            self.log.relabel(&self.superblock)?;
        }
        self.marker.record()?;
        self.hooks.tell(|observer| observer.checkpointed(started.elapsed()));
        tracing::debug!(%version, took = ?started.elapsed(), "checkpoint");
        Ok(version)
    }

    /// Writes the images that only snapshots keep too, since a fork may take them up once the log no
    /// longer has them.
    fn flush_pages(&self, journal: &Journal) -> Result<()> {
        self.pool.flush(journal.images()).map_err(|_| self.monitor.stop_error())?;
        // A worker may still be writing an image that the flush wrote too. If that landed after
        // the sync, a power cut could tear a page that the checkpoint relies on.
        self.pool.wait_for_write_back();
        Ok(())
    }
}
