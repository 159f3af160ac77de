//! The handle to an open store's remote.

use std::{
    convert::Infallible,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use subtle::ConstantTimeEq;
use tokio::time::timeout;

use crate::{
    RequestKind, Result, Stats,
    host::{Host, Post},
    peer::{LogQuery, LogStatus},
    writer,
};

/// Tells how a store's remote is doing. Closing the store stops all work on the remote.
#[derive(Clone)]
pub struct Remote(pub(crate) Arc<Host>);

/// What a store is to its remote now.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Role {
    /// Otherwise it is a replica.
    pub is_writer: bool,
    /// That of the last writer that it knows of.
    pub epoch: u64,
    /// Where a replica's writer is, if that has said.
    pub writer_address: Option<String>,
    /// Whether a replica has just had word from a writer that can commit.
    pub hears_writer: bool,
    /// How long ago a replica is last known to have had all that the remote has.
    pub lag: Duration,
}

/// What came of [`Remote::promote`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Promotion {
    /// The store was the writer already.
    Needless,
    /// The store has all that the old writer acknowledged.
    Whole,
    /// The old writer acknowledged commits from its own log and did not hand over, so its newest may be lost.
    Doubtful,
}

/// What a call needs to know of the remote before it is carried out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Purpose {
    /// It shows the latest state, so a writer needs its read lease. That fails if the remote stays out
    /// of reach, unless [stale reads](crate::Options::stale_reads) are allowed.
    Read,
    /// It changes the catalog or the like, so a writer waits for its lease without a limit.
    Change,
    /// The same, but a writer that acknowledges from its own log goes on into an outage for its lag.
    Commit,
    /// It begins a copy, which must have every synced commit acknowledged so far, on a replica too.
    Copy,
}

impl Remote {
    /// Whether a [read](Purpose::Read) may go on at once. Cheap enough to ask for each.
    pub fn may_read(&self) -> bool {
        self.0.writer.get().is_none_or(|desk| desk.lease.is_held())
    }

    /// Waits until a call that has just arrived may go on.
    pub async fn admit(&self, purpose: Purpose) -> Result<()> {
        let Some(desk) = self.0.writer.get() else {
            return match self.0.post() {
                Post::Replica(watch) if purpose == Purpose::Copy => watch.catch_up().await,
                _ => Ok(()),
            };
        };
        let (lease, options) = (&desk.lease, &self.0.options);
        let (waited, grace) = (lease.checking_for(), desk.link.tuning().resend_after);
        let outlasts_outage = match purpose {
            Purpose::Read => options.stale_reads,
            Purpose::Commit => {
                options.allowed_lag().is_some_and(|lag| waited.saturating_sub(grace) < lag)
            }
            Purpose::Change | Purpose::Copy => false,
        };
        if lease.is_held() {
            Ok(())
        } else if outlasts_outage && purpose == Purpose::Commit && self.has_unsent_commits() {
            // The lag runs from the oldest of those, so a wait here would use it up.
            Ok(())
        } else if outlasts_outage {
            // Only the first calls of an outage wait, to see whether it is one.
            timeout(grace.saturating_sub(waited), lease.acquire()).await.unwrap_or(Ok(()))
        } else if matches!(purpose, Purpose::Change | Purpose::Commit) {
            lease.acquire().await
        } else {
            desk.acquire_lease().await
        }
    }

    fn has_unsent_commits(&self) -> bool {
        self.0.feed.lock().as_ref().is_some_and(|feed| feed.backlog().commits > 0)
    }

    /// Whether the store has stopped because another writer took over.
    pub fn is_deposed(&self) -> bool {
        self.0.is_deposed.load(Relaxed)
    }

    /// Counters and sizes.
    pub fn stats(&self) -> Stats {
        let damaged_objects = self.0.pages.book.lock().damaged_packs() as u64;
        let traffic = RequestKind::ALL.map(|kind| (kind, self.0.link.traffic(kind))).into();
        Stats { traffic, damaged_objects, ..self.0.post().stats() }
    }

    /// Cheap enough to ask for each call.
    pub fn role(&self) -> Role {
        match &*self.0.post.borrow() {
            Post::Writer(desk) => {
                Role { is_writer: true, epoch: desk.namer.epoch, ..Role::default() }
            }
            Post::Replica(watch) => {
                let (writer, (hears_writer, lag)) = (watch.writer(), watch.contact_and_lag());
                let writer_address = Some(writer.contact.address).filter(|it| !it.is_empty());
                Role { is_writer: false, epoch: writer.epoch, writer_address, hears_writer, lag }
            }
        }
    }

    /// Waits until the store is the writer.
    pub async fn until_writer(&self) {
        let _ = self.0.post.subscribe().wait_for(|post| matches!(post, Post::Writer(_))).await;
    }

    /// Makes a replica the writer. An old writer that is alive sends its last commits first. Dropping the
    /// future stops this only until the old writer has been fenced.
    pub async fn promote(&self) -> Result<Promotion> {
        let Post::Replica(watch) = self.0.post() else {
            return self.confirm_writer().await.map(|()| Promotion::Needless);
        };
        match watch.promote().await {
            Ok(true) => Ok(Promotion::Whole),
            Ok(false) => Ok(Promotion::Doubtful),
            // It was promoted for another reason meanwhile.
            Err(_) if self.role().is_writer => Ok(Promotion::Needless),
            Err(error) => Err(error),
        }
    }

    /// Fails unless the remote shows that no later writer had begun before this call.
    pub async fn confirm_writer(&self) -> Result<()> {
        match self.0.post() {
            Post::Writer(desk) => desk.confirm().await,
            Post::Replica(_) => Err(eeva_engine::Error::Replica.into()),
        }
    }

    /// Makes a replica look for new commits more often, until the future is dropped.
    pub async fn hasten(&self) -> Infallible {
        if let Post::Replica(watch) = self.0.post() {
            watch.hasten().await;
        }
        std::future::pending().await
    }

    /// Whether this is the writer that has left `secret` in the remote.
    pub fn has_secret(&self, secret: &str) -> bool {
        let post = self.0.post.borrow();
        matches!(&*post, Post::Writer(desk) if desk.epoch.contact.secret.as_bytes().ct_eq(secret.as_bytes()).into())
    }

    /// Answers a replica. `None` unless this is the writer whom it means.
    pub async fn answer(&self, question: &LogQuery) -> Option<LogStatus> {
        let is_meant = self.has_secret(&question.secret) && !self.is_deposed();
        let desk = self.0.writer.get().filter(|_| is_meant)?;
        let feed = self.0.feed.lock().clone()?;
        let latest_version = feed.version().0;
        // It keeps the directory locked, and the answer may wait for long.
        drop(feed);
        Some(LogStatus { latest_version, ..writer::answer(desk, question).await })
    }
}
