//! The state that a replica's tasks share, and the requests that its store can make of them.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use eeva_engine::remote::PageKey;
use parking_lot::Mutex;
use tokio::{
    sync::{Notify, mpsc, oneshot, watch},
    time::{Instant, sleep, timeout},
};

use crate::{
    Error, Result, Stats,
    compactor::DEFAULT_PERIOD,
    format::{Id, Status},
    log::{History, MAX_ATTEMPTS, fence},
    object_client::ObjectClient,
    pages::{PageReader, Sink},
    peer::{Contact, LogStatus},
};

pub(super) const MAX_REQUESTS: usize = 1024;

/// The last writer that has claimed the log.
#[derive(Clone, Default)]
pub(crate) struct KnownWriter {
    pub(crate) epoch: u64,
    pub(crate) contact: Contact,
    /// The server at this address writes to another copy of the remote, so its reports are ignored.
    pub(super) is_distrusted: bool,
}

impl KnownWriter {
    /// Ignores this server's own address, which means its previous run or another machine elsewhere.
    pub(super) async fn read(
        client: &ObjectClient,
        epoch: u64,
        own_address: Option<&str>,
    ) -> Result<Self> {
        let mut contact = fence::contact_of(client, epoch).await?;
        if Some(&*contact.address) == own_address {
            contact.address.clear();
        }
        Ok(Self { epoch, contact, is_distrusted: false })
    }
}

/// A writer's response to a long poll.
#[derive(Clone, Copy)]
pub(super) struct Report {
    pub(super) status: LogStatus,
    pub(super) epoch: u64,
    /// When the query was sent.
    pub(super) asked: Instant,
    pub(super) at: Instant,
}

pub(crate) enum Request {
    /// Polls the remote after this request. The reply is the id of the latest manifest.
    Refresh(oneshot::Sender<Id>),
    /// The reply says whether the remote has every commit that the old writer acknowledged.
    Promote(oneshot::Sender<Result<bool>>),
}

struct Progress {
    version: u64,
    /// The remote log has every commit that its writer has acknowledged.
    has_all_acknowledged: bool,
    /// The store has every commit that the remote had at this time.
    current_at: Instant,
    /// The manifest that the pack directory is from.
    manifest: Id,
    stats: Stats,
}

impl Progress {
    fn new(history: &History, current_at: Instant) -> Self {
        let Status { version, manifest, .. } = history.status;
        let has_all_acknowledged = history.has_all_acknowledged();
        let retain = history.status.retain_millis.map_or(DEFAULT_PERIOD, Duration::from_millis);
        let stats = Stats { retain, ..Stats::of(&history.manifest, 0) }.with_tail(&history.tail);
        Self { version, has_all_acknowledged, current_at, manifest, stats }
    }
}

pub(crate) struct ReplicaState {
    /// Retries without a limit.
    pub(super) client: ObjectClient,
    pub(super) pages: Arc<PageReader>,
    pub(super) known_writer: watch::Sender<KnownWriter>,
    pub(super) report: watch::Sender<Option<Report>>,
    /// Triggers a poll of the remote.
    pub(super) poll_now: Notify,
    /// Set while a reader waits for a commit, and cleared by the next query to the writer.
    pub(super) is_hurried: AtomicBool,
    requests: mpsc::Sender<Request>,
    progress: Mutex<Progress>,
}

impl ReplicaState {
    /// `history` was read after `current_at`.
    pub(crate) fn new(
        client: ObjectClient,
        pages: Arc<PageReader>,
        known_writer: KnownWriter,
        history: &History,
        current_at: Instant,
    ) -> (Arc<Self>, mpsc::Receiver<Request>) {
        let (requests, received) = mpsc::channel(MAX_REQUESTS);
        let this = Self {
            client,
            pages,
            known_writer: watch::Sender::new(known_writer),
            report: watch::Sender::default(),
            poll_now: Notify::new(),
            is_hurried: AtomicBool::new(false),
            requests,
            progress: Mutex::new(Progress::new(history, current_at)),
        };
        (Arc::new(this), received)
    }

    pub(crate) fn writer(&self) -> KnownWriter {
        self.known_writer.borrow().clone()
    }

    pub(crate) fn stats(&self) -> Stats {
        let epoch = self.known_writer.borrow().epoch;
        Stats { epoch, ..self.progress.lock().stats.clone() }
    }

    pub(super) fn last_report(&self) -> Option<Report> {
        let report = (*self.report.borrow())?;
        let known_writer = self.known_writer.borrow();
        (report.epoch == known_writer.epoch && !known_writer.is_distrusted).then_some(report)
    }

    /// Stops polling a writer that has reported an object which this remote lacks.
    pub(super) fn distrust(&self, epoch: u64) {
        self.known_writer.send_if_modified(|known_writer| {
            if known_writer.epoch != epoch || known_writer.is_distrusted {
                return false;
            }
            tracing::warn!(
                writer = known_writer.contact.address,
                "the writer's commits do not reach this remote, which may be a copy of its own; going \
                 by this remote alone"
            );
            *known_writer = KnownWriter { epoch, contact: Contact::default(), is_distrusted: true };
            true
        });
    }

    /// The writer's last report, if it is recent and says that the writer can commit.
    pub(super) fn sign_of_life(&self) -> Option<Report> {
        let report = self.last_report()?;
        let is_recent = report.at.elapsed() < self.client.tuning().report_timeout();
        let is_able = !(report.status.is_cut_off || report.status.is_closed);
        (is_recent && is_able).then_some(report)
    }

