//! A store that follows the log, and may take the writer's place.
//!
//! One task does all that changes the store, so that a promotion finds it at rest. Another listens to
//! the writer, and only leaves word of what it has heard.

mod begin;
mod follower;
mod listen;
mod pace;
mod promotion;
mod watch;

use std::time::Duration;

pub(crate) use begin::{Beginning, Finding, begin, load};
pub(crate) use follower::Follower;
use pace::{Found, Pace};
pub(crate) use promotion::Promoted;
use tokio::{
    sync::{mpsc, oneshot},
    time::{Instant, sleep},
};
pub(crate) use watch::Watch;
use watch::{Heard, MAX_REQUESTS, Request};

use crate::{Error, Options, Result, link::probe::require_writer_access};

pub(crate) struct Replica {
    follower: Follower,
    requests: mpsc::Receiver<Request>,
    options: Options,
    pace: Pace,
    /// When the last notice that was acted on came.
    heeded: Option<Instant>,
    /// The last log object that has counted as a sign of life.
    last_sign: u64,
    /// The writer's epoch then.
    last_epoch: u64,
    /// False for one that is promoted as it starts.
    has_followed: bool,
}

enum Task {
    Serve(Vec<Request>),
    Heed(Heard),
    Look,
    TakeOver,
}

impl Replica {
    pub(crate) fn new(
        follower: Follower,
        requests: mpsc::Receiver<Request>,
        options: Options,
    ) -> Self {
        let (pace, last_sign) =
            (Pace::new(follower.watch.link.tuning(), &options), follower.known_through());
        let last_epoch = follower.watch.writer().epoch;
        Self {
            follower,
            requests,
            options,
            pace,
            heeded: None,
            last_sign,
            last_epoch,
            has_followed: false,
        }
    }

    /// Ends its requests, which a store that is the writer makes no more.
    pub(crate) fn finish(self, mut promoted: Promoted) -> Promoted {
        promoted.unserved = Some(self.requests);
        promoted
    }

    /// Ends when it is promoted, or can't go on.
    pub(crate) async fn run(self) -> Result<Promoted> {
        let (watch, mirror) = (self.follower.watch.clone(), self.follower.mirror.clone());
        let courier = self.options.courier.clone();
        let beside = async {
            let health = watch.link.report_health(mirror.feed(), &watch.doubt);
            tokio::join!(listen::listen(&watch, courier.as_deref()), health);
            std::future::pending().await
        };
        let outcome = tokio::select! {
            outcome = self.follow() => outcome,
            never = beside => never,
        };
        mirror.feed().report_down(false);
        outcome
    }

    async fn follow(mut self) -> Result<Promoted> {
        self.has_followed = true;
        let (tuning, mut rest) = (self.follower.watch.link.tuning().clone(), Duration::ZERO);
        loop {
            let task = self.next_task().await;
            match self.perform(task).await {
                Ok(Some(promoted)) => return Ok(self.finish(promoted)),
                Ok(None) => rest /= 2,
                Err(error) if is_fatal(&error) => return Err(error),
                Err(error) => {
                    tracing::error!("cannot follow the writer, or take its place: {error}");
                    rest = (4 * rest).clamp(tuning.heartbeat, tuning.poll / 2);
                    sleep(rest).await;
                }
            }
            let is_damaged = self.follower.watch.pages.book.lock().damaged_packs() > 0;
            self.follower.mirror.feed().report_damage(is_damaged);
        }
    }

    async fn next_task(&mut self) -> Task {
        let watch = self.follower.watch.clone();
        let (mut notices, mut requests) = (watch.heard.subscribe(), Vec::new());
        loop {
            self.pace.tick(watch.sign_of_life().map(|heard| heard.at));
            notices.mark_unchanged();
            let news = watch.last_word().filter(|heard| {
                Some(heard.at) > self.heeded && heard.notice.number > self.follower.known_through()
            });
            let task = match news {
                Some(heard) => Some(Task::Heed(heard)),
                None if self.pace.is_trial_due() => Some(Task::TakeOver),
                None => self.pace.is_look_due(watch.contact_and_lag().1).then_some(Task::Look),
            };
            let is_idle = task.is_none();
            tokio::select! {
                biased;
                1.. = self.requests.recv_many(&mut requests, MAX_REQUESTS) => return Task::Serve(requests),
                Some(task) = std::future::ready(task), if !is_idle => return task,
                _ = notices.changed() => {}
                () = watch.doubt.notified(), if !self.pace.is_urged => self.pace.is_urged = true,
                () = sleep(watch.link.tuning().heartbeat / 2) => {}
            }
        }
    }

