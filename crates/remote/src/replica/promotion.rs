//! Making a replica the writer, with its pool, its cache and its snapshots.
//!
//! It takes an epoch and claims the log as any writer does. Only the state comes from memory. Taking
//! the epoch stops the old writer for good, so whatever can fail comes before that, and afterwards
//! passing failures are retried without a limit.

use std::{sync::Arc, time::Duration};

use eeva_engine::{Version, remote::ReplicaApplier};
use tokio::{
    sync::{mpsc, oneshot},
    time::{Instant, sleep, timeout_at},
};

use super::{
    Replica,
    listen::ask,
    watch::{Leader, Request},
};
use crate::{
    Error, Result,
    format::{Bounds, names},
    keeper::Desk,
    link::{
        Link, Namer, Priority,
        probe::{require_conditional_writes, require_writer_access},
    },
    log::{
        appender::Appender,
        fence::{Epoch, Owner},
        history::History,
    },
    peer::{Contact, LogQuery, LogStatus},
    writer::{
        Writer,
        takeover::{Takeover, check_loss},
    },
};

/// A replica whose term has begun in the log.
pub(crate) struct Promoted {
    writer: Writer,
    mirror: ReplicaApplier,
    is_whole: bool,
    pub(super) replies: Vec<oneshot::Sender<Result<bool>>>,
    /// Dropped once the store is the writer, so that whoever is left there finds it so.
    pub(super) unserved: Option<mpsc::Receiver<Request>>,
}

impl Promoted {
    pub(crate) fn desk(&self) -> &Arc<Desk> {
        &self.writer.desk
    }