    /// Whether the writer is reachable, and the replica's lag. A report shows that the replica is
    /// current only if the writer holds its lease.
    pub(crate) fn contact_and_lag(&self) -> (bool, Duration) {
        let report = self.sign_of_life();
        let progress = self.progress.lock();
        let is_current = report.is_some_and(|Report { status, asked, .. }| {
            status.version <= progress.version
                && status.unconfirmed_for.is_zero()
                && asked.elapsed() < self.client.tuning().report_timeout()
        });
        (report.is_some(), if is_current { Duration::ZERO } else { progress.current_at.elapsed() })
    }

    pub(super) fn record_report(&self, report: Report) {
        // A writer responds as soon as it has a new log object, so until then it had none.
        let version = self.progress.lock().version;
        if self.last_report().is_some_and(|last| last.status.version <= version) {
            self.note_current_as_of(report);
        }
        self.report.send_replace(Some(report));
    }

    /// Call if the store has every commit that the writer had uploaded before it responded.
    pub(super) fn note_current_as_of(&self, report: Report) {
        // The response may have waited in a socket while this process was paused.
        let answered = report.at.min(report.asked + self.client.tuning().heartbeat);
        if let Some(confirmed) = answered.checked_sub(report.status.unconfirmed_for) {
            self.note_current(confirmed);
        }
    }

    pub(super) fn note_current(&self, at: Instant) {
        let mut progress = self.progress.lock();
        progress.current_at = progress.current_at.max(at);
    }

    /// Call once the store and the pack directory have caught up with `history`.
    pub(super) fn note_history(&self, history: &History) {
        let latest = Progress::new(history, Instant::now());
        let mut progress = self.progress.lock();
        *progress = Progress { current_at: progress.current_at, ..latest };
    }

    /// Passes each page to `sink` that arrives or is unavailable. Returns the other pages, and `Ok`
    /// if the latest manifest is known to lack them.
    pub(crate) async fn read(
        &self,
        mut pages: Vec<PageKey>,
        sink: Sink<'_>,
    ) -> (Vec<PageKey>, Result<()>) {
        for _ in 0..MAX_ATTEMPTS {
            let manifest = self.progress.lock().manifest;
            pages = self.pages.read(pages, sink, false).await;
            if pages.is_empty() {
                return (pages, Ok(()));
            }
            match self.refresh().await {
                Ok(latest) if latest == manifest => break,
                Ok(_) => {}
                Err(error) => return (pages, Err(error)),
            }
        }
        // The directory is current unless the writer has just compacted again, so mark damage.
        let manifest = self.progress.lock().manifest;
        pages = self.pages.read(pages, sink, true).await;
        let is_sure = match self.refresh().await {
            Ok(latest) if latest != manifest => {
                Err(Error::Storage("the writer keeps moving the pages".into()))
            }
            refreshed => refreshed.map(drop),
        };
        (pages, is_sure)
    }

    async fn refresh(&self) -> Result<Id> {
        let asking = timeout(self.client.tuning().retry_timeout, self.ask(Request::Refresh));
        asking.await.ok().flatten().ok_or_else(|| {
            Error::Storage("the replica can't read the newest commits from its remote".into())
        })
    }

    /// Waits until the store shows every synced commit that was acknowledged before this call.
    pub(crate) async fn catch_up(&self) -> Result<()> {
        let tuning = self.client.tuning();
        let began = Instant::now();
        // A writer with a lag has acknowledged commits that only its own reports reveal.
        let mut first_report = None;
        while began.elapsed() < tuning.retry_timeout {
            self.refresh().await?;
            let epoch = self.writer().epoch;
            let new_report = self.last_report().filter(|report| report.asked >= began);
            first_report =
                first_report.filter(|first: &Report| first.epoch == epoch).or(new_report);
            let Progress { version, has_all_acknowledged, .. } = *self.progress.lock();
            let has_all_reported =
                first_report.is_some_and(|first| first.status.latest_version <= version);
            if has_all_acknowledged || has_all_reported {
                return Ok(());
            }
            self.is_hurried.store(true, Relaxed);
            sleep(2 * tuning.heartbeat).await;
        }
        Err(Error::Storage(
            "the replica can't get the newest commits of its writer, which has --remote-lag".into(),
        ))
    }

    pub(crate) async fn promote(&self) -> Result<bool> {
        let outcome = self.ask(Request::Promote).await;
        outcome.unwrap_or_else(|| Err(Error::Storage("the replica has stopped".into())))
    }

    async fn ask<T>(&self, request: impl FnOnce(oneshot::Sender<T>) -> Request) -> Option<T> {
        let (reply, answer) = oneshot::channel();
        self.requests.send(request(reply)).await.ok()?;
        answer.await.ok()
    }

    /// Speeds up polling, and never returns. A reachable writer first gets time to report the commit.
    pub(crate) async fn poll_faster(&self) {
        let tuning = self.client.tuning();
        let began = Instant::now();
        loop {
            self.is_hurried.store(true, Relaxed);
            if self.sign_of_life().is_none() || began.elapsed() >= tuning.report_timeout() {
                self.poll_now.notify_one();
            }
            sleep(tuning.heartbeat).await;
        }
    }
}
