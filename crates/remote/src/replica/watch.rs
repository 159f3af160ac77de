//! What a replica's tasks share, and what its store can ask of them.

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
    format::Id,
    link::Link,
    log::{
        fence,
        history::{History, MAX_ATTEMPTS},
    },
    pages::{Pages, Sink},
    peer::{Contact, LogStatus},
};

pub(super) const MAX_REQUESTS: usize = 1024;

/// The last writer that has claimed the log.
#[derive(Clone)]
pub(crate) struct Leader {
    pub(crate) epoch: u64,
    pub(crate) contact: Contact,
    /// The server at its address writes to another copy of the remote, so its word counts for nothing.
    pub(super) is_elsewhere: bool,
}

impl Leader {
    pub(super) fn new(epoch: u64, contact: Contact) -> Self {
        Self { epoch, contact, is_elsewhere: false }
    }

    /// An address that is this server's own was that of its last life, or means another machine elsewhere.
    pub(super) async fn read(link: &Link, epoch: u64, own_address: Option<&str>) -> Result<Self> {
        let mut contact = fence::contact_of(link, epoch).await?;
        if Some(&*contact.address) == own_address {
            contact.address.clear();
        }
        Ok(Self::new(epoch, contact))
    }
}

#[derive(Clone, Copy)]
pub(super) struct Heard {
    pub(super) notice: LogStatus,
    pub(super) epoch: u64,
    /// When the question was sent.
    pub(super) asked: Instant,
    pub(super) at: Instant,
}

pub(crate) enum Request {
    /// For a look at the remote that begins after this. The reply is the root that it finds.
    Refresh(oneshot::Sender<Id>),
    /// The reply says whether the remote has all that the old writer acknowledged.
    Promote(oneshot::Sender<Result<bool>>),
}

struct Progress {
    version: u64,
    /// The log has all that its writer has acknowledged.
    has_all_acknowledged: bool,
    /// The store has all that the remote had then.
    current_at: Instant,
    /// As of the root that the book is from.
    root: Id,
    figures: Stats,
}

pub(crate) struct Watch {
    /// It never gives up.
    pub(super) link: Link,
    pub(super) pages: Arc<Pages>,
    pub(super) leader: watch::Sender<Leader>,
    /// The leader's last word.
    pub(super) heard: watch::Sender<Option<Heard>>,
    /// Has the remote looked at soon.
    pub(super) doubt: Notify,
    /// Set while a reader waits for a commit, and cleared by the next question to the writer.
    pub(super) is_hurried: AtomicBool,
    requests: mpsc::Sender<Request>,
    progress: Mutex<Progress>,
}

impl Watch {
    /// `history` was read after `current_at`.
    pub(crate) fn new(
        link: Link,
        pages: Arc<Pages>,
        leader: Leader,
        history: &History,
        current_at: Instant,
    ) -> (Arc<Self>, mpsc::Receiver<Request>) {
        let ((requests, received), (heard, doubt, is_hurried)) =
            (mpsc::channel(MAX_REQUESTS), Default::default());
        let progress = Progress {
            version: 0,
            has_all_acknowledged: false,
            current_at,
            root: Id::default(),
            figures: Stats::default(),
        };
        let (leader, progress) = (watch::Sender::new(leader), progress.into());
        let this = Self { link, pages, leader, heard, doubt, is_hurried, requests, progress };
        this.note_history(history);
        (Arc::new(this), received)
    }

    pub(crate) fn writer(&self) -> Leader {
        self.leader.borrow().clone()
    }

    pub(crate) fn stats(&self) -> Stats {
        let epoch = self.leader.borrow().epoch;
        Stats { epoch, ..self.progress.lock().figures.clone() }
    }

    pub(super) fn last_word(&self) -> Option<Heard> {
        let heard = (*self.heard.borrow())?;
        let leader = self.leader.borrow();
        (heard.epoch == leader.epoch && !leader.is_elsewhere).then_some(heard)
    }

    /// Stops listening to a writer that has told of an object which this remote lacks.
    pub(super) fn disown(&self, epoch: u64) {
        self.leader.send_if_modified(|leader| {
            if leader.epoch != epoch || leader.is_elsewhere {
                return false;
            }
            tracing::warn!(
                writer = leader.contact.address,
                "the writer's commits do not reach this remote, which may be a copy of its own; going \
                 by this remote alone"
            );
            *leader = Leader { epoch, contact: Contact::default(), is_elsewhere: true };
            true
        });
    }

    /// The last word of the leader, if that is recent and says that it can commit.
    pub(super) fn sign_of_life(&self) -> Option<Heard> {
        let heard = self.last_word()?;
        let is_recent = heard.at.elapsed() < self.link.tuning().notice_overdue();
        let is_able = !(heard.notice.is_cut_off || heard.notice.is_closed);
        (is_recent && is_able).then_some(heard)
    }

