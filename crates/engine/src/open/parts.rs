//! Building the parts of an open store, and handing each the others that it needs.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use eeva_disk::Disk;
use eeva_pool::Pool;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::recovery::{Files, Recovered};
use crate::{
    Options, Result, Stats,
    background::Background,
    commit::{self, Catalog, Ledger, Sequencer, Stage, Supplies},
    file::{DataFile, FIRST_SLOT_OFFSET, Space, format::superblock::StoreId},
    health::Monitor,
    log::{Log, Marker},
    map::{Snapshots, Views},
    options::Hooks,
    read::Shelf,
    schedule::Schedule,
    upkeep::{Checkpointer, Maintenance, Watcher},
};

/// More tables than the lost part of any likely log has created, and few of the 2^32 ids.
const MAX_LOST_TABLES: u64 = 1 << 24;

/// For the store's handle, and for starting and stopping. No part refers to this.
pub(crate) struct Parts {
    pub(crate) options: Options,
    pub(crate) store_id: StoreId,
    pub(crate) monitor: Arc<Monitor>,
    pub(crate) schedule: Arc<Schedule>,
    pub(super) background: Arc<Background>,
    pub(crate) pool: Arc<Pool>,
    views: Arc<Views>,
    pub(crate) snapshots: Arc<Snapshots>,
    pub(crate) data: Arc<DataFile>,
    space: Arc<Space>,
    pub(super) log: Arc<Log>,
    marker: Arc<Marker>,
    pub(crate) sequencer: Arc<Sequencer>,
    pub(crate) stage: Arc<Stage>,
    pub(crate) catalog: Catalog,
    pub(crate) shelf: Arc<Shelf>,
    map_slots: Arc<AtomicU64>,
    disk_free_bytes: Arc<Mutex<Option<u64>>>,
}

impl Parts {
    pub(super) fn assemble(
        options: Options,
        shape: eeva_pool::Config,
        monitor: Arc<Monitor>,
        pool: Arc<Pool>,
        disk: &dyn Disk,
        Files { data, log, superblock, .. }: Files,
        Recovered { mut state, keys, chain, slots, shrinkage, retired, loss, .. }: Recovered,
    ) -> Result<(Arc<Self>, Checkpointer)> {
        // Clients may have seen any version up to the limit, on commits that were then lost. The
        // same goes for the ids of the tables that those created.
        let lost_versions = superblock.version_limit.0 - state.version.0;
        let lost_tables = match loss {
            Some(_) => lost_versions.min(MAX_LOST_TABLES) as u32,
            None if superblock.was_closed() => 0,
            None => commit::MAX_UNSYNCED_TABLES,
        };
        state.version = superblock.version_limit;
        state.last_table = state.last_table.saturating_add(lost_tables);
        let ledger = Ledger { keys, shrinkage, version_limit: state.version, closed: false };

        let hooks = Hooks(options.observer.clone());
        let schedule = Arc::new(Schedule::new(monitor.clone()));
        let background = Arc::new(Background::new(monitor.clone()));
        let max_released = (options.log_bytes / 2) as usize / shape.page_size;
        let views = Arc::new(Views::new(state, pool.clone(), max_released));
        let snapshots = Arc::new(Snapshots::new(views.clone(), &options, shape.page_size)?);
        let space = Arc::new(Space::new(data.clone(), slots, options.idempotency_keys));
        let log = log.mend(disk, &superblock.store_id, options.log_bytes)?;
        let log = Arc::new(Log::new(
            log,
            superblock.version_limit,
            &options,
            monitor.clone(),
            schedule.clone(),
        )?);
        let sequencer = Arc::new(Sequencer {
            ledger: async_lock::Mutex::new(ledger),
            views: views.clone(),
            pool: pool.clone(),
            shape,
            log: log.clone(),
            schedule: schedule.clone(),
            background: background.clone(),
            monitor: monitor.clone(),
            hooks: hooks.clone(),
            commits: 0.into(),
            conflicts: 0.into(),
        });
        let supplies = Arc::new(Supplies {
            space: space.clone(),
            views: views.clone(),
            snapshots: snapshots.clone(),
            schedule: schedule.clone(),
            background: background.clone(),
            monitor: monitor.clone(),
        });
        let parts = Self {
            stage: Arc::new(Stage {
                sequencer: sequencer.clone(),
                supplies: supplies.clone(),
                pool: pool.clone(),
                shape,
                frames: Arc::new(Semaphore::new(Stage::max_frames(&shape))),
                data: data.clone(),
                background: background.clone(),
                monitor: monitor.clone(),
                max_commit_bytes: options.max_commit_bytes,
            }),
            catalog: Catalog {
                sequencer: sequencer.clone(),
                supplies,
                max_tables: options.max_tables,
            },
            shelf: Arc::new(Shelf {
                views: views.clone(),
                snapshots: snapshots.clone(),
                pool: pool.clone(),
                shape,
                data: data.clone(),
                monitor: monitor.clone(),
                hooks,
                zeros: vec![0; shape.page_size].into(),
                failed_reads: 0.into(),
            }),
            marker: Arc::new(Marker::new(log.clone(), data.clone())),
            store_id: superblock.store_id,
            map_slots: Arc::default(),
            disk_free_bytes: Arc::new(disk.free_bytes().into()),
            options,
            monitor,
            schedule,
            background,
            pool,
            views,
            snapshots,
            data,
            space,
            log,
            sequencer,
        };
        let checkpointer = Checkpointer {
            superblock,
            chain,
            replaced_in_log: retired.iter().map(|image| image.slot).collect(),
            log_bytes: parts.options.log_bytes,
            map_slots: parts.map_slots.clone(),
            sequencer: parts.sequencer.clone(),
            views: parts.views.clone(),
            pool: parts.pool.clone(),
            data: parts.data.clone(),
            space: parts.space.clone(),
            log: parts.log.clone(),
            marker: parts.marker.clone(),
            monitor: parts.monitor.clone(),

            hooks: Hooks(parts.options.observer.clone()),
        };
        Ok((Arc::new(parts), checkpointer))
    }

