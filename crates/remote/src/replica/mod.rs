//! A replica: a store that follows the remote log, and may be promoted. A *standby* is a replica
//! that promotes itself when the writer is silent.
//!
//! One task makes all changes to the store, so that a promotion finds it at rest. Another
//! long-polls the writer, and only records the writer's *reports*.
//!
//! - **Consistency.** Commits come from the remote alone, whole and in order. Reports are only hints.
//! - **Fencing.** A promotion takes an epoch and claims the log as any new writer does.
//! - **Retries.** Following is retried without a limit. The replica stops only if the remote has
//!   diverged, holds another store or has a newer format, or if its own store has stopped.
//! - **Crashes.** A restart loads the state from the remote. A crash in a promotion may leave the
//!   old writer fenced, and then some server must take over again.

mod bootstrap;
mod follower;
mod long_poll;
mod promotion;
mod scheduler;
mod state;

use std::time::Duration;

pub(crate) use bootstrap::{Bootstrap, InitialState, begin, load};
pub(crate) use follower::Follower;
pub(crate) use promotion::Promoted;
use scheduler::{PollResult, Scheduler};
pub(crate) use state::ReplicaState;
use state::{MAX_REQUESTS, Report, Request};
use tokio::{
    sync::{mpsc, oneshot},
    time::{Instant, sleep},
};

use crate::{Error, Options, Result, object_client::probe};

pub(crate) struct Replica {
    follower: Follower,
    requests: mpsc::Receiver<Request>,
    options: Options,
    scheduler: Scheduler,
    /// When the last report that was acted on arrived.
    last_handled: Option<Instant>,
    /// The last log object that has counted as a sign of life.
    last_seen_number: u64,
    /// The writer's epoch at the last check for signs of life.
    last_epoch: u64,
    /// False for a replica that is promoted as it starts.
    has_followed: bool,
}

enum Task {
    Serve(Vec<Request>),
    Report(Report),
    Poll,
    TakeOver,
}

impl Replica {
    pub(crate) fn new(
        follower: Follower,
        requests: mpsc::Receiver<Request>,
        options: Options,
    ) -> Self {
        Self {
            scheduler: Scheduler::new(follower.state.client.tuning(), &options),
            last_handled: None,
            last_seen_number: follower.known_through(),
            last_epoch: follower.state.writer().epoch,
            has_followed: false,
            follower,
            requests,
            options,
        }
    }

    /// Hands the queue of requests to `promoted`, which closes it once the store is the writer.
    pub(crate) fn finish(self, promoted: Promoted) -> Promoted {
        Promoted { unserved: Some(self.requests), ..promoted }
    }

    /// Returns when the replica is promoted, or on a fatal error.
    pub(crate) async fn run(self) -> Result<Promoted> {
        let state = self.follower.state.clone();
        let applier = self.follower.applier.clone();
        let peer = self.options.peer_client.clone();
        let background = async {
            let health = state.client.report_health(applier.handle(), &state.poll_now);
            tokio::join!(long_poll::run(&state, peer.as_deref()), health);
            std::future::pending().await
        };
        let outcome = tokio::select! {
            outcome = self.follow() => outcome,
            never = background => never,
        };
        applier.handle().report_down(false);
        outcome
    }

    async fn follow(mut self) -> Result<Promoted> {
        self.has_followed = true;
        let tuning = self.follower.state.client.tuning().clone();
        let mut pause = Duration::ZERO;
        loop {
            let task = self.next_task().await;
            match self.perform(task).await {
                Ok(Some(promoted)) => return Ok(self.finish(promoted)),
                Ok(None) => pause /= 2,
                Err(error) if is_fatal(&error) => return Err(error),
                Err(error) => {
                    tracing::error!("cannot follow the writer, or take its place: {error}");
                    pause = (4 * pause).clamp(tuning.heartbeat, tuning.poll / 2);
                    sleep(pause).await;
                }
            }
            let is_damaged = self.follower.state.pages.directory.lock().damaged_packs() > 0;
            self.follower.applier.handle().report_damage(is_damaged);
        }
    }

    async fn next_task(&mut self) -> Task {
        let state = self.follower.state.clone();
        let mut reports = state.report.subscribe();
        let mut requests = Vec::new();
        loop {
            self.scheduler.tick(state.sign_of_life().map(|report| report.at));
            reports.mark_unchanged();
            let news = state.last_report().filter(|report| {
                Some(report.at) > self.last_handled
                    && report.status.number > self.follower.known_through()
            });
            let task = match news {
                Some(report) => Some(Task::Report(report)),
                None if self.scheduler.is_trial_due() => Some(Task::TakeOver),
                None => self.scheduler.is_poll_due(state.contact_and_lag().1).then_some(Task::Poll),
            };
            let has_task = task.is_some();
            tokio::select! {
                biased;
                1.. = self.requests.recv_many(&mut requests, MAX_REQUESTS) => return Task::Serve(requests),
                Some(task) = std::future::ready(task), if has_task => return task,
                _ = reports.changed() => {}
                () = state.poll_now.notified(), if !self.scheduler.is_poll_requested => self.scheduler.is_poll_requested = true,
                () = sleep(state.client.tuning().heartbeat / 2) => {}
            }
        }
    }

