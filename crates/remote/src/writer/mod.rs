//! The writer: the one server that commits to a remote.
//!
//! After a `takeover`, three tasks run: the `uploader` appends commits to the remote log,
//! `lease_renewal` checks the remote, and the [compactor](crate::compactor) keeps the tail short.
//!
//! - **Consistency.** A commit is confirmed to the engine only once its batch is in the remote log
//!   and a valid lease check shows that the remote still holds this store.
//! - **Fencing.** A writer that finds a later epoch stops answering reads and accepting commits. It
//!   then *hands over*: it uploads its backlog and marks the log as closed, unless the successor
//!   has claimed the log first.
//! - **Retries.** Uploads are retried without a limit. A stop gives up if the backlog stops shrinking.
//! - **Crashes.** With a lag, the next start on the same directory uploads what only the WAL has,
//!   unless another writer has served since. A successor skips any version that may have been shown.

mod bounds;
mod lease_renewal;
mod staged_upload;
pub(crate) mod takeover;
mod uploader;

use std::sync::Arc;

use eeva_engine::remote::{Replay, StoreHandle};
use eeva_objects::Retry;
use parking_lot::Mutex;
pub(crate) use staged_upload::stage_pages;
pub(crate) use takeover::Takeover;
use tokio::{sync::mpsc, task::JoinError, time::sleep};
use tokio_util::sync::CancellationToken;
use uploader::LogUploader;

use crate::{
    Error, Options, Result, Stats,
    compactor::{Compactor, Retention},
    format::{Bounds, Manifest},
    horizon_guard::HorizonGuard,
    lease::Lease,
    log::{Appender, History},
    pages::PageReader,
    writer_state::{CompactionRequest, WriterState},
};

/// A standby that can't reach its writer still sees this many heartbeats within its takeover time.
const HEARTBEATS_PER_TAKEOVER: u32 = 3;

pub(crate) struct Writer {
    pub(crate) state: Arc<WriterState>,
    appender: Appender,
    manifest: Manifest,
    bounds: Bounds,
    retention: Retention,
    wants_map: bool,
    compactions: mpsc::Receiver<CompactionRequest>,
}

impl Writer {
    /// Also returns the takeover's state. `pages` must know the packs of the takeover's history.
    pub(crate) fn new(
        takeover: Takeover,
        pages: Arc<PageReader>,
        wants_map: bool,
    ) -> (Self, Replay) {
        let Takeover { epoch, history, replay, allocator, mut appender } = takeover;
        let (requests, compactions) = mpsc::channel(1);
        let lease = Arc::new(Lease::new(appender.client.tuning().lease));
        let client = appender.client.with_retry(Retry::Forever).with_lease(Some(lease.clone()));
        appender.client = client.clone();
        let retention = Retention::new(&client, appender.status, &history.manifest);
        let state = Arc::new(WriterState {
            client,
            epoch,
            lease,
            allocator,
            pages,
            horizon: HorizonGuard::new(history.manifest.maps[0].version),
            pruned_through: history.bounds.pruned_through.into(),
            tail: tokio::sync::watch::Sender::new(history.tail),
            staged_packs: Default::default(),
            stats: Mutex::new(Stats { retain: retention.period, ..Stats::default() }),
            recheck_epoch: Default::default(),
            upload_now: Default::default(),
            compactions: requests,
        });
        state.note_manifest(&history.manifest);
        let wants_map = wants_map || replay.has_shrunk() || !history.repaired.is_empty();
        let History { manifest, bounds, .. } = history;
        (Self { state, appender, manifest, bounds, retention, wants_map, compactions }, replay)
    }

    /// Returns `Ok` once the store is `closing` and the remote has all of its commits. Before that
    /// it awaits `last_writes`, which need the lease.
    pub(crate) async fn run(
        self,
        engine: &StoreHandle,
        options: &Options,
        closing: &CancellationToken,
        last_writes: impl Future<Output = ()>,
    ) -> Result<()> {
        let Self { state, appender, manifest, bounds, retention, wants_map, compactions } = self;
        let (publisher, publications) = mpsc::channel(1);
        let closing = closing.child_token();
        let compactor = Compactor::new(&state, engine, publisher, manifest, retention, wants_map);
        let uploader = LogUploader {
            state: state.clone(),
            engine: engine.clone(),
            appender,
            lag: options.allowed_lag(),
            heartbeat: options.take_over_after.map(|silence| silence / HEARTBEATS_PER_TAKEOVER),
            publications,
            closing: closing.clone(),
        };
        let compactor =
            tokio::spawn(closing.clone().run_until_cancelled_owned(compactor.run(compactions)));
        let uploader = tokio::spawn(uploader.run());
        // A successor may be waiting for this writer's last commits. Uploading them is safe, since
        // the upload fails once the successor has claimed the log.
        let hand_over = async {
            state.lease.until_fenced().await;
            engine.end_commits().await;
            closing.cancel();
            std::future::pending().await
        };
        let upload = async {
            tokio::select! {
                outcome = uploader => outcome.map_err(panicked).flatten()?,
                never = bounds::record_regularly(&state, bounds) => match never {},
            }
            tokio::join!(bounds::record_at_stop(&state), last_writes);
            Ok(())
        };
        let outcome = tokio::select! {
            outcome = upload => outcome,
            outcome = hand_over => outcome,
            Err(error) = lease_renewal::run(&state) => Err(error),
            Err(error) = compactor => Err(panicked(error)),
            () = state.client.report_health(engine, &state.recheck_epoch) => Ok(()),
            outcome = give_up_closing(&state, engine, &closing, options.allowed_lag().is_some()) => outcome,
        };
        state.lease.revoke(outcome.clone().err().unwrap_or_else(Error::stopping));
        match state.lease.revoked() {
            Some(Error::Fenced) => Err(Error::Fenced),
            _ => outcome,
        }
    }
}

fn panicked(error: JoinError) -> Error {
    Error::Storage(format!("a task on the remote has failed: {error}"))
}

/// Returns once the store is closing and the backlog has not shrunk for the retry timeout.
async fn give_up_closing(
    state: &WriterState,
    engine: &StoreHandle,
    closing: &CancellationToken,
    has_wal: bool,
) -> Result<()> {
    closing.cancelled().await;
    let mut commits = usize::MAX;
    while engine.backlog().commits < commits {
        commits = engine.backlog().commits;
        sleep(state.client.tuning().retry_timeout).await;
    }
    if commits == 0 {
        return Ok(());
    }
    let fate = if has_wal {
        "they are in this directory's log, and the next start on it sends them"
    } else {
        "none of them was acknowledged as synced"
    };
    Err(Error::Storage(format!("the remote did not take the last {commits} commits; {fate}")))
}
