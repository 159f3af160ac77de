//! Promoting a replica to the writer, which keeps its pool, its cache and its snapshots.
//!
//! The replica takes an epoch and claims the log as any writer does, but its state comes from memory.
//! Taking the epoch fences the old writer for good, so whatever can fail comes first, and afterwards
//! transient errors are retried without a limit.

use std::{sync::Arc, time::Duration};

use eeva_engine::{Version, remote::ReplicaApplier};
use eeva_objects::Retry;
use tokio::{
    sync::{mpsc, oneshot},
    time::{Instant, sleep, timeout_at},
};

use super::{
    Replica,
    long_poll::ask,
    state::{KnownWriter, Request},
};
use crate::{
    Error, Result,
    format::{Bounds, names},
    log::{Appender, Epoch, History, Owner},
    object_client::{IdAllocator, ObjectClient, Priority, probe},
    peer::{LogQuery, LogStatus},
    writer::{Takeover, Writer, takeover::check_loss},
    writer_state::WriterState,
};

/// A replica whose writer run has begun in the remote log.
pub(crate) struct Promoted {
    pub(crate) writer: Writer,
    pub(super) applier: ReplicaApplier,
    /// The store has every commit that the old writer acknowledged.
    pub(super) is_whole: bool,
    pub(super) replies: Vec<oneshot::Sender<Result<bool>>>,
    /// Dropped only once the store is the writer, so that the callers still queued here find a writer.
    pub(super) unserved: Option<mpsc::Receiver<Request>>,
}

