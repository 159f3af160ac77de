//! How long one call goes on, over however many attempts and connections.

use std::{mem::discriminant, sync::Arc, time::Duration};

use tokio::time::{Instant, timeout_at};

use crate::{
    Client, Error, Result,
    backoff::Backoff,
    link::{Connected, Link},
    wire::{Failure, Remedy, TimeLimit},
};

/// An attempt that lasted this long had a working connection, so its failure begins a new outage.
const WORKING: Duration = Duration::from_secs(1);

pub(crate) struct Patience<'a> {
    link: &'a Link,
    timeout: Duration,
    began: Instant,
    attempt_began: Instant,
    outage_began: Option<Instant>,
    /// Whether a connection has fallen silent, or a failover is awaited.
    is_outwaiting: bool,
    unconfirmed: Option<Error>,
    /// Why the server gave the last attempt up, if it had waited first. It explains a timeout better.
    given_up: Option<Error>,
    backoff: Backoff,
    /// Whether some attempt may have been carried out.
    pub in_doubt: bool,
}

impl<'a> Patience<'a> {
    pub fn new(client: &'a Client) -> Self {
        let now = Instant::now();
        Self {
            link: &client.link,
            timeout: client.timeout,
            began: now,
            attempt_began: now,
            outage_began: None,
            is_outwaiting: false,
            unconfirmed: None,
            given_up: None,
            backoff: Backoff::default(),
            in_doubt: false,
        }
    }

    /// Counts from now, for a call whose first attempt may take any time while it makes progress.
    pub fn restart(&mut self) {
        self.began = Instant::now();
    }

    /// Starts the time for a reply. Callers need this only after a step that prepares the call.
    pub fn begin_attempt(&mut self) {
        self.attempt_began = Instant::now();
    }

    fn deadline(&self) -> Instant {
        let extra =
            if self.is_outwaiting { Duration::ZERO } else { self.link.options.reconnect_for };
        self.began + self.timeout + extra
    }

    /// How long the attempt that is about to be made may wait for its reply.
    pub fn limit(&self) -> TimeLimit {
        let deadline = self.deadline().min(self.attempt_began + self.timeout);
        TimeLimit { deadline, timeout: self.timeout }
    }

    /// The connection for the next attempt.
    pub async fn connected(&mut self) -> Result<Arc<Connected>> {
        match self.link.usable() {
            Some(connected) => Ok(connected),
            None => Box::pin(self.reconnect()).await,
        }
    }

    async fn reconnect(&mut self) -> Result<Arc<Connected>> {
        let mut cause = None;
        while let Ok(outcome) = timeout_at(self.deadline(), self.link.reconnect()).await {
            self.begin_attempt();
            let failure = match outcome {
                Ok(connected) => return Ok(connected),
                Err(failure) => failure,
            };
            let is_failover = failure.remedy == Remedy::Outwait;
            self.is_outwaiting |= is_failover;
            if failure.remedy == Remedy::None || self.has_run_out() {
                return Err(failure.error);
            }
            cause = Some(failure.error).filter(|_| is_failover || !self.is_outwaiting);
        }
        Err(cause.unwrap_or(Error::DeadlineExceeded(self.timeout)))
    }

    /// Pauses if the call should be made again after `failure`, and otherwise returns its error.
    pub async fn endure(&mut self, failure: Failure) -> Result<()> {
        self.in_doubt |= failure.in_doubt;
        let has_worked = self.attempt_began.elapsed() >= WORKING;
        if has_worked {
            self.outage_began = None;
        }
        match (&failure.error, self.given_up.take()) {
            (Error::DeadlineExceeded(_), Some(cause)) if failure.remedy == Remedy::None => {
                return Err(cause);
            }
            (Error::Unavailable(_), _) if has_worked && failure.was_answered => {
                self.given_up = Some(failure.error.clone());
            }
            _ => {}
        }
        let previous = self.unconfirmed.take();
        let is_final = match failure.remedy {
            Remedy::None => true,
            Remedy::Retry => self.has_run_out(),
            Remedy::Outwait => {
                self.is_outwaiting = true;
                false
            }
            Remedy::Confirm => {
                self.unconfirmed = Some(failure.error.clone());
                previous.is_some_and(|it| discriminant(&it) == discriminant(&failure.error))
            }
        };
        if is_final {
            return Err(failure.error);
        }
        if Instant::now() >= self.deadline() {
            return Err(self.given_up.take().unwrap_or(Error::DeadlineExceeded(self.timeout)));
        }
        let _ = Box::pin(timeout_at(self.deadline(), self.backoff.pause())).await;
        self.begin_attempt();
        Ok(())
    }

    /// Notes a failure. The first of an outage is always forgiven.
    fn has_run_out(&mut self) -> bool {
        let Some(began) = self.outage_began else {
            self.outage_began = Some(Instant::now());
            return false;
        };
        !self.is_outwaiting && began.elapsed() >= self.link.options.reconnect_for
    }
}
