//! The retry loop for calls, and the deadline of one call across its attempts and connections.

use std::{mem::discriminant, sync::Arc, time::Duration};

use eeva_proto::PipelineRequest;
use tokio::time::{Instant, timeout_at};

use super::{Backoff, Connection, ConnectionManager};
use crate::{
    Error, Result,
    transport::{Attempt, Call, Failure, Reply, RetryAction, TimeLimit},
};

/// An attempt that lasted this long had a working connection, so its failure begins a new outage.
const WORKING_ATTEMPT: Duration = Duration::from_secs(1);

/// A call that [`RetryState::run`] can attempt any number of times.
pub(crate) trait Retryable {
    type Output;

    /// Makes one attempt, usually on [`RetryState::connection`] and within [`RetryState::limit`].
    async fn attempt(&mut self, retry: &mut RetryState<'_>) -> Attempt<Self::Output>;
}

impl Retryable for PipelineRequest {
    type Output = Reply;

    async fn attempt(&mut self, retry: &mut RetryState<'_>) -> Attempt<Reply> {
        let connection = retry.connection().await?;
        connection.session.call(self, retry.limit()).await
    }
}

pub(crate) struct RetryState<'a> {
    manager: &'a ConnectionManager,
    timeout: Duration,
    began: Instant,
    attempt_began: Instant,
    outage_began: Option<Instant>,
    /// Whether a connection has fallen silent, or a standby is about to take over.
    awaits_failover: bool,
    /// The error of the last attempt, if that ended in [`RetryAction::Confirm`].
    unconfirmed: Option<Error>,
    /// Why the server gave the last attempt up after a long wait. Reported in place of a timeout.
    stall_cause: Option<Error>,
    backoff: Backoff,
    /// Whether some attempt may have been carried out.
    pub in_doubt: bool,
}

impl<'a> RetryState<'a> {
    pub fn new(manager: &'a ConnectionManager, timeout: Duration) -> Self {
        let now = Instant::now();
        Self {
            manager,
            timeout,
            began: now,
            attempt_began: now,
            outage_began: None,
            awaits_failover: false,
            unconfirmed: None,
            stall_cause: None,
            backoff: Backoff::default(),
            in_doubt: false,
        }
    }

    /// Attempts `call` until it succeeds, fails permanently or runs out of time.
    pub async fn run<C: Retryable>(&mut self, call: &mut C) -> Result<C::Output> {
        loop {
            match call.attempt(self).await {
                Ok(output) => return Ok(output),
                Err(failure) => self.back_off_or_fail(failure).await?,
            }
        }
    }

    /// Makes a pipeline call that is safe to repeat.
    pub async fn call(&mut self, call: Call) -> Result<Reply> {
        self.run(&mut PipelineRequest { id: 0, call: Some(call) }).await
    }

    /// Restarts the deadline, after a first attempt that may take any time while it progresses.
    pub fn restart_deadline(&mut self) {
        self.began = Instant::now();
    }

    /// Restarts the attempt's timer. Needed only after a step that prepares the call.
    pub fn begin_attempt(&mut self) {
        self.attempt_began = Instant::now();
    }

    fn deadline(&self) -> Instant {
        let extra =
            if self.awaits_failover { Duration::ZERO } else { self.manager.options.reconnect_for };
        self.began + self.timeout + extra
    }

    /// How long the attempt that is about to be made may wait for its reply.
    pub fn limit(&self) -> TimeLimit {
        let deadline = self.deadline().min(self.attempt_began + self.timeout);
        TimeLimit { deadline, timeout: self.timeout }
    }

    /// The current connection, after reconnecting if that is needed. A failure is permanent.
    pub async fn connection(&mut self) -> Attempt<Arc<Connection>> {
        if let Some(connection) = self.manager.usable() {
            return Ok(connection);
        }
        Box::pin(self.reconnect()).await.map_err(|error| {
            // The failure to reconnect is what the caller should see, even if it is a timeout.
            self.stall_cause = None;
            Failure::permanent(error)
        })
    }

    async fn reconnect(&mut self) -> Result<Arc<Connection>> {
        let mut cause = None;
        while let Ok(outcome) = timeout_at(self.deadline(), self.manager.reconnect()).await {
            self.begin_attempt();
            let failure = match outcome {
                Ok(connection) => return Ok(connection),
                Err(failure) => failure,
            };
            let is_failover = failure.action == RetryAction::AwaitFailover;
            self.awaits_failover |= is_failover;
            if failure.action == RetryAction::Fail || self.outage_expired() {
                return Err(failure.error);
            }
            cause = if is_failover || !self.awaits_failover { Some(failure.error) } else { None };
        }
        Err(cause.unwrap_or(Error::DeadlineExceeded(self.timeout)))
    }

    /// Pauses if the call should be retried after `failure`, and otherwise returns the error.
    async fn back_off_or_fail(&mut self, failure: Failure) -> Result<()> {
        self.in_doubt |= failure.in_doubt;
        let has_worked = self.attempt_began.elapsed() >= WORKING_ATTEMPT;
        if has_worked {
            self.outage_began = None;
        }
        match (&failure.error, self.stall_cause.take()) {
            (Error::DeadlineExceeded(_), Some(cause)) if failure.action == RetryAction::Fail => {
                return Err(cause);
            }
            (Error::Unavailable(_), _) if has_worked && failure.was_answered => {
                self.stall_cause = Some(failure.error.clone());
            }
            _ => {}
        }
        let previous = self.unconfirmed.take();
        let is_final = match failure.action {
            RetryAction::Fail => true,
            RetryAction::Retry => self.outage_expired(),
            RetryAction::AwaitFailover => {
                self.awaits_failover = true;
                false
            }
            RetryAction::Confirm => {
                self.unconfirmed = Some(failure.error.clone());
                previous.is_some_and(|error| discriminant(&error) == discriminant(&failure.error))
            }
        };
        if is_final {
            return Err(failure.error);
        }
        if Instant::now() >= self.deadline() {
            return Err(self.stall_cause.take().unwrap_or(Error::DeadlineExceeded(self.timeout)));
        }
        let _ = Box::pin(timeout_at(self.deadline(), self.backoff.pause())).await;
        self.begin_attempt();
        Ok(())
    }

    /// Notes a failure. Whether the outage has lasted too long; never so at its first failure.
    fn outage_expired(&mut self) -> bool {
        let Some(began) = self.outage_began else {
            self.outage_began = Some(Instant::now());
            return false;
        };
        !self.awaits_failover && began.elapsed() >= self.manager.options.reconnect_for
    }
}