impl Promoted {
    /// Makes the store accept commits, and then calls `announce`. Blocks while the label is written.
    pub(crate) fn become_writer(self, announce: impl FnOnce(Arc<WriterState>)) -> Result<Writer> {
        let Self { writer, applier, is_whole, replies, unserved } = self;
        applier.become_writer()?;
        announce(writer.state.clone());
        if !is_whole {
            tracing::warn!(
                "the old writer had --remote-lag and did not hand over, so its newest commits may be lost"
            );
        }
        for reply in replies {
            let _ = reply.send(Ok(is_whole));
        }
        drop(unserved);
        Ok(writer)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Cause {
    /// A server that is to be the writer starts beside one that may be running.
    Start,
    Request,
    /// A standby's writer has given no sign of life.
    Silence,
}

impl Replica {
    /// `None` if a rival has fenced this server meanwhile.
    pub(crate) async fn promote_at_start(&mut self) -> Result<Option<Promoted>> {
        let client = self.promotion_client();
        probe::require_writer_access(&client).await?;
        let bounds = Bounds::read(&client).await?;
        match self.fence(&client, bounds, Cause::Start).await {
            Err(Error::Fenced) => Ok(None),
            outcome => outcome,
        }
    }

    /// `None` if every caller gave up before the old writer was fenced.
    pub(super) async fn promote_on_request(
        &mut self,
        is_wanted: impl Fn() -> bool,
    ) -> Result<Option<Promoted>> {
        let client = self.promotion_client();
        self.reload_without_loss(&client).await?;
        // Also refuses a remote that a newer release has written to.
        self.follower.owner = self.follower.owner.read_again(&client).await?;
        // A standby has done this at its start.
        if self.options.take_over_after.is_none() && !self.options.has_been_writer {
            probe::require_conditional_writes(&client).await?;
        }
        probe::require_writer_access(&client).await?;
        if !is_wanted() {
            return Ok(None);
        }
        self.fence(&client, self.follower.history.bounds, Cause::Request).await
    }

    /// `None` if the writer has come back, or another standby was first. Each standby tries only
    /// the epoch after the last that it knows of, so one of several that time out together wins.
    pub(super) async fn take_over(&mut self) -> Result<Option<Promoted>> {
        let client = self.standby_client();
        self.reload_without_loss(&client).await?;
        if self.note_log_growth() || self.follower.state.sign_of_life().is_some() {
            return Ok(None);
        }
        self.fence(&client, self.follower.history.bounds, Cause::Silence).await
    }

    fn promotion_client(&self) -> ObjectClient {
        let client = self.follower.state.client.with_priority(Priority::Commit);
        client.with_retry(Retry::For(client.tuning().startup_timeout))
    }

    /// Gives up soon, since a standby that has waited out an outage must check the writer again.
    pub(super) fn standby_client(&self) -> ObjectClient {
        let client = self.promotion_client();
        client.with_retry(Retry::For(client.tuning().hedge_after))
    }

    async fn reload_without_loss(&mut self, client: &ObjectClient) -> Result<()> {
        self.follower.reload(client).await?;
        check_loss(&self.follower.history, None)
    }

    async fn fence(
        &mut self,
        client: &ObjectClient,
        bounds: Bounds,
        cause: Cause,
    ) -> Result<Option<Promoted>> {
        // A writer checks only the very next epoch, so no epoch may be skipped.
        let last = self.follower.owner.epoch.max(self.follower.state.writer().epoch);
        let owner = Owner { epoch: last, ..self.follower.owner };
        let address = self.options.address.as_deref();
        let Some(epoch) = owner.take_next_epoch(client, address, cause == Cause::Silence).await?
        else {
            self.follower.owner = self.follower.owner.read_again(client).await?;
            return Ok(None);
        };
        self.follower.owner = epoch.owner;
        if cause == Cause::Silence {
            let epoch = epoch.owner.epoch;
            tracing::warn!(epoch, "the writer has been silent for too long; taking over");
        }
        let client = client.with_retry(Retry::For(Duration::MAX));
        let promoting = async {
            self.await_handover(&client, &epoch, cause).await?;
            self.claim(&client, epoch.clone(), bounds).await
        };
        match promoting.await {
            // A later writer may have deleted what was being read.
            Err(error @ Error::Damaged(_)) => epoch.owner.confirm(&client).await.and(Err(error)),
            outcome => outcome.map(Some),
        }
    }

    /// Asks the old writer to check its epoch. Waits at most until its lease has expired, which the
    /// successor must wait for anyway unless the log is closed.
    async fn ask_for_handover(&self, epoch: &Epoch) -> Option<LogStatus> {
        let contact = self.follower.state.writer().contact;
        let tuning = self.follower.state.client.tuning();
        let deadline = epoch.taken_at + tuning.lease_wait();
        let wait = deadline.saturating_duration_since(Instant::now());
        let query = LogQuery { is_succeeding: true, ..contact.query(0, wait) };
        let asking = ask(self.options.peer_client.as_deref(), &contact, query, tuning.heartbeat);
        timeout_at(deadline + tuning.heartbeat, asking).await.ok()?.ok()
    }

    /// Gives the old writer time to upload its last commits. An unreachable writer finds the new
    /// epoch by itself, which is worth waiting for if it has acknowledged commits from its WAL.
    async fn await_handover(
        &mut self,
        client: &ObjectClient,
        epoch: &Epoch,
        cause: Cause,
    ) -> Result<()> {
        // A rival may have become the writer meanwhile, and then the rival must hand over.
        if epoch.owner.epoch > self.follower.history.last_epoch() + 1 {
            self.follower.reload(client).await?;
        }
        if self.follower.history.status.is_closed {
            return Ok(());
        }
        let answer = self.ask_for_handover(epoch).await;
        if answer.is_some_and(|status| status.is_closed)
            || self.follower.history.has_all_acknowledged()
        {
            return Ok(());
        }
        let is_worth_waiting = match answer {
            Some(status) => cause != Cause::Silence || !status.is_cut_off,
            None => cause == Cause::Request,
        };
        let tuning = client.tuning();
        let mut wait = tuning.lease_wait();
        if is_worth_waiting {
            wait = tuning.poll + tuning.slow_after;
            tracing::warn!(
                "the writer has --remote-lag and has not handed over; waiting for it. It will stop \
                 whatever happens now, so keep this server running"
            );
        }
        let mut last_commit = epoch.taken_at;
        while !self.follower.history.has_all_acknowledged() && last_commit.elapsed() < wait {
            sleep(tuning.heartbeat).await;
            let version = self.follower.history.status.version;
            self.follower.poll(client, true).await?;
            if self.follower.history.status.version > version {
                last_commit = Instant::now();
            }
            epoch.owner.confirm(client).await?;
        }
        Ok(())
    }

    /// After an error the replica can go on following, whatever has reached the log.
    async fn claim(
        &mut self,
        client: &ObjectClient,
        epoch: Epoch,
        bounds: Bounds,
    ) -> Result<Promoted> {
        let owner = epoch.owner;
        let follower = &mut self.follower;
        let listing = owner.claim(client, bounds).await?;
        let this_server = KnownWriter { epoch: owner.epoch, ..KnownWriter::default() };
        follower.state.known_writer.send_replace(this_server);
        let history = History::read_knowing(client, &listing, &follower.history.tail).await?;
        let Some(history) = history.filter(|history| history.last_epoch() < owner.epoch) else {
            owner.read_again(client).await?;
            let lost = format!("an object in {}/ has been lost; try again", names::WRITERS);
            return Err(Error::Damaged(lost));
        };
        check_loss(&history, None)?;
        follower.has_shrunk |= follower.catch_up(client, &history).await?;
        follower.adopt(history.clone()).await?;

        let is_whole = history.has_all_acknowledged();
        let appender = Appender::after_claim(client, owner, &listing, &history);
        let replay = follower.applier.replay();
        let allocator = IdAllocator::new(owner.epoch, owner.base);
        let mut takeover = Takeover { epoch, history, replay, allocator, appender };
        takeover.begin_run(is_whole, &self.options).await?;
        takeover.history.status = takeover.appender.status;
        follower.catch_up(client, &takeover.history).await?;
        follower.adopt(takeover.history.clone()).await?;
        // A fork of an older snapshot could refer to pages that the remote no longer has.
        follower.applier.handle().expire_before(Version(takeover.history.manifest.maps[0].version));
        // Objects that the old writer deleted while this replica read them look like damaged copies.
        if self.has_followed {
            client.take_found_bad_copy();
        }
        let (writer, _) = Writer::new(takeover, follower.state.pages.clone(), follower.has_shrunk);
        let applier = follower.applier.clone();
        Ok(Promoted { writer, applier, is_whole, replies: Vec::new(), unserved: None })
    }
}
