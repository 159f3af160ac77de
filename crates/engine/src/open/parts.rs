//! Building the parts of an open store, and handing each the others that it needs.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use eeva_disk::Disk;
use eeva_pool::Pool;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::{
    load::Loaded,
    recovery::{Files, Recovered},
};
use crate::{
    Options, Result, Stats, Usage,
    background::Background,
    commit::{self, Catalog, Ledger, Sequencer, Stage, Supplies},
    file::{DataFile, Space, format::superblock::StoreId},
    health::Monitor,
    log::{Log, Marker},
    map::{Snapshots, State, Views},
    options::Hooks,
    read::Shelf,
    schedule::Schedule,
    upkeep::{
        Checkpointer, Compactor, Findings, Maintenance, MapKeeper, Scrubber, SharedMap, Watcher,
    },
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
    pub(crate) views: Arc<Views>,
    pub(crate) snapshots: Arc<Snapshots>,
    pub(crate) data: Arc<DataFile>,
    space: Arc<Space>,
    pub(super) log: Arc<Log>,
    marker: Arc<Marker>,
    pub(crate) sequencer: Arc<Sequencer>,
    pub(crate) stage: Arc<Stage>,
    pub(crate) catalog: Catalog,
    pub(crate) shelf: Arc<Shelf>,
    pub(crate) compactor: Arc<Compactor>,
    map: Arc<SharedMap>,
    pub(crate) findings: Arc<Findings>,
    /// Held while usage is measured, so that this takes one background thread at most.
    measuring: Arc<async_lock::Mutex<()>>,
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
        Recovered { loaded, slots, stale, journal, loss, .. }: Recovered,
    ) -> Result<(Arc<Self>, Checkpointer)> {
        let Loaded { mut state, keys, map, base_weight, bad_copies } = loaded;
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
        let ledger = Ledger { keys, journal, version_limit: state.version, closed: false };

        let hooks = Hooks(options.observer.clone());
        let schedule = Arc::new(Schedule::new(monitor.clone()));
        let background = Arc::new(Background::new(monitor.clone()));
        let max_released = (options.log_bytes / 2) as usize / shape.page_size;
        let views = Arc::new(Views::new(state, pool.clone(), max_released));
        let snapshots = Arc::new(Snapshots::new(views.clone(), &options, shape.page_size)?);
        let space = Arc::new(Space::new(data.clone(), slots, &options));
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
        let marker = Arc::new(Marker::new(log.clone(), data.clone()));
        let parts = Self {
            compactor: Arc::new(Compactor {
                turn: async_lock::Mutex::new(()),
                sequencer: sequencer.clone(),
                supplies: supplies.clone(),
                views: views.clone(),
                snapshots: snapshots.clone(),
                pool: pool.clone(),
                data: data.clone(),
                space: space.clone(),
                log: log.clone(),
                marker: marker.clone(),
                schedule: schedule.clone(),
                background: background.clone(),
            }),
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
                max_named_snapshots: options.max_named_snapshots,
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
            marker,
            store_id: superblock.store_id,
            map: Arc::new(SharedMap { stored: map.into(), slots: 0.into() }),
            findings: Arc::new(Findings {
                map_faults: (bad_copies.len() as u64).into(),
                ..Findings::default()
            }),
            measuring: async_lock::Mutex::new(()).into(),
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
            keeper: MapKeeper::new(
                parts.map.clone(),
                base_weight,
                parts.options.log_bytes,
                parts.data.clone(),
                parts.space.clone(),
                parts.schedule.clone(),
            ),
            stale,
            log_bytes: parts.options.log_bytes,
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

    pub(super) fn scrubber(&self) -> Scrubber {
        Scrubber {
            bytes_per_second: self.options.scrub_rate,
            interval: self.options.scrub_interval,
            findings: self.findings.clone(),
            map: self.map.clone(),
            views: self.views.clone(),
            pool: self.pool.clone(),
            data: self.data.clone(),
            schedule: self.schedule.clone(),
            monitor: self.monitor.clone(),
            damaged: Default::default(),
            last_review: std::time::Instant::now(),
            is_map_damaged: self.findings.map_faults.load(Relaxed) > 0,
        }
    }

    pub(crate) async fn usage(&self) -> Result<Usage> {
        let turn = self.measuring.lock_arc().await;
        let state = State::clone(&self.views.peek());
        let measure = move || {
            let _turn = turn;
            Ok(state.usage())
        };
        self.background.run(measure).await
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
            tables: state.tables.len() as u64,
            commits: self.sequencer.commits.load(Relaxed),
            conflicts: self.sequencer.conflicts.load(Relaxed),
            log_syncs: self.log.syncs.load(Relaxed),
            log_bytes: self.log.file_bytes(),
            checkpoints: self.schedule.checkpoints(),
            page_reads: self.data.pages_read.load(Relaxed),
            failed_reads: self.shelf.failed_reads.load(Relaxed),
            page_writes: self.data.pages_written.load(Relaxed),
            data_file_bytes: self.data.bytes_with(slots),
            disk_free_bytes: *self.disk_free_bytes.lock(),
            used_slots: slots - free,
            map_slots: self.map.slots.load(Relaxed),
            dirty_frames: self.pool.dirty_frames() as u64,
            open_snapshots: self.snapshots.len() as u64,
            expired_snapshots: self.snapshots.expired.load(Relaxed),
            old_versions: self.views.kept() as u64,
            named_snapshots: state.named.len() as u64,
            scrubbed_pages: self.findings.pages.load(Relaxed),
            scrub_passes: self.findings.passes.load(Relaxed),
            damaged_pages: self.findings.damaged_pages.load(Relaxed),
            map_faults: self.findings.map_faults.load(Relaxed),
            partitions: self.pool.stats(),
        }
    }
}
