//! Making one version durable in the data file, beside traffic, and deciding when to do so.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use eeva_pool::Slot;

use super::{LocalStorage, MapWriter};
use crate::{
    Health, Result, Version,
    file::SpaceRequest,
    format::{FORMAT_VERSION, Superblock},
    shared::Shared,
    wal,
};

const TICK: Duration = Duration::from_secs(1);
/// Under light traffic, checkpoints this often keep the WAL and the data file small.
const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(60);
/// Writes resume on a full disk once this many pages fit.
const RESUME_PAGES: usize = 16;

/// Makes checkpoints, and knows the last one. One thread owns it, so checkpoints never overlap.
pub(crate) struct Checkpointer {
    pub(crate) superblock: Superblock,
    pub(crate) map_writer: MapWriter,
    /// Slots that the checkpoint or the WAL named at the start, but the recovered state did not.
    pub(crate) stale: Vec<Slot>,
    pub(crate) storage: Arc<LocalStorage>,
}

impl Checkpointer {
    /// Returns the version that is now durable. Any error leaves the last checkpoint intact.
    pub(crate) fn run(&mut self) -> Result<Version> {
        let LocalStorage { shared, sequencer, data, space, wal, mark_writer, .. } = &*self.storage;
        let Shared { views, pool, options, .. } = shared;
        let started = Instant::now();
        views.release_deferred();
        let mut locked = sequencer.lock_blocking();
        let view = views.open_latest();
        let log_position = wal.position();
        let delta_savings = wal.delta_savings();
        let keys = locked.keys.history.clone();
        let pending_changes = std::mem::take(&mut locked.pending_changes);
        let keys_forgotten_through = keys.forgotten_through;
        let released = views.take_released();
        let is_last = locked.closed;
        let reserved = if is_last { 0 } else { wal::max_records(options.log_bytes) };
        drop(locked);

        // Includes images that only snapshots keep: a fork may inherit them after the WAL is recycled.
        pending_changes.flush_images(shared)?;
        let mut map = self.map_writer.store(&view, keys, &pending_changes, is_last)?;
        let version = view.version;
        let superblock = Superblock {
            format: FORMAT_VERSION,
            generation: self.superblock.generation + 1,
            version,
            version_limit: Version(version.0 + reserved),
            last_table: view.last_table,
            keys_forgotten_through,
            log_salt: wal.salt,
            log_position,
            has_index: true,
            chain_blocks: 0,
            last_of_chain: Default::default(),
            map: map.root,
            ..self.superblock
        };
        drop(view);
        data.sync()?;
        // A damaged copy goes first, so that a torn write never takes the only intact copy.
        let order = if data.is_superblock_intact(1) { [0, 1] } else { [1, 0] };
        order.into_iter().try_for_each(|copy| data.write_superblock(copy, &superblock))?;

        // Only from here on does nothing on disk need the old slots, or the WAL before `log_position`.
        sequencer.lock_blocking().version_limit = superblock.version_limit;
        self.superblock = superblock;
        pool.wait_for_write_back();
        space.free_many(released.into_chunks().flatten());
        space.free_many(map.obsolete.drain(..).chain(std::mem::take(&mut self.stale)));
        self.map_writer.confirm(&map);
        wal.recycle(log_position, delta_savings);
        // At a start, the label and the mark tie the two files to each other before the first commit.
        if !mark_writer.has_begun() {
            wal.relabel(&self.superblock)?;
        }
        mark_writer.record()?;
        shared.notify(|observer| observer.checkpointed(started.elapsed()));
        tracing::debug!(%version, took = ?started.elapsed(), "checkpoint");
        Ok(version)
    }

    /// The body of the checkpoint thread, which also expires idle snapshots and notices returning space.
    pub(crate) fn run_loop(mut self) -> Result<()> {
        let LocalStorage { shared, space, wal, .. } = &*self.storage.clone();
        let Shared { scheduler, views, snapshots, monitor, .. } = shared;
        let mut last_checkpoint = Instant::now();
        loop {
            let map_writer = &self.map_writer;
            let is_busy = map_writer.is_writing() || map_writer.wants_checkpoint();
            let timeout = if is_busy { Duration::ZERO } else { TICK };
            let closing = scheduler.wait(timeout);
            monitor.check()?;
            self.map_writer.step()?;
            snapshots.expire_stale();
            views.release_deferred();
            let full = monitor.get() == Health::DiskFull;
            let can_free = views.released() > 0;
            let behind = views.latest().version > self.superblock.version;
            let due = closing
                || self.map_writer.wants_checkpoint()
                || wal.wants_checkpoint()
                || views.has_much_to_free()
                || (full && can_free)
                || ((behind || can_free) && last_checkpoint.elapsed() > CHECKPOINT_INTERVAL);
            if let Some(number) = scheduler.start(due) {
                let version = self.run()?;
                scheduler.finish(number, version);
                last_checkpoint = Instant::now();
            }
            if closing {
                return Ok(());
            }
            let map_growth = views.latest().growth;
            let request = SpaceRequest {
                pages: RESUME_PAGES,
                is_bulk: false,
                frees_space: false,
                map_growth,
            };
            if full && space.grow_for(request).is_ok() {
                monitor.set(Health::Serving);
            }
        }
    }
}
