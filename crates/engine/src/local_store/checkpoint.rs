//! Making one version durable in the data file, beside traffic.

use std::{sync::Arc, time::Instant};

use eeva_pool::Slot;

use super::MapWriter;
use crate::{
    Result, Version,
    commit::{PendingChanges, Sequencer},
    file::{
        DataFile, Space,
        format::superblock::{FORMAT_VERSION, Superblock},
    },
    wal::{self, MarkWriter, Wal},
};

/// Makes checkpoints, and knows the last one. One thread owns it, so checkpoints never overlap.
pub(crate) struct Checkpointer {
    pub(crate) superblock: Superblock,
    pub(crate) map_writer: MapWriter,
    /// Slots that the checkpoint or the WAL named at the start, but the recovered state did not.
    pub(crate) stale: Vec<Slot>,
    pub(crate) log_bytes: u64,
    pub(crate) sequencer: Arc<Sequencer>,
    pub(crate) data: Arc<DataFile>,
    pub(crate) space: Arc<Space>,
    pub(crate) wal: Arc<Wal>,
    pub(crate) mark_writer: Arc<MarkWriter>,
}

impl Checkpointer {
    /// Returns the version that is now durable. Any error leaves the last checkpoint intact.
    pub(crate) fn run(&mut self) -> Result<Version> {
        let Sequencer { views, pool, hooks, .. } = &*self.sequencer;
        let started = Instant::now();
        views.release_deferred();
        let mut locked = self.sequencer.lock_blocking();
        let view = views.open_latest();
        let log_position = self.wal.position();
        let delta_savings = self.wal.delta_savings();
        let keys = locked.keys.history.clone();
        let pending_changes = std::mem::take(&mut locked.pending_changes);
        let keys_forgotten_through = keys.forgotten_through;
        let released = views.take_released();
        let is_last = locked.closed;
        let reserved = if is_last { 0 } else { wal::max_records(self.log_bytes) };
        drop(locked);

        self.flush_pages(&pending_changes)?;
        let mut map = self.map_writer.store(&view, keys, &pending_changes, is_last)?;
        let version = view.version;
        let superblock = Superblock {
            format: FORMAT_VERSION,
            generation: self.superblock.generation + 1,
            version,
            version_limit: Version(version.0 + reserved),
            last_table: view.last_table,
            keys_forgotten_through,
            log_salt: self.wal.salt,
            log_position,
            has_index: true,
            chain_blocks: 0,
            last_of_chain: Default::default(),
            map: map.root,
            ..self.superblock
        };
        drop(view);
        self.data.sync()?;
        // A damaged copy goes first, so that a torn write never takes the only intact copy.
        let order = if self.data.is_superblock_intact(1) { [0, 1] } else { [1, 0] };
        order.into_iter().try_for_each(|copy| self.data.write_superblock(copy, &superblock))?;

        // Only from here on does nothing on disk need the old slots, or the WAL before `log_position`.
        self.sequencer.lock_blocking().version_limit = superblock.version_limit;
        self.superblock = superblock;
        pool.wait_for_write_back();
        self.space.free_many(released.into_chunks().flatten());
        self.space.free_many(map.obsolete.drain(..).chain(std::mem::take(&mut self.stale)));
        self.map_writer.confirm(&map);
        self.wal.recycle(log_position, delta_savings);
        // At a start, the label and the mark tie the two files to each other before the first commit.
        if !self.mark_writer.has_begun() {
            self.wal.relabel(&self.superblock)?;
        }
        self.mark_writer.record()?;
        hooks.notify(|observer| observer.checkpointed(started.elapsed()));
        tracing::debug!(%version, took = ?started.elapsed(), "checkpoint");
        Ok(version)
    }

    /// Includes images that only snapshots keep: a fork may inherit them after the WAL is recycled.
    fn flush_pages(&self, pending_changes: &PendingChanges) -> Result<()> {
        let Sequencer { pool, monitor, .. } = &*self.sequencer;
        pool.flush(pending_changes.images()).map_err(|_| monitor.stop_error())?;
        // A worker may still be writing an image that the flush wrote too. If that write finished after
        // the sync, a power cut could tear a page that the checkpoint relies on.
        pool.wait_for_write_back();
        Ok(())
    }
}
