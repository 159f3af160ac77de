//! The components that reads, commits, the logs and the background threads all use.

use std::sync::Arc;

use eeva_disk::Disk;
use eeva_policy::Forecaster;
use eeva_pool::Pool;
use parking_lot::Mutex;

use crate::{
    Observer, Options, Result,
    background::Background,
    format::StoreId,
    health::{Monitor, ScrubFindings},
    map::{Snapshots, State, Views},
    sampler::Sampler,
    scheduler::Scheduler,
};

/// Each user keeps its own clone, so that a hit or a commit follows no extra pointer.
#[derive(Clone)]
pub(crate) struct Shared {
    pub(crate) options: Options,
    pub(crate) store_id: StoreId,
    pub(crate) pool: Arc<Pool>,
    pub(crate) pool_config: eeva_pool::Config,
    pub(crate) views: Arc<Views>,
    pub(crate) snapshots: Arc<Snapshots>,
    pub(crate) scheduler: Arc<Scheduler>,
    pub(crate) background: Arc<Background>,
    pub(crate) monitor: Arc<Monitor>,
    pub(crate) findings: Arc<ScrubFindings>,
    pub(crate) sampler: Option<Arc<Sampler>>,
    /// Cached, because asking the file system may block.
    pub(crate) disk_free_bytes: Arc<Mutex<Option<u64>>>,
}

impl Shared {
    pub(crate) fn new(
        options: Options,
        store_id: StoreId,
        pool: Arc<Pool>,
        pool_config: eeva_pool::Config,
        monitor: Arc<Monitor>,
        state: State,
    ) -> Result<Self> {
        let scheduler = Arc::new(Scheduler::new(monitor.clone()));
        let max_released = (options.log_bytes / 2) as usize / pool_config.page_size;
        let views = Arc::new(Views::new(state, pool.clone(), scheduler.clone(), max_released));
        let sample = options.forecast.then(|| Forecaster::sample_for(pool_config.frames));
        Ok(Self {
            snapshots: Arc::new(Snapshots::new(views.clone(), &options, pool_config.page_size)?),
            background: Arc::new(Background::new(monitor.clone())),
            sampler: sample.map(|sample| Arc::new(Sampler::new(sample, pool.clone()))),
            findings: Arc::default(),
            disk_free_bytes: Arc::default(),
            options,
            store_id,
            pool,
            pool_config,
            views,
            scheduler,
            monitor,
        })
    }

    pub(crate) fn notify(&self, event: impl FnOnce(&dyn Observer)) {
        if let Some(observer) = &self.options.observer {
            event(&**observer);
        }
    }

    /// Blocks.
    pub(crate) fn measure_free_space(&self, disk: &dyn Disk) {
        let free_bytes = disk.free_bytes();
        *self.disk_free_bytes.lock() = free_bytes;
    }
}
