//! Taking commits from the store to the log, with one batch in flight.

use std::{sync::Arc, time::Duration};

use eeva_engine::{
    Version,
    remote::{Slot, StoreHandle},
};
use tokio::{
    sync::mpsc,
    time::{Instant, sleep_until},
};
use tokio_util::sync::CancellationToken;

use crate::{
    Error, Result,
    keeper::{Desk, Publication},
    log::appender::Appender,
};

/// Clients that have just been answered get this share of a request's time to join the next batch.
/// Otherwise each would wait for two.
const JOIN_SHARE: u32 = 4;
const MAX_JOIN_TIME: Duration = Duration::from_millis(10);
/// The timer is no finer.
const MIN_JOIN_TIME: Duration = Duration::from_millis(1);
/// Commits that nobody waits for are gathered for this share of the lag, which saves requests.
const LAG_SHARE: u32 = 4;
const MAX_GATHERING_TIME: Duration = Duration::from_secs(5);
/// A new writer can't win a number from a busy one, so that asks this often whether there is one.
const BATCHES_PER_CONFIRMATION: u64 = 16;

pub(super) struct Shipper {
    pub(super) desk: Arc<Desk>,
    pub(super) feed: StoreHandle,
    pub(super) appender: Appender,
    pub(super) lag: Option<Duration>,
    /// A batch is sent this often even without commits, for the replicas that can't hear the writer.
    pub(super) beat: Option<Duration>,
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

impl Shipper {
    /// Ends once the store is closing and the log says so.
    pub(super) async fn run(mut self) -> Result<()> {
        let mut expected = Expected { commits: 0, until: Instant::now() };
        while !self.appender.status.is_closed {
            let publication = self.wait_for_work(expected).await;
            expected = self.ship(publication).await?;
        }
        Ok(())
    }

    async fn wait_for_work(&mut self, expected: Expected) -> Option<Publication> {
        let mut publication = self.publications.try_recv().ok();
        let next_beat = self.beat.and_then(|beat| Instant::now().checked_add(beat));
        loop {
            let (backlog, now) = (self.feed.backlog(), Instant::now());
            let gathering =
                self.lag.map_or(Duration::ZERO, |lag| MAX_GATHERING_TIME.min(lag / LAG_SHARE));
            let deadline = if backlog.is_urgent || publication.is_some() {
                Some(if backlog.commits >= expected.commits { now } else { expected.until })
            } else {
                (backlog.commits > 0).then(|| now + gathering.saturating_sub(backlog.age))
            };
            let deadline = deadline.into_iter().chain(next_beat).min();
            if self.closing.is_cancelled() || deadline.is_some_and(|deadline| deadline <= now) {
                return publication;
            }
            tokio::select! {
                () = self.feed.news() => {}
                () = self.desk.hurry.notified() => self.feed.hurry(),
                () = self.closing.cancelled() => {}
                () = sleep_until(deadline.unwrap_or(now)), if deadline.is_some() => {}
                Some(next) = self.publications.recv(), if publication.is_none() => publication = Some(next),
            }
        }
    }

    async fn ship(&mut self, publication: Option<Publication>) -> Result<Expected> {
        let (began, is_closing) = (Instant::now(), self.closing.is_cancelled());
        let (records, next_slot) = self.feed.next_batch(self.desk.link.tuning().batch_bytes());
        let (status, count) = (&mut self.appender.status, records.len());
        (status.next_slot, status.is_closed) = (next_slot.0, is_closing && records.is_empty());
        if status.is_closed {
            // A successor that sees this batch does not wait for the lease.
            self.desk.lease.revoke(Error::stopping());
        }
        if let Some(Publication { id, folded, moving_from, .. }) = publication {
            (status.root, status.folded, status.moving_from) = (id, folded, moving_from);
        }
        let id = self.desk.namer.next();
        self.desk.parcels.lock().pending.insert(id);
        let (head, body) = self.appender.append(records, id).await?;
        if count > 0 {
            // A `PUT` also succeeds in a place that has been emptied or reused.
            self.desk.lease.until_owned().await;
        }

        head.packs().for_each(|pack| self.desk.pages.book.lock().add(pack));
        self.desk.edit_tail(&self.feed, |tail| {
            tail.push(head.clone());
            tail.keep_body(head.number, body, self.desk.link.tuning().buffer_bytes);
        });
        for id in head.parcels.iter().map(|pack| pack.id).chain([id]) {
            self.desk.parcels.lock().pending.remove(&id);
        }
        let commits = self.feed.backlog().commits;
        self.feed.confirm(Version(head.status().version), Slot(head.status().next_slot));
        if let Some(publication) = publication {
            let _ = publication.done.send(());
        }
        if count > 0 && head.number.is_multiple_of(BATCHES_PER_CONFIRMATION) {
            self.desk.doubt.notify_one();
        }
        let join_time = MAX_JOIN_TIME.min(began.elapsed() / JOIN_SHARE);
        let commits = if count > 0 && join_time >= MIN_JOIN_TIME { commits } else { 0 };
        Ok(Expected { commits, until: Instant::now() + join_time })
    }
}
