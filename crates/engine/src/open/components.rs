//! Building the components that every open store has, and wiring them together.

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
    commit::{Catalog, Sequencer, SequencerState, Stage},
    error::IoContext,
    file::format::superblock::StoreId,
    health::{Monitor, ScrubFindings},
    maintenance::SharedForecast,
    map::{Snapshots, State, Views},
    options::Hooks,
    read::ReadContext,
    sampler::Sampler,
    scheduler::Scheduler,
    storage::{CommitLog, PageStore},
};

/// The components that do not depend on the store's contents.
pub(super) struct Resources {
    pub(super) options: Options,
    pub(super) pool_config: eeva_pool::Config,
    pub(super) monitor: Arc<Monitor>,
    pub(super) scheduler: Arc<Scheduler>,
    pub(super) findings: Arc<ScrubFindings>,
    pool: Arc<Pool>,
}

impl Resources {
    pub(super) fn start(
        options: Options,
        page_size: usize,
        monitor: Arc<Monitor>,
        backing: Box<dyn Backing>,
    ) -> Result<(Self, Workers)> {
        let pool_config = options.validate(page_size)?;
        let policy = |frames| options.policy.build(frames, &options.policy_settings);
        let (pool, workers) =
            Pool::start(pool_config, policy, backing).or_could_not("allocate the buffer pool")?;
        let scheduler = Arc::new(Scheduler::new(monitor.clone()));
        let findings = Arc::default();
        Ok((Self { options, pool_config, monitor, scheduler, findings, pool }, workers))
    }

    pub(super) fn views(&self, state: State) -> Arc<Views> {
        let max_released = (self.options.log_bytes / 2) as usize / self.pool_config.page_size;
        Arc::new(Views::new(state, self.pool.clone(), self.scheduler.clone(), max_released))
    }

    pub(super) fn sequencer(
        &self,
        views: Arc<Views>,
        log: Arc<dyn CommitLog>,
        state: SequencerState,
    ) -> Result<Arc<Sequencer>> {
        let Self { options, pool_config, pool, .. } = self;
        let sample = options.forecast.then(|| Forecaster::sample_for(pool_config.frames));
        Ok(Arc::new(Sequencer {
            locked: async_lock::Mutex::new(state),
            log,
            snapshots: Arc::new(Snapshots::new(views.clone(), options, pool_config.page_size)?),
            views,
            pool: pool.clone(),
            pool_config: *pool_config,
            scheduler: self.scheduler.clone(),
            background: Arc::new(Background::new(self.monitor.clone())),
            monitor: self.monitor.clone(),
            hooks: Hooks(options.observer.clone()),
            sampler: sample.map(|sample| Arc::new(Sampler::new(sample, pool.clone()))),
            commits: 0.into(),
            conflicts: 0.into(),
            is_replica: false.into(),
        }))
    }
}

/// An open store, for its handle and for starting and stopping. No component refers to this.
pub(crate) struct Components {
    pub(crate) options: Options,
    pub(crate) store_id: StoreId,
    pub(crate) monitor: Arc<Monitor>,
    pub(crate) views: Arc<Views>,
    pub(crate) snapshots: Arc<Snapshots>,
    pub(crate) sequencer: Arc<Sequencer>,
    pub(crate) page_store: Arc<dyn PageStore>,
    pub(crate) stage: Arc<Stage>,
    pub(crate) catalog: Catalog,
    pub(crate) reads: Arc<ReadContext>,
    pub(crate) findings: Arc<ScrubFindings>,
    pub(crate) forecast: Arc<SharedForecast>,
    pub(super) warmed_pages: Arc<AtomicU64>,
    /// Held while usage is measured, so that measuring takes at most one background thread.
    measuring: Arc<async_lock::Mutex<()>>,
    pub(super) disk_free_bytes: Arc<Mutex<Option<u64>>>,
}

impl Components {
    pub(super) fn new(
        Resources { options, pool_config, monitor, findings, pool, .. }: Resources,
        sequencer: Arc<Sequencer>,
        page_store: Arc<dyn PageStore>,
        store_id: StoreId,
        disk_free_bytes: Option<u64>,
    ) -> Arc<Self> {
        Arc::new(Self {
            stage: Arc::new(Stage {
                sequencer: sequencer.clone(),
                page_store: page_store.clone(),
                frames: Arc::new(Semaphore::new(Stage::max_frames(&pool_config))),
                max_commit_bytes: options.max_commit_bytes,
            }),
            catalog: Catalog {
                sequencer: sequencer.clone(),
                page_store: page_store.clone(),
                max_tables: options.max_tables,
                max_named_snapshots: options.max_named_snapshots,
            },
            reads: Arc::new(ReadContext {
                views: sequencer.views.clone(),
                snapshots: sequencer.snapshots.clone(),
                pool,
                pool_config,
                page_store: page_store.clone(),
                monitor: monitor.clone(),
                hooks: sequencer.hooks.clone(),
                sampler: sequencer.sampler.clone(),
                zeros: vec![0; pool_config.page_size].into(),
                failed_reads: Default::default(),
            }),
            views: sequencer.views.clone(),
            snapshots: sequencer.snapshots.clone(),
            forecast: Arc::default(),
            warmed_pages: Arc::default(),
            measuring: async_lock::Mutex::new(()).into(),
            disk_free_bytes: Arc::new(disk_free_bytes.into()),
            options,
            store_id,
            monitor,
            sequencer,
            page_store,
            findings,
        })
    }

    pub(crate) async fn usage(&self) -> Result<Usage> {
        let measuring = self.measuring.lock_arc().await;
        let state = State::clone(&self.views.visible());
        let measure = move || {
            let _measuring = measuring;
            Ok(state.usage())
        };
        self.sequencer.background.run(measure).await
    }

    /// Wakes every thread and fails every waiting call, permanently.
    pub(super) fn halt(&self) {
        let Sequencer { log, pool, background, scheduler, .. } = &*self.sequencer;
        log.stop();
        self.page_store.stop();
        pool.stop();
        self.stage.frames.close();
        background.close();
        scheduler.close();
    }

    pub(crate) fn stats(&self) -> Stats {
        let Sequencer { log, pool, scheduler, commits, conflicts, .. } = &*self.sequencer;
        let state = self.views.visible();
        let file = self.page_store.file();
        let mut stats = Stats {
            version: state.version,
            tables: state.tables.len() as u64,
            commits: commits.load(Relaxed),
            conflicts: conflicts.load(Relaxed),
            checkpoints: scheduler.checkpoints(),
            page_reads: file.pages_read.load(Relaxed),
            failed_reads: self.reads.failed_reads.count(),
            warmed_pages: self.warmed_pages.load(Relaxed),
            page_writes: file.pages_written.load(Relaxed),
            disk_free_bytes: *self.disk_free_bytes.lock(),
            dirty_frames: pool.dirty_frames() as u64,
            open_snapshots: self.snapshots.len() as u64,
            expired_snapshots: self.snapshots.expired.load(Relaxed),
            old_versions: self.views.kept() as u64,
            named_snapshots: state.named.len() as u64,
            scrubbed_pages: self.findings.pages.load(Relaxed),
            scrub_passes: self.findings.passes.load(Relaxed),
            damaged_pages: self.findings.damaged_pages.load(Relaxed),
            map_faults: self.findings.map_faults.load(Relaxed),
            partitions: pool.stats(),
            ..Stats::default()
        };
        log.add_stats(&mut stats);
        self.page_store.add_stats(&mut stats);
        stats
    }
}
