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
    driver::{Driver, RoleState},
    peer::{LogQuery, LogStatus},
};

/// A store's role, read lease and statistics. Closing the store stops all work on the remote.
#[derive(Clone)]
pub struct Remote(pub(crate) Arc<Driver>);

/// Whether a store is the writer or a replica.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Role {
    /// False on a replica.
    pub is_writer: bool,
    /// The epoch of the latest known writer.
    pub epoch: u64,
    /// On a replica, the writer's advertised address, if any.
    pub writer_address: Option<String>,
    /// Whether a replica has a recent response from a writer that can commit.
    pub hears_writer: bool,
    /// How long ago a replica was last known to have every commit in the remote.
    pub lag: Duration,
}

/// The outcome of [`Remote::promote`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Promotion {
    /// The store was the writer already.
    AlreadyWriter,
    /// The store has every commit that the old writer acknowledged.
    Complete,
    /// The old writer acknowledged commits from its WAL and did not hand over, so some may be lost.
    MayHaveLostCommits,
}

/// The kind of call to [admit](Remote::admit).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Purpose {
    /// Shows the latest state, so a writer needs its read lease. Fails if the remote stays
    /// unreachable, unless [stale reads](crate::Options::stale_reads) are allowed.
    Read,
    /// Changes the catalog or the like, so a writer waits for its lease without a timeout.
    Change,
    /// Like `Change`, but a writer that acknowledges from its WAL rides out an outage for its lag.
    Commit,
    /// Begins a backup or export, which needs every acknowledged synced commit, on a replica too.
    Copy,
}

impl Remote {
    /// Whether a [read](Purpose::Read) may proceed at once. Cheap enough for every read.
    pub fn may_read(&self) -> bool {
        self.0.writer.get().is_none_or(|state| state.lease.is_held())
    }

    /// Waits until a call that has just arrived may proceed.
    pub async fn admit(&self, purpose: Purpose) -> Result<()> {
        let Some(state) = self.0.writer.get() else {
            return match self.0.role() {
                RoleState::Replica(state) if purpose == Purpose::Copy => state.catch_up().await,
                _ => Ok(()),
            };
        };
        let lease = &state.lease;
        let waited = lease.checking_for();
        if lease.is_held() {
            return Ok(());
        }
        let options = &self.0.options;
        let grace = state.client.tuning().hedge_after;
        let is_within_lag =
            options.allowed_lag().is_some_and(|lag| waited.saturating_sub(grace) < lag);
        // Only the first calls of an outage wait, in case the lease is about to be renewed.
        let wait_briefly = async {
            timeout(grace.saturating_sub(waited), lease.acquire()).await.unwrap_or(Ok(()))
        };
        match purpose {
            // The lag counts from the oldest unsent commit, so waiting here would use it up.
            Purpose::Commit if is_within_lag && self.has_unsent_commits() => Ok(()),
            Purpose::Commit if is_within_lag => wait_briefly.await,
            Purpose::Read if options.stale_reads => wait_briefly.await,
            Purpose::Commit | Purpose::Change => lease.acquire().await,
            Purpose::Read | Purpose::Copy => state.bounded(lease.acquire()).await,
        }
    }

    fn has_unsent_commits(&self) -> bool {
        self.0.engine.lock().as_ref().is_some_and(|engine| engine.backlog().commits > 0)
    }

    /// Whether the store has stopped because another writer fenced it.
    pub fn is_fenced(&self) -> bool {
        self.0.is_fenced.load(Relaxed)
    }

    /// Counters and sizes.
    pub fn stats(&self) -> Stats {
        let damaged_objects = self.0.pages.directory.lock().damaged_packs() as u64;
        let traffic = RequestKind::ALL.map(|kind| (kind, self.0.client.traffic(kind))).into();
        Stats { traffic, damaged_objects, ..self.0.role().stats() }
    }

    /// The current role. Cheap enough for every call.
    pub fn role(&self) -> Role {
        match &*self.0.role.borrow() {
            RoleState::Writer(state) => {
                Role { is_writer: true, epoch: state.epoch(), ..Role::default() }
            }
            RoleState::Replica(state) => {
                let writer = state.writer();
                let (hears_writer, lag) = state.contact_and_lag();
                let writer_address = Some(writer.contact.address).filter(|text| !text.is_empty());
                Role { is_writer: false, epoch: writer.epoch, writer_address, hears_writer, lag }
            }
        }
    }

    /// Waits until the store is the writer.
    pub async fn until_writer(&self) {
        let _ = self.0.role.subscribe().wait_for(|role| matches!(role, RoleState::Writer(_))).await;
    }

    /// Makes a replica the writer. A live old writer uploads its last commits first. Dropping the
    /// future cancels the promotion only if the old writer has not been fenced yet.
    pub async fn promote(&self) -> Result<Promotion> {
        let RoleState::Replica(state) = self.0.role() else {
            return self.confirm_writer().await.map(|()| Promotion::AlreadyWriter);
        };
        match state.promote().await {
            Ok(true) => Ok(Promotion::Complete),
            Ok(false) => Ok(Promotion::MayHaveLostCommits),
            // A failover or another request promoted the replica meanwhile.
            Err(_) if self.role().is_writer => Ok(Promotion::AlreadyWriter),
            Err(error) => Err(error),
        }
    }

    /// Fails unless the remote shows that no later writer had begun before this call.
    pub async fn confirm_writer(&self) -> Result<()> {
        self.0.writer_state()?.confirm().await
    }

    /// Makes a replica poll for new commits more often, until the future is dropped.
    pub async fn poll_faster(&self) -> Infallible {
        if let RoleState::Replica(state) = self.0.role() {
            state.poll_faster().await;
        }
        std::future::pending().await
    }

    /// Whether this store is the writer whose epoch object holds `secret`.
    pub fn has_secret(&self, secret: &str) -> bool {
        let role = self.0.role.borrow();
        matches!(&*role, RoleState::Writer(state) if state.epoch.contact.secret.as_bytes().ct_eq(secret.as_bytes()).into())
    }

    /// Answers a replica's query. `None` unless this store is the writer with the query's secret.
    pub async fn answer(&self, query: &LogQuery) -> Option<LogStatus> {
        if !self.has_secret(&query.secret) || self.is_fenced() {
            return None;
        }
        let state = self.0.writer.get()?;
        let latest_version = self.0.engine.lock().as_ref()?.version().0;
        Some(LogStatus { latest_version, ..state.answer(query).await })
    }
}