    /// Whether it hears its writer, and its lag. A writer's word proves only as much as its lease.
    pub(crate) fn contact_and_lag(&self) -> (bool, Duration) {
        let (heard, progress) = (self.sign_of_life(), self.progress.lock());
        let is_current = heard.is_some_and(|Heard { notice, asked, .. }| {
            notice.version <= progress.version
                && notice.unconfirmed_for.is_zero()
                && asked.elapsed() < self.link.tuning().notice_overdue()
        });
        (heard.is_some(), if is_current { Duration::ZERO } else { progress.current_at.elapsed() })
    }

    pub(super) fn hear(&self, heard: Heard) {
        // A writer answers as soon as it has news, so until then there was none.
        let version = self.progress.lock().version;
        if self.last_word().is_some_and(|last| last.notice.version <= version) {
            self.note_heard(heard);
        }
        self.heard.send_replace(Some(heard));
    }

    /// Call if the store has all that the writer had until it answered.
    pub(super) fn note_heard(&self, heard: Heard) {
        // The answer may have waited in a socket while this process stood still.
        let answered = heard.at.min(heard.asked + self.link.tuning().heartbeat);
        if let Some(confirmed) = answered.checked_sub(heard.notice.unconfirmed_for) {
            self.note_current(confirmed);
        }
    }

    pub(super) fn note_current(&self, at: Instant) {
        let mut progress = self.progress.lock();
        progress.current_at = progress.current_at.max(at);
    }

    /// Call once the store and the book have caught up with it.
    pub(super) fn note_history(&self, history: &History) {
        let History { root, tail, status, .. } = history;
        let figures = Stats::of(root, 0).with_tail(tail);
        let mut progress = self.progress.lock();
        (progress.version, progress.root, progress.figures) =
            (status.version, status.root, figures);
        progress.has_all_acknowledged = history.has_all_acknowledged();
    }

    /// Tells `sink` of each page that arrives or can't be asked for. Returns the others, and whether
    /// the latest root is known to lack them.
    pub(crate) async fn read(
        &self,
        mut pages: Vec<PageKey>,
        sink: Sink<'_>,
    ) -> (Vec<PageKey>, Result<()>) {
        for _ in 0..MAX_ATTEMPTS {
            let root = self.progress.lock().root;
            pages = self.pages.try_read(pages, sink).await;
            if pages.is_empty() {
                return (pages, Ok(()));
            }
            match self.refresh().await {
                Ok(latest) if latest == root => break,
                Ok(_) => {}
                Err(error) => return (pages, Err(error)),
            }
        }
        // The book is current, so this tells what is damaged, unless the writer has just moved on.
        let root = self.progress.lock().root;
        pages = self.pages.read(pages, sink).await;
        let is_sure = match self.refresh().await {
            Ok(latest) if latest != root => {
                Err(Error::Storage("the writer keeps moving the pages".into()))
            }
            refreshed => refreshed.map(drop),
        };
        (pages, is_sure)
    }

    async fn refresh(&self) -> Result<Id> {
        let asking = timeout(self.link.tuning().patience, self.ask(Request::Refresh));
        let root = asking.await.ok().flatten();
        root.ok_or_else(|| {
            Error::Storage("the replica can't read the newest commits from its remote".into())
        })
    }

    /// Waits until the store shows every synced commit that was acknowledged before this call.
    pub(crate) async fn catch_up(&self) -> Result<()> {
        let (tuning, began) = (self.link.tuning(), Instant::now());
        // A writer with a lag has acknowledged commits that only it can tell of.
        let mut first_word = None;
        while began.elapsed() < tuning.patience {
            self.refresh().await?;
            let epoch = self.writer().epoch;
            first_word = first_word.filter(|heard: &Heard| heard.epoch == epoch);
            first_word = first_word.or(self.last_word().filter(|heard| heard.asked >= began));
            {
                let progress = self.progress.lock();
                let has_all_told =
                    first_word.is_some_and(|heard| heard.notice.latest_version <= progress.version);
                if progress.has_all_acknowledged || has_all_told {
                    return Ok(());
                }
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

    /// For ever. A writer that is heard gets time to tell of the commit by itself.
    pub(crate) async fn hasten(&self) {
        let (tuning, began) = (self.link.tuning(), Instant::now());
        loop {
            self.is_hurried.store(true, Relaxed);
            if self.sign_of_life().is_none() || began.elapsed() >= tuning.notice_overdue() {
                self.doubt.notify_one();
            }
            sleep(tuning.heartbeat).await;
        }
    }
}