    async fn perform(&mut self, task: Task) -> Result<Option<Promoted>> {
        match task {
            Task::Serve(requests) => return self.serve(requests).await,
            Task::Heed(heard) => {
                self.heeded = Some(heard.at);
                self.follower.heed(heard).await?;
                self.note_signs();
                self.verify_word(heard);
                if self.follower.mirror.version().0 >= heard.notice.version {
                    self.follower.watch.note_heard(heard);
                }
            }
            Task::Look => self.look(false).await?,
            Task::TakeOver => return self.take_over_if_silent().await,
        }
        Ok(None)
    }

    async fn serve(&mut self, requests: Vec<Request>) -> Result<Option<Promoted>> {
        let (mut refreshes, mut promotions) = (Vec::new(), Vec::new());
        for request in requests {
            match request {
                Request::Refresh(reply) => refreshes.push(reply),
                Request::Promote(reply) => promotions.push(reply),
            }
        }
        if !refreshes.is_empty() {
            if let Err(error) = self.look(true).await {
                return Err(refuse(promotions, error));
            }
            let root = self.follower.history.status.root;
            refreshes.into_iter().for_each(|reply| _ = reply.send(root));
        }
        // One whose caller has given up must not come as a surprise later.
        let is_wanted = || promotions.iter().any(|reply| !reply.is_closed());
        if !is_wanted() {
            return Ok(None);
        }
        match self.promote_on_request(is_wanted).await {
            Ok(None) => Ok(None),
            Ok(Some(mut promoted)) => {
                promoted.replies = promotions;
                Ok(Some(promoted))
            }
            Err(error) => {
                self.pace.note_rival();
                Err(refuse(promotions, error))
            }
        }
    }

    async fn look(&mut self, needs_root: bool) -> Result<()> {
        let (began, version) = (Instant::now(), self.follower.mirror.version());
        let watch = self.follower.watch.clone();
        let heard = watch.last_word();
        match needs_root {
            true => self.follower.survey(&watch.link).await?,
            false => self.follower.poll(&watch.link).await?,
        }
        heard.inspect(|heard| self.verify_word(*heard));
        let found = match self.note_signs() {
            _ if self.follower.mirror.version() > version => Found::Commits,
            true => Found::Life,
            false => Found::Nothing,
        };
        self.pace.note_look(began, found);
        watch.note_current(began);
        Ok(())
    }

    /// Call after reading as far as the log went when this was heard.
    fn verify_word(&self, heard: Heard) {
        if heard.notice.number > self.follower.known_through() {
            self.follower.watch.disown(heard.epoch);
        }
    }

    /// Whether the log has grown since the last call, which shows that somebody can write to it.
    fn note_signs(&mut self) -> bool {
        let known = self.follower.known_through();
        let has_grown = known > self.last_sign;
        if has_grown {
            self.last_sign = known;
            self.pace.note_life();
        }
        let epoch = self.follower.watch.writer().epoch;
        if std::mem::replace(&mut self.last_epoch, epoch) < epoch {
            self.pace.note_rival();
        }
        if self.follower.history.last_epoch() >= self.follower.owner.epoch {
            self.pace.note_writer();
        }
        has_grown
    }

    async fn take_over_if_silent(&mut self) -> Result<Option<Promoted>> {
        self.look(false).await?;
        if !self.pace.is_trial_due() {
            return Ok(None);
        }
        let began = Instant::now();
        let access = require_writer_access(&self.standby_link()).await;
        self.pace.tick(self.follower.watch.sign_of_life().map(|heard| heard.at));
        if !self.pace.note_trial(began, access.is_ok()) {
            return access.map(|()| None);
        }
        let outcome = self.take_over().await;
        match outcome {
            Ok(_) => self.pace.note_rival(),
            Err(_) => self.pace.note_failed_takeover(),
        }
        outcome
    }
}

fn refuse(promotions: Vec<oneshot::Sender<Result<bool>>>, error: Error) -> Error {
    promotions.into_iter().for_each(|reply| _ = reply.send(Err(error.clone())));
    error
}

fn is_fatal(error: &Error) -> bool {
    matches!(
        error,
        Error::Diverged(_)
            | Error::Replaced
            | Error::TooNew(_)
            | Error::Store(eeva_engine::Error::Stopped(_))
    )
}
