//! The parts of an open store, shared by its handles and its threads.

use std::sync::{Arc, atomic::AtomicU64};

use eeva_policy::Request;
use eeva_pool::Pool;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use crate::{
    Observer, Op, Options, PageId, Result, background::Background, commit::Sequencer,
    data_file::DataFile, format::superblock::StoreId, health::Monitor, log::Log,
    maintenance::Maintenance, snapshots::Snapshots, space::Space, state::TableState, views::Views,
    watch::Marker,
};

pub(crate) struct Core {
    pub(crate) options: Options,
    pub(crate) shape: eeva_pool::Config,
    pub(crate) store_id: StoreId,
    pub(crate) monitor: Arc<Monitor>,
    pub(crate) data: Arc<DataFile>,
    pub(crate) space: Arc<Space>,
    pub(crate) pool: Arc<Pool>,
    pub(crate) log: Log,
    pub(crate) marker: Marker,
    pub(crate) views: Arc<Views>,
    pub(crate) snapshots: Snapshots,
    /// Held while a commit takes its version, and never across I/O.
    pub(crate) sequencer: async_lock::Mutex<Sequencer>,
    /// Frames that commits may hold before they are sequenced.
    pub(crate) commit_frames: Arc<Semaphore>,
    pub(crate) maintenance: Maintenance,
    pub(crate) background: Background,
    /// What a page that was never written reads as.
    pub(crate) zeros: Box<[u8]>,
    pub(crate) commits: AtomicU64,
    pub(crate) conflicts: AtomicU64,
    pub(crate) failed_reads: AtomicU64,
    pub(crate) map_slots: AtomicU64,
    /// Kept here because asking the file system may block.
    pub(crate) disk_free_bytes: Mutex<Option<u64>>,
}

impl Core {
    pub(crate) fn observe(&self, tell: impl FnOnce(&dyn Observer)) {
        if let Some(observer) = &self.options.observer {
            tell(&**observer);
        }
    }

    /// Describes an access to the policy of a partition, which sees its share of the table.
    pub(crate) fn request(&self, page: PageId, op: Op, table: &TableState) -> Request {
        Request::new(page, op, table.pages.written().div_ceil(self.shape.partitions as u64))
    }

    /// Runs blocking or lengthy work on one of the store's threads.
    pub(crate) async fn in_background<T: Send + 'static>(
        self: &Arc<Self>,
        job: impl FnOnce(&Core) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let core = self.clone();
        let result = self.background.run(move || job(&core)).await;
        result.unwrap_or_else(|| Err(self.monitor.stop_error()))
    }

    /// Wakes every thread and every waiting call, for good.
    pub(crate) fn halt(&self) {
        self.log.stop();
        self.pool.stop();
        self.commit_frames.close();
        self.background.close();
        self.maintenance.close();
    }
}
