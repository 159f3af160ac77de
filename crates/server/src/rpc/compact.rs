//! `Compact`. The work may outlast any deadline, so it is a job that calls only ask about.

use std::time::Duration;

use eeva_engine::{Compaction, Error, Store};
use eeva_proto::{CompactRequest, CompactResponse};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use tonic::Status;

use super::{Call, convert::status};

/// How long a call waits for the end before it reports progress.
const PATIENCE: Duration = Duration::from_millis(250);

#[derive(Clone, Default)]
struct Progress {
    done: Compaction,
    outcome: Option<Result<(), Error>>,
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
    pub(crate) fn until(shutdown: CancellationToken) -> Self {
        Self { latest: Mutex::new(None), shutdown }
    }

    fn find_or_start(&self, id: u64, store: &Store) -> Job {
        let mut latest = self.latest.lock();
        latest.take_if(|job| job.id != id && job.progress.borrow().outcome.is_some());
        latest.get_or_insert_with(|| self.start(store.clone())).clone()
    }

    fn start(&self, store: Store) -> Job {
        let (report, progress) = watch::channel(Progress::default());
        let compact = async move {
            let outcome = store.compact(|done| report.send_modify(|it| it.done = done)).await;
            match &outcome {
                Ok(Compaction {
                    moved_pages, bytes_before, bytes_after, damaged_pages, ..
                }) => {
                    tracing::info!(
                        moved_pages,
                        bytes_before,
                        bytes_after,
                        damaged_pages,
                        "compacted"
                    );
                }
                Err(error) => tracing::warn!("a compaction has failed: {error}"),
            }
            report.send_modify(|it| it.outcome = Some(outcome.map(|done| it.done = done)));
        };
        tokio::spawn(self.shutdown.clone().run_until_cancelled_owned(compact));
        Job { id: rand::random_range(1..=u64::MAX), progress }
    }
}

impl Call {
    pub(super) async fn compact(&self, request: CompactRequest) -> Result<CompactResponse, Status> {
        self.require_write()?;
        let Job { id, mut progress } =
            self.service.compactions.find_or_start(request.job, self.store());
        let ending = async { progress.wait_for(|it| it.outcome.is_some()).await.map(drop) };
        if let Ok(Err(_)) = tokio::time::timeout(PATIENCE, ending).await {
            return Err(Status::unavailable("the server is stopping"));
        }
        let Progress { done, outcome } = progress.borrow().clone();
        let Compaction {
            moved_pages,
            total_pages,
            bytes_before,
            bytes_after,
            held_pages,
            damaged_pages,
            ..
        } = done;
        let finished = outcome.transpose().map_err(status)?.is_some();
        Ok(CompactResponse {
            job: id,
            finished,
            moved_pages,
            total_pages,
            bytes_before,
            bytes_after,
            held_pages,
            damaged_pages,
        })
    }
}