    pub(super) fn maintenance(&self, checkpointer: Checkpointer) -> Maintenance {
        Maintenance {
            checkpointer,
            schedule: self.schedule.clone(),
            views: self.views.clone(),
            snapshots: self.snapshots.clone(),
            space: self.space.clone(),
            log: self.log.clone(),
            monitor: self.monitor.clone(),
        }
    }

    pub(super) fn watcher(&self, disk: &Arc<dyn Disk>) -> Watcher {
        Watcher {
            disk: disk.clone(),
            data: self.data.clone(),
            log: self.log.clone(),
            marker: self.marker.clone(),
            sequencer: self.sequencer.clone(),
            schedule: self.schedule.clone(),
            monitor: self.monitor.clone(),
            disk_free_bytes: self.disk_free_bytes.clone(),
        }
    }

    /// Wakes every thread and every waiting call, for good.
    pub(super) fn halt(&self) {
        self.log.stop();
        self.pool.stop();
        self.stage.frames.close();
        self.background.close();
        self.schedule.close();
    }

    pub(crate) fn stats(&self) -> Stats {
        let (state, (slots, free)) = (self.views.peek(), self.space.usage());
        Stats {
            version: state.version,
            tables: state.table_count() as u64,
            commits: self.sequencer.commits.load(Relaxed),
            conflicts: self.sequencer.conflicts.load(Relaxed),
            log_syncs: self.log.syncs.load(Relaxed),
            log_bytes: self.log.file_bytes(),
            checkpoints: self.schedule.checkpoints(),
            page_reads: self.data.pages_read.load(Relaxed),
            failed_reads: self.shelf.failed_reads.load(Relaxed),
            page_writes: self.data.pages_written.load(Relaxed),
            data_file_bytes: FIRST_SLOT_OFFSET + slots * self.data.page_size() as u64,
            disk_free_bytes: *self.disk_free_bytes.lock(),
            used_slots: slots - free,
            map_slots: self.map_slots.load(Relaxed),
            dirty_frames: self.pool.dirty_frames() as u64,
            open_snapshots: self.snapshots.len() as u64,
            expired_snapshots: self.snapshots.expired.load(Relaxed),
            old_versions: self.views.kept() as u64,
            partitions: self.pool.stats(),
        }
    }
}
