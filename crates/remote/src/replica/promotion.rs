//! Making a replica the writer, with its pool, its cache and its snapshots.
//!
//! It takes an epoch and claims the log as any writer does. Only the state comes from memory.

use std::sync::Arc;

use eeva_engine::{Version, home::Mirror};
use tokio::{
    sync::{mpsc, oneshot},
    time::{Instant, sleep},
};

use super::{
    Replica,
    listen::ask,
    watch::{Leader, Request},
};
use crate::{
    Error, Result,
    format::names,
    keeper::Desk,
    link::{Link, Namer, probe::require_conditional_writes},
    log::{
        appender::Appender,
        fence::{self, Owner},
        history::History,
        tail::Tail,
    },
    peer::{Contact, Question},
    writer::{
        Writer,
        takeover::{Takeover, accept_loss},
    },
};

/// A replica whose term has begun in the log.
pub(crate) struct Promoted {
    writer: Writer,
    mirror: Mirror,
    is_whole: bool,
    pub(super) replies: Vec<oneshot::Sender<Result<bool>>>,
    /// Dropped once the store is the writer, so that whoever is left there finds it so.
    pub(super) unserved: Option<mpsc::Receiver<Request>>,
}

impl Promoted {
    /// `announce` runs once the store takes commits. Blocks while the directory is labelled.
    pub(crate) fn take_office(self, announce: impl FnOnce(Arc<Desk>)) -> Result<Writer> {
        let Self { writer, mirror, is_whole, replies, unserved } = self;
        mirror.lead()?;
        announce(writer.desk.clone());
        let (epoch, version) = (writer.desk.namer.epoch, mirror.version().0);
        tracing::info!(epoch, version, "this server is now the writer");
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

impl Replica {
    /// Whatever can be refused is refused before the epoch is taken, since that stops the writer.
    /// `None` if nobody wanted it any more by then.
    pub(super) async fn promote_on_request(
        &mut self,
        is_wanted: impl Fn() -> bool,
    ) -> Result<Option<Promoted>> {
        let (link, contact) = (self.follower.watch.link.patient(), self.own_contact());
        // A standby has done this at its start.
        if self.options.take_over_after.is_none() && !self.options.has_been_writer {
            require_conditional_writes(&link).await?;
        }
        self.follower.read_anew(&link).await?;
        accept_loss(&self.follower.history, None)?;
        self.note_epochs(&link).await?;
        let mut is_alive = self.ask_writer(false).await.is_some();
        if !is_wanted() {
            return Ok(None);
        }
        self.owner.epoch = self.owner.take_next_epoch(&link, &contact).await?;
        // A rival may have become the writer meanwhile, and then it is the one to hand over.
        if self.owner.epoch > self.follower.history.last_epoch() + 1 {
            self.follower.read_anew(&link).await?;
            is_alive = self.ask_writer(false).await.is_some();
        }
        self.await_handover(&link, is_alive).await?;
        let known = self.follower.history.tail.clone();
        self.claim(&link, contact, &known).await.map(Some)
    }

    /// `None` if another standby was first. Each tries only the epoch after the last that it knows of,
    /// so that of those which lose patience together, one wins.
    pub(super) async fn take_over(&mut self) -> Result<Option<Promoted>> {
        let (link, contact) = (self.follower.watch.link.patient(), self.own_contact());
        // It counts only once it is taken. A writer looks for the very next epoch, so none may be left out.
        let epoch = self.owner.epoch.max(self.follower.watch.writer().epoch) + 1;
        if !self.owner.try_take(&link, epoch, &contact).await? {
            return self.note_epochs(&link).await.map(|()| None);
        }
        self.owner.epoch = epoch;
        tracing::warn!(epoch, "the writer has been silent for too long; taking over");
        self.claim(&link, contact, &Tail::default()).await.map(Some)
    }

    fn own_contact(&self) -> Contact {
        Contact::new(self.options.address.as_deref())
    }

    /// Also refuses a remote that a newer release has written to.
    async fn note_epochs(&mut self, link: &Link) -> Result<()> {
        let listed = Owner::read(link, &link.list_numbers(names::WRITERS).await?).await?;
        self.owner.epoch = listed.map_or(0, |it| it.epoch).max(self.follower.watch.writer().epoch);
        Ok(())
    }

    /// Whether the writer has closed, or `None` if it does not answer.
    async fn ask_writer(&self, is_succeeding: bool) -> Option<bool> {
        let (contact, tuning) =
            (self.follower.watch.writer().contact, self.follower.watch.link.tuning());
        let wait = if is_succeeding { tuning.patience } else { Default::default() };
        let question = Question { is_succeeding, ..contact.question(0, wait) };
        let asking =
            ask(self.options.courier.as_deref(), &contact, question, 2 * tuning.notice_overdue());
        asking
            .await
            .ok()
            .filter(|notice| !notice.is_cut_off || notice.is_closed)
            .map(|it| it.is_closed)
    }

    /// Gives the old writer time to send its last commits. One that can't be told finds the new epoch
    /// by itself, which is worth waiting for if it has acknowledged commits from its own log.
    async fn await_handover(&mut self, link: &Link, is_alive: bool) -> Result<()> {
        let (began, tuning) = (Instant::now(), link.tuning());
        if is_alive && self.ask_writer(true).await == Some(true) {
            return Ok(());
        }
        let mut last = (began, self.follower.history.status);
        if !self.follower.history.has_all_acknowledged() {
            tracing::warn!(
                "the writer has --remote-lag and does not answer; waiting for it to hand over. It will \
                 stop whatever happens now, so keep this server running"
            );
        }
        while !self.follower.history.has_all_acknowledged()
            && last.0.elapsed() < tuning.poll + tuning.slow_after
        {
            sleep(tuning.heartbeat).await;
            self.follower.survey().await?;
            if self.follower.history.status.version > last.1.version {
                last = (Instant::now(), self.follower.history.status);
            }
            fence::confirm(link, self.owner.epoch).await?;
        }
        Ok(())
    }

    /// After an error the replica can go on following, whatever has reached the log.
    async fn claim(&mut self, link: &Link, contact: Contact, known: &Tail) -> Result<Promoted> {
        let (owner, follower) = (self.owner, &mut self.follower);
        let numbers = fence::claim(link, owner.epoch).await?;
        follower
            .watch
            .leader
            .send_replace(Leader { epoch: owner.epoch, contact: Contact::default() });
        let history = History::read_knowing(link, &numbers, known).await?;
        let history =
            history.filter(|history| history.last_epoch() < owner.epoch).ok_or_else(|| {
                Error::Damaged(format!(
                    "an object in {}/ has been lost; promote again",
                    names::WRITERS
                ))
            })?;
        accept_loss(&history, None)?;
        follower.has_shrunk |= follower.catch_up(link, &history).await?;
        follower.adopt(history.clone()).await?;

        let is_whole = history.has_all_acknowledged();
        let appender = Appender::after_claim(link, owner.epoch, &numbers, &history);
        let (replay, namer) = (follower.mirror.replay(), Namer::new(owner.epoch));
        let mut takeover = Takeover { owner, contact, history, replay, namer, appender };
        takeover.begin_term(is_whole, self.options.allowed_lag().is_some()).await?;
        takeover.history.status = takeover.appender.status;
        follower.catch_up(link, &takeover.history).await?;
        follower.adopt(takeover.history.clone()).await?;
        // A fork from an older snapshot could take up pages that the remote no longer has.
        follower.mirror.feed().expire_before(Version(takeover.history.root.maps[0].version));
        // Objects that were pruned under a replica look like bad twins.
        link.take_bad_twin();
        let pages = follower.watch.pages.clone();
        let (writer, _) = Writer::new(takeover, pages, &self.options, follower.has_shrunk);
        Ok(Promoted {
            writer,
            mirror: follower.mirror.clone(),
            is_whole,
            replies: Vec::new(),
            unserved: None,
        })
    }
}
