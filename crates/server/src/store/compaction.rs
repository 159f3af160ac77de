//! The compaction job. It may outlast any deadline, so `Compact` calls only start it and poll it.

use std::time::Duration;

use eeva_engine::{Compaction, Error, Store};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

/// How long a call waits for the job's end before it reports progress.
const PROGRESS_INTERVAL: Duration = Duration::from_millis(250);

#[derive(Clone, Default)]
pub(crate) struct Progress {
    pub(crate) done: Compaction,
    pub(crate) outcome: Option<Result<(), Error>>,
}

#[derive(Clone)]
struct Job {
    id: u64,
    progress: watch::Receiver<Progress>,
}

pub(crate) struct Compactions {
    latest: Mutex<Option<Job>>,
    shutdown: CancellationToken,
}

impl Compactions {
    pub(crate) fn new(shutdown: CancellationToken) -> Self {
        Self { latest: Mutex::new(None), shutdown }
    }

    /// Finds or starts a job, and waits a short time for its end. Returns the job's id and
    /// progress, or `None` after the shutdown.
    pub(crate) async fn poll(&self, id: u64, store: &Store) -> Option<(u64, Progress)> {
        let Job { id, mut progress } = self.find_or_start(id, store);
        let ending = progress.wait_for(|progress| progress.outcome.is_some());
        if let Ok(Err(_)) = tokio::time::timeout(PROGRESS_INTERVAL, ending).await {
            return None;
        }
        Some((id, progress.borrow().clone()))
    }

    fn find_or_start(&self, id: u64, store: &Store) -> Job {
        let mut latest = self.latest.lock();
        latest.take_if(|job| job.id != id && job.progress.borrow().outcome.is_some());
        latest.get_or_insert_with(|| self.start(store.clone())).clone()
    }

    fn start(&self, store: Store) -> Job {
        let (report, progress) = watch::channel(Progress::default());
        let compact = async move {
            let on_progress = |done| report.send_modify(|progress| progress.done = done);
            let outcome = store.compact(on_progress).await;
            match &outcome {
                Ok(done) => tracing::info!(
                    moved_pages = done.moved_pages,
                    bytes_before = done.bytes_before,
                    bytes_after = done.bytes_after,
                    damaged_pages = done.damaged_pages,
                    "compacted"
                ),
                Err(error) => tracing::warn!("a compaction has failed: {error}"),
            }
            report.send_modify(|progress| {
                if let Ok(done) = outcome {
                    progress.done = done;
                }
                progress.outcome = Some(outcome.map(drop));
            });
        };
        tokio::spawn(self.shutdown.clone().run_until_cancelled_owned(compact));
        Job { id: rand::random_range(1..=u64::MAX), progress }
    }
}
