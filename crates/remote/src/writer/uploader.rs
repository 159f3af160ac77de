//! Uploading commits to the remote log, with one batch in flight.

use std::{sync::Arc, time::Duration};

use eeva_engine::{
    Version,
    remote::{Record, Slot, StoreHandle},
};
use tokio::{
    sync::mpsc,
    time::{Instant, sleep_until},
};
use tokio_util::sync::CancellationToken;

use crate::{
    Error, Result,
    log::Appender,
    writer_state::{Publication, WriterState},
};

/// Group commit: clients that were just acknowledged get this fraction of a request's time to join
/// the next batch. Otherwise each commit would wait for two requests.
const JOIN_SHARE: u32 = 4;
const MAX_JOIN_TIME: Duration = Duration::from_millis(10);
/// The timer's resolution.
const MIN_JOIN_TIME: Duration = Duration::from_millis(1);
/// Commits that nobody waits for are batched for this fraction of the lag, which saves requests.
const LAG_SHARE: u32 = 4;
const MAX_GATHERING_TIME: Duration = Duration::from_secs(5);
/// A successor can't win a log number from a busy writer, so the writer checks its epoch this often.
const BATCHES_PER_CONFIRMATION: u64 = 16;

pub(super) struct LogUploader {
    pub(super) state: Arc<WriterState>,
    pub(super) engine: StoreHandle,
    pub(super) appender: Appender,
    pub(super) lag: Option<Duration>,
    /// The interval of empty batches, for standbys that can't reach the writer.
    pub(super) heartbeat: Option<Duration>,
    pub(super) publications: mpsc::Receiver<Publication>,
    /// Cancelled once the store takes no more commits.
    pub(super) closing: CancellationToken,
}

/// How many commits the next batch is likely to get, and until when it waits for them.
#[derive(Clone, Copy)]
struct Expected {
    commits: usize,
    until: Instant,
}

impl LogUploader {
    /// Returns once the store is closing and the log is marked as closed.
    pub(super) async fn run(mut self) -> Result<()> {
        let mut expected = Expected { commits: 0, until: Instant::now() };
        while !self.appender.status.is_closed {
            let publication = self.wait_for_work(expected).await;
            expected = self.upload(publication).await?;
        }
        Ok(())
    }

    async fn wait_for_work(&mut self, expected: Expected) -> Option<Publication> {
        let mut publication = self.publications.try_recv().ok();
        let next_heartbeat = self.heartbeat.and_then(|pause| Instant::now().checked_add(pause));
        loop {
            let backlog = self.engine.backlog();
            let now = Instant::now();
            let gathering =
                self.lag.map_or(Duration::ZERO, |lag| MAX_GATHERING_TIME.min(lag / LAG_SHARE));
            let deadline = if backlog.is_urgent || publication.is_some() {
                Some(if backlog.commits >= expected.commits { now } else { expected.until })
            } else {
                (backlog.commits > 0).then(|| now + gathering.saturating_sub(backlog.age))
            };
            let deadline = deadline.into_iter().chain(next_heartbeat).min();
            if self.closing.is_cancelled() || deadline.is_some_and(|deadline| deadline <= now) {
                return publication;
            }
            tokio::select! {
                () = self.engine.backlog_changed() => {}
                () = self.state.upload_now.notified() => self.engine.upload_now(),
                () = self.closing.cancelled() => {}
                () = sleep_until(deadline.unwrap_or(now)), if deadline.is_some() => {}
                Some(next) = self.publications.recv(), if publication.is_none() => publication = Some(next),
            }
        }
    }

    async fn upload(&mut self, publication: Option<Publication>) -> Result<Expected> {
        let began = Instant::now();
        let is_closing = self.closing.is_cancelled();
        let (records, next_slot) = self.engine.next_batch(self.state.client.tuning().batch_bytes());
        let count = records.len();
        debug_assert!(self.is_in_order(&records, next_slot), "versions and slots rise");
        let status = &mut self.appender.status;
        status.next_slot = next_slot.0;
        status.is_closed = is_closing && records.is_empty();
        if status.is_closed {
            // A successor that sees this batch does not wait for the lease.
            self.state.lease.revoke(Error::stopping());
        }
        if let Some(Publication { id, compacted_through, moving_from, .. }) = publication {
            status.manifest = id;
            status.compacted_through = compacted_through;
            status.moving_from = moving_from;
        }
        let id = self.state.allocator.next();
        self.state.staged_packs.lock().pending.insert(id);
        let (head, body) = self.appender.append(records, id).await?;
        debug_assert_eq!(head.previous, self.state.last_batch().number, "batches form a chain");
        debug_assert!(head.number > head.previous, "log numbers rise");
        if count > 0 {
            // A `PUT` also succeeds in a location that has been emptied or reused.
            self.state.lease.until_owned().await;
        }

        self.state.pages.directory.lock().add(head.packs());
        self.state.edit_tail(&self.engine, |tail| {
            tail.push(head.clone());
            tail.keep_body(head.number, body, self.state.client.tuning().buffer_bytes);
        });
        // Only after the tail has the packs, or garbage collection could delete them.
        for id in head.staged_packs.iter().map(|pack| pack.id).chain([id]) {
            self.state.staged_packs.lock().pending.remove(&id);
        }
        let commits = self.engine.backlog().commits;
        self.engine.confirm(Version(head.status().version), Slot(head.status().next_slot));
        if let Some(publication) = publication {
            let _ = publication.done.send(());
        }
        if count > 0 && head.number.is_multiple_of(BATCHES_PER_CONFIRMATION) {
            self.state.recheck_epoch.notify_one();
        }
        let join_time = MAX_JOIN_TIME.min(began.elapsed() / JOIN_SHARE);
        let commits = if count > 0 && join_time >= MIN_JOIN_TIME { commits } else { 0 };
        Ok(Expected { commits, until: Instant::now() + join_time })
    }

    /// Whether versions and slots rise from this writer's last batch to the next.
    fn is_in_order(&self, records: &[Record], next_slot: Slot) -> bool {
        let last = self.state.last_batch();
        let uploaded = last.commits.iter().map(|commit| commit.version);
        uploaded.chain(records.iter().map(|record| record.version.0)).is_sorted_by(|a, b| a < b)
            && last.status().next_slot <= next_slot.0
    }
}