    async fn perform(&mut self, task: Task) -> Result<Option<Promoted>> {
        match task {
            Task::Serve(requests) => return self.serve(requests).await,
            Task::Report(report) => {
                self.last_handled = Some(report.at);
                self.follower.apply_report(report).await?;
                self.note_log_growth();
                self.verify_report(report);
                if self.follower.applier.version().0 >= report.status.version {
                    self.follower.state.note_current_as_of(report);
                }
            }
            Task::Poll => self.poll(false).await?,
            Task::TakeOver => return self.take_over_if_silent().await,
        }
        Ok(None)
    }

    async fn serve(&mut self, requests: Vec<Request>) -> Result<Option<Promoted>> {
        let mut refreshes = Vec::new();
        let mut promotions = Vec::new();
        for request in requests {
            match request {
                Request::Refresh(reply) => refreshes.push(reply),
                Request::Promote(reply) => promotions.push(reply),
            }
        }
        if !refreshes.is_empty() {
            if let Err(error) = self.poll(true).await {
                return Err(refuse(promotions, error));
            }
            for reply in refreshes {
                let _ = reply.send(self.follower.history.status.manifest);
            }
        }
        // A promotion whose caller has given up must not happen later.
        let is_wanted = || promotions.iter().any(|reply| !reply.is_closed());
        if !is_wanted() {
            return Ok(None);
        }
        match self.promote_on_request(is_wanted).await {
            Ok(None) => Ok(None),
            Ok(Some(promoted)) => Ok(Some(Promoted { replies: promotions, ..promoted })),
            Err(error) => {
                self.scheduler.note_rival();
                Err(refuse(promotions, error))
            }
        }
    }

    async fn poll(&mut self, needs_manifest: bool) -> Result<()> {
        let began = Instant::now();
        let version = self.follower.applier.version();
        let state = self.follower.state.clone();
        let report = state.last_report();
        self.follower.poll(&state.client, needs_manifest).await?;
        if let Some(report) = report {
            self.verify_report(report);
        }
        let has_grown = self.note_log_growth();
        let found = if self.follower.applier.version() > version {
            PollResult::Commits
        } else if has_grown {
            PollResult::Heartbeats
        } else {
            PollResult::Nothing
        };
        self.scheduler.note_poll(began, found);
        state.note_current(began);
        Ok(())
    }

    /// Distrusts a writer that reported an object which this remote lacks. Call after reading the log.
    fn verify_report(&self, report: Report) {
        if report.status.number > self.follower.known_through() {
            self.follower.state.distrust(report.epoch);
        }
    }

    /// Whether the log has grown since the last call, which shows that some writer is alive.
    fn note_log_growth(&mut self) -> bool {
        let known = self.follower.known_through();
        let has_grown = known > self.last_seen_number;
        if has_grown {
            self.last_seen_number = known;
            self.scheduler.note_life();
        }
        let epoch = self.follower.state.writer().epoch;
        if std::mem::replace(&mut self.last_epoch, epoch) < epoch {
            self.scheduler.note_rival();
        }
        if self.follower.history.last_epoch() >= self.follower.owner.epoch {
            self.scheduler.note_writer();
        }
        has_grown
    }

    async fn take_over_if_silent(&mut self) -> Result<Option<Promoted>> {
        self.poll(false).await?;
        if !self.scheduler.is_trial_due() {
            return Ok(None);
        }
        let began = Instant::now();
        let access = probe::require_writer_access(&self.standby_client()).await;
        self.scheduler.tick(self.follower.state.sign_of_life().map(|report| report.at));
        if !self.scheduler.note_trial(began, access.is_ok()) {
            return access.map(|()| None);
        }
        let outcome = self.take_over().await;
        match outcome {
            Ok(_) => self.scheduler.note_rival(),
            Err(_) => self.scheduler.note_failed_takeover(),
        }
        outcome
    }
}

fn refuse(promotions: Vec<oneshot::Sender<Result<bool>>>, error: Error) -> Error {
    for reply in promotions {
        let _ = reply.send(Err(error.clone()));
    }
    error
}

fn is_fatal(error: &Error) -> bool {
    let has_stopped = matches!(error, Error::Store(eeva_engine::Error::Stopped(_)));
    has_stopped || matches!(error, Error::Diverged(_) | Error::Replaced | Error::TooNew(_))
}