    /// `announce` runs once the store takes commits. Blocks while the directory is labelled.
    pub(crate) fn take_office(self, announce: impl FnOnce(Arc<Desk>)) -> Result<Writer> {
        let Self { writer, mirror, is_whole, replies, unserved } = self;
        mirror.lead()?;
        announce(writer.desk.clone());
        if !is_whole {
            tracing::warn!(
                "the old writer had --remote-lag and did not hand over, so its newest commits may be lost"
            );
        }
        replies.into_iter().for_each(|reply| _ = reply.send(Ok(is_whole)));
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
    /// `None` if a rival has deposed it meanwhile.
    pub(crate) async fn promote_at_start(&mut self) -> Result<Option<Promoted>> {
        let link = self.promotion_link();
        require_writer_access(&link).await?;
        let bounds = Bounds::read(&link).await?;
        match self.fence(&link, bounds, Cause::Start).await {
            Err(Error::Deposed) => Ok(None),
            outcome => outcome,
        }
    }

    /// `None` if nobody wanted it any more when it was ready.
    pub(super) async fn promote_on_request(
        &mut self,
        is_wanted: impl Fn() -> bool,
    ) -> Result<Option<Promoted>> {
        let link = self.promotion_link();
        self.read_all_anew(&link).await?;
        self.note_epochs(&link).await?;
        // A standby has done this at its start.
        if self.options.take_over_after.is_none() && !self.options.has_been_writer {
            require_conditional_writes(&link).await?;
        }
        require_writer_access(&link).await?;
        if !is_wanted() {
            return Ok(None);
        }
        self.fence(&link, self.follower.history.bounds, Cause::Request).await
    }

    /// `None` if the writer has come back, or another standby was first. Each tries only the epoch
    /// after the last that it knows of, so that of those which lose patience together, one wins.
    pub(super) async fn take_over(&mut self) -> Result<Option<Promoted>> {
        let link = self.standby_link();
        self.read_all_anew(&link).await?;
        if self.note_signs() || self.follower.watch.sign_of_life().is_some() {
            return Ok(None);
        }
        self.fence(&link, self.follower.history.bounds, Cause::Silence).await
    }

    fn promotion_link(&self) -> Link {
        self.follower.watch.link.patient().with_priority(Priority::Commit)
    }

    /// Gives up soon, since a standby that has waited out an outage must look at the writer again.
    pub(super) fn standby_link(&self) -> Link {
        let link = self.promotion_link();
        link.with_patience(link.tuning().resend_after)
    }

    async fn read_all_anew(&mut self, link: &Link) -> Result<()> {
        self.follower.read_anew(link).await?;
        check_loss(&self.follower.history, None)
    }

    /// Also refuses a remote that a newer release has written to.
    async fn note_epochs(&mut self, link: &Link) -> Result<()> {
        self.follower.owner = self.follower.owner.read_again(link).await?;
        Ok(())
    }

    async fn fence(
        &mut self,
        link: &Link,
        bounds: Bounds,
        cause: Cause,
    ) -> Result<Option<Promoted>> {
        // An epoch counts only once it is taken. A writer looks for the very next, so none may be left out.
        let last = self.follower.owner.epoch.max(self.follower.watch.writer().epoch);
        let owner = Owner { epoch: last, ..self.follower.owner };
        let address = self.options.address.as_deref();
        let Some(epoch) = owner.take_next_epoch(link, address, cause == Cause::Silence).await?
        else {
            return self.note_epochs(link).await.map(|()| None);
        };
        self.follower.owner = epoch.owner;
        if cause == Cause::Silence {
            let epoch = epoch.owner.epoch;
            tracing::warn!(epoch, "the writer has been silent for too long; taking over");
        }
        let link = link.with_patience(Duration::MAX);
        let promoting = async {
            self.await_handover(&link, &epoch, cause).await?;
            self.claim(&link, epoch.clone(), bounds).await
        };
        match promoting.await {
            // A later writer may have pruned what this one was reading.
            Err(error @ Error::Damaged(_)) => epoch.owner.confirm(&link).await.and(Err(error)),
            outcome => outcome.map(Some),
        }
    }

    /// Tells the old writer to look at the remote. It has until its lease must have run out, which
    /// is waited for anyway unless it closes the log.
    async fn ask_for_handover(&self, epoch: &Epoch) -> Option<LogStatus> {
        let (leader, tuning) = (self.follower.watch.writer(), self.follower.watch.link.tuning());
        let deadline = epoch.taken_at + tuning.lease_wait();
        let wait = deadline.saturating_duration_since(Instant::now());
        let question = LogQuery { is_succeeding: true, ..leader.contact.question(0, wait) };
        let asking =
            ask(self.options.courier.as_deref(), &leader.contact, question, tuning.heartbeat);
        timeout_at(deadline + tuning.heartbeat, asking).await.ok()?.ok()
    }

    /// Gives the old writer time to send its last commits. One that can't be told finds the new epoch
    /// by itself, which is worth waiting for if it has acknowledged commits from its own log.
    async fn await_handover(&mut self, link: &Link, epoch: &Epoch, cause: Cause) -> Result<()> {
        // A rival may have become the writer meanwhile, and then it is the one to hand over.
        if epoch.owner.epoch > self.follower.history.last_epoch() + 1 {
            self.follower.read_anew(link).await?;
        }
        if self.follower.history.status.is_closed {
            return Ok(());
        }
        let answer = self.ask_for_handover(epoch).await;
        if answer.is_some_and(|notice| notice.is_closed)
            || self.follower.history.has_all_acknowledged()
        {
            return Ok(());
        }
        let is_worth_waiting = match answer {
            Some(notice) => cause != Cause::Silence || !notice.is_cut_off,
            None => cause == Cause::Request,
        };
        let tuning = link.tuning();
        let mut patience = tuning.lease_wait();
        if is_worth_waiting {
            patience = tuning.poll + tuning.slow_after;
            tracing::warn!(
                "the writer has --remote-lag and has not handed over; waiting for it. It will stop \
                 whatever happens now, so keep this server running"
            );
        }
        let mut last_commit = epoch.taken_at;
        while !self.follower.history.has_all_acknowledged() && last_commit.elapsed() < patience {
            sleep(tuning.heartbeat).await;
            let version = self.follower.history.status.version;
            self.follower.survey(link).await?;
            if self.follower.history.status.version > version {
                last_commit = Instant::now();
            }
            epoch.owner.confirm(link).await?;
        }
        Ok(())
    }

    /// After an error the replica can go on following, whatever has reached the log.
    async fn claim(&mut self, link: &Link, epoch: Epoch, bounds: Bounds) -> Result<Promoted> {
        let (owner, follower) = (epoch.owner, &mut self.follower);
        let listing = owner.claim(link, bounds).await?;
        follower.watch.leader.send_replace(Leader::new(owner.epoch, Contact::default()));
        let history = History::read_knowing(link, &listing, &follower.history.tail).await?;
        let Some(history) = history.filter(|history| history.last_epoch() < owner.epoch) else {
            owner.read_again(link).await?;
            let lost = format!("an object in {}/ has been lost; try again", names::WRITERS);
            return Err(Error::Damaged(lost));
        };
        check_loss(&history, None)?;
        follower.has_shrunk |= follower.catch_up(link, &history).await?;
        follower.adopt(history.clone()).await?;

        let is_whole = history.has_all_acknowledged();
        let appender = Appender::after_claim(link, owner, &listing, &history);
        let (replay, namer) = (follower.mirror.replay(), Namer::new(owner.epoch, owner.base));
        let mut takeover = Takeover { epoch, history, replay, namer, appender };
        takeover.begin_term(is_whole, &self.options).await?;
        takeover.history.status = takeover.appender.status;
        follower.catch_up(link, &takeover.history).await?;
        follower.adopt(takeover.history.clone()).await?;
        // A fork from an older snapshot could take up pages that the remote no longer has.
        follower.mirror.feed().expire_before(Version(takeover.history.root.maps[0].version));
        // Objects that were pruned under a replica look like bad twins.
        if self.has_followed {
            link.take_bad_twin();
        }
        let pages = follower.watch.pages.clone();
        let (writer, _) = Writer::new(takeover, pages, follower.has_shrunk);
        Ok(Promoted {
            writer,
            mirror: follower.mirror.clone(),
            is_whole,
            replies: Vec::new(),
            unserved: None,
        })
    }
}
