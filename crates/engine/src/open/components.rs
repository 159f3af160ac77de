//! Building the components that every open store has, and wiring them together.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use eeva_pool::{Backing, Pool, Workers};

use crate::{
    History, Options, Result, Stats, Usage,
    commit::{Committer, Sequencer},
    error::IoContext,
    maintenance::SharedForecast,
    map::State,
    read::ReadContext,
    shared::Shared,
    storage::{HistoryStore, PageStore},
};

/// Checks the options for this page size, and allocates the buffer pool.
pub(super) fn start_pool(
    options: &Options,
    page_size: usize,
    backing: Box<dyn Backing>,
) -> Result<(Arc<Pool>, eeva_pool::Config, Workers)> {
    let config = options.validate(page_size)?;
    let policy = |frames| options.policy.build(frames, &options.policy_settings);
    let (pool, workers) =
        Pool::start(config, policy, backing).or_could_not("allocate the buffer pool")?;
    Ok((pool, config, workers))
}

/// An open store, for its handle and for starting and stopping. No component refers to this.
pub(crate) struct Components {
    pub(crate) shared: Shared,
    pub(crate) sequencer: Arc<Sequencer>,
    pub(crate) committer: Arc<Committer>,
    pub(crate) reads: Arc<ReadContext>,
    pub(crate) history: Arc<dyn HistoryStore>,
    pub(crate) forecast: Arc<SharedForecast>,
    /// Held while usage is measured, so that measuring takes at most one background thread.
    measuring: Arc<async_lock::Mutex<()>>,
}

impl Components {
    pub(super) fn new(
        sequencer: Arc<Sequencer>,
        page_store: Arc<dyn PageStore>,
        history: Arc<dyn HistoryStore>,
    ) -> Arc<Self> {
        Arc::new(Self {
            shared: sequencer.shared.clone(),
            committer: Arc::new(Committer::new(
                sequencer.clone(),
                page_store.clone(),
                history.clone(),
            )),
            reads: Arc::new(ReadContext::new(sequencer.shared.clone(), page_store)),
            forecast: Arc::default(),
            measuring: Arc::default(),
            history,
            sequencer,
        })
    }

    pub(crate) async fn usage(&self) -> Result<Usage> {
        let measuring = self.measuring.lock_arc().await;
        let state = State::clone(&self.shared.views.visible());
        let measure = move || {
            let _measuring = measuring;
            state.without_restore_points().usage()
        };
        self.shared.background.run(measure).await
    }

    /// Wakes every thread and fails every waiting call, permanently.
    pub(super) fn halt(&self) {
        let Shared { pool, background, scheduler, .. } = &self.shared;
        self.sequencer.log.stop();
        self.reads.page_store.stop();
        pool.stop();
        self.committer.frames.close();
        background.close();
        scheduler.close();
    }

    pub(crate) fn stats(&self) -> Stats {
        let Shared { pool, views, snapshots, scheduler, findings, .. } = &self.shared;
        let Sequencer { log, commits, conflicts, .. } = &*self.sequencer;
        let state = views.visible();
        let file = self.reads.page_store.file();
        let mut history = History::default();
        self.history.describe(&mut history);
        let mut stats = Stats {
            version: state.version,
            tables: state.tables.len() as u64,
            commits: commits.load(Relaxed),
            conflicts: conflicts.load(Relaxed),
            checkpoints: scheduler.checkpoints(),
            page_reads: file.pages_read.load(Relaxed),
            failed_reads: self.reads.failed_reads.count(),
            warmed_pages: self.reads.warmed_pages.load(Relaxed),
            page_writes: file.pages_written.load(Relaxed),
            disk_free_bytes: *self.shared.disk_free_bytes.lock(),
            dirty_frames: pool.dirty_frames() as u64,
            open_snapshots: snapshots.len() as u64,
            expired_snapshots: snapshots.expired.load(Relaxed),
            old_versions: views.kept() as u64,
            named_snapshots: state.named_snapshots().count() as u64,
            restore_points: history.restore_points.len() as u64,
            retained_bytes: history.retained_bytes,
            scrubbed_pages: findings.pages.load(Relaxed),
            scrub_passes: findings.passes.load(Relaxed),
            damaged_pages: findings.damaged_pages.load(Relaxed),
            map_faults: findings.map_faults.load(Relaxed),
            partitions: pool.stats(),
            ..Stats::default()
        };
        log.add_stats(&mut stats);
        self.reads.page_store.add_stats(&mut stats);
        stats
    }
}
