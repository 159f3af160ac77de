//! Building the parts that every open store has, and handing each the others that it needs.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use eeva_policy::Forecaster;
use eeva_pool::{Backing, Pool, Workers};
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use crate::{
    Options, Result, Stats, Usage,
    background::Background,
    cache::Medium,
    commit::{Catalog, Differ, Ledger, Sequencer, Stage, Supplies},
    error::IoContext,
    file::{Space, format::superblock::StoreId},
    health::Monitor,
    log::Outlet,
    map::{Snapshots, State, Views},
    options::Hooks,
    read::Shelf,
    sampler::Sampler,
    schedule::Schedule,
    upkeep::{Findings, ForecastBoard},
};

/// What is there before the store's contents are.
pub(super) struct Basics {
    pub(super) options: Options,
    pub(super) shape: eeva_pool::Config,
    pub(super) monitor: Arc<Monitor>,
    pub(super) schedule: Arc<Schedule>,
    pub(super) background: Arc<Background>,
    pool: Arc<Pool>,
}

impl Basics {
    pub(super) fn start(
        options: Options,
        page_size: usize,
        monitor: Arc<Monitor>,
        backing: Box<dyn Backing>,
    ) -> Result<(Self, Workers)> {
        let shape = options.validate(page_size)?;
        let policy = |frames| options.policy.build(frames, &options.policy_settings);
        let (pool, workers) =
            Pool::start(shape, policy, backing).or_could_not("allocate the buffer pool")?;
        let schedule = Arc::new(Schedule::new(monitor.clone()));
        let background = Arc::new(Background::new(monitor.clone()));
        Ok((Self { options, shape, monitor, schedule, background, pool }, workers))
    }

    pub(super) fn views(&self, state: State) -> Arc<Views> {
        let max_released = (self.options.log_bytes / 2) as usize / self.shape.page_size;
        Arc::new(Views::new(state, self.pool.clone(), self.schedule.clone(), max_released))
    }
}

/// Where a store keeps its commits and its pages.
pub(super) struct Storage {
    pub(super) store_id: StoreId,
    pub(super) outlet: Outlet,
    pub(super) medium: Medium,
    pub(super) space: Option<Arc<Space>>,
    pub(super) disk_free_bytes: Option<u64>,
}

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
    pub(crate) sequencer: Arc<Sequencer>,
    pub(crate) stage: Arc<Stage>,
    pub(crate) catalog: Catalog,
    pub(crate) shelf: Arc<Shelf>,
    pub(crate) findings: Arc<Findings>,
    pub(crate) forecast: Arc<ForecastBoard>,
    pub(super) warmed_pages: Arc<AtomicU64>,
    /// Held while usage is measured, so that this takes one background thread at most.
    measuring: Arc<async_lock::Mutex<()>>,
    pub(super) disk_free_bytes: Arc<Mutex<Option<u64>>>,
}

impl Parts {
    pub(super) fn assemble(
        Basics { options, shape, monitor, schedule, background, pool }: Basics,
        Storage { store_id, outlet, medium, space, disk_free_bytes }: Storage,
        views: Arc<Views>,
        ledger: Ledger,
    ) -> Result<Arc<Self>> {
        let hooks = Hooks(options.observer.clone());
        let sample = options.forecast.then(|| Forecaster::sample_for(shape.frames));
        let sampler = sample.map(|sample| Arc::new(Sampler::new(sample, pool.clone())));
        let snapshots = Arc::new(Snapshots::new(views.clone(), &options, shape.page_size)?);
        let sequencer = Arc::new(Sequencer {
            ledger: async_lock::Mutex::new(ledger),
            views: views.clone(),
            pool: pool.clone(),
            shape,
            log: outlet,
            schedule: schedule.clone(),
            background: background.clone(),
            monitor: monitor.clone(),
            hooks: hooks.clone(),
            sampler: sampler.clone(),
            commits: 0.into(),
            conflicts: 0.into(),
            is_following: false.into(),
        });
        let supplies = Arc::new(Supplies {
            space,
            views: views.clone(),
            snapshots: snapshots.clone(),
            schedule: schedule.clone(),
            background: background.clone(),
            monitor: monitor.clone(),
        });
        let findings = Arc::<Findings>::default();
        let differ = matches!(medium, Medium::File(_)).then(|| {
            let is_damaged = findings.is_damaged.subscribe();
            Differ::new(views.clone(), pool.clone(), shape.page_size, is_damaged)
        });
        Ok(Arc::new(Self {
            stage: Arc::new(Stage {
                sequencer: sequencer.clone(),
                supplies: supplies.clone(),
                pool: pool.clone(),
                shape,
                frames: Arc::new(Semaphore::new(Stage::max_frames(&shape))),
                medium: medium.clone(),
                differ,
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
                medium,
                monitor: monitor.clone(),
                hooks,
                sampler,
                zeros: vec![0; shape.page_size].into(),
                failed_reads: Default::default(),
            }),
            findings,
            forecast: Arc::default(),
            warmed_pages: Arc::default(),
            measuring: async_lock::Mutex::new(()).into(),
            disk_free_bytes: Arc::new(disk_free_bytes.into()),
            store_id,
            options,
            monitor,
            schedule,
            background,
            pool,
            views,
            snapshots,
            sequencer,
        }))
    }

    pub(crate) async fn usage(&self) -> Result<Usage> {
        let turn = self.measuring.lock_arc().await;
        let state = State::clone(&self.views.visible());
        let measure = move || {
            let _turn = turn;
            Ok(state.usage())
        };
        self.background.run(measure).await
    }

    /// Wakes every thread and every waiting call, for good.
    pub(super) fn halt(&self) {
        self.sequencer.log.stop();
        self.shelf.medium.stop();
        self.pool.stop();
        self.stage.frames.close();
        self.background.close();
        self.schedule.close();
    }

    /// Without the figures that depend on where the pages are kept.
    pub(crate) fn stats(&self) -> Stats {
        let (state, log, file) =
            (self.views.visible(), self.sequencer.log.log(), self.shelf.medium.file());
        Stats {
            version: state.version,
            tables: state.tables.len() as u64,
            commits: self.sequencer.commits.load(Relaxed),
            conflicts: self.sequencer.conflicts.load(Relaxed),
            log_syncs: log.map_or(0, |log| log.syncs.load(Relaxed)),
            log_written_bytes: log.map_or(0, |log| log.written_bytes.load(Relaxed)),
            log_bytes: log.map_or(0, |log| log.file_bytes()),
            checkpoints: self.schedule.checkpoints(),
            page_reads: file.pages_read.load(Relaxed),
            failed_reads: self.shelf.failed_reads.count(),
            warmed_pages: self.warmed_pages.load(Relaxed),
            page_writes: file.pages_written.load(Relaxed),
            disk_free_bytes: *self.disk_free_bytes.lock(),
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
            ..Stats::default()
        }
    }
}
