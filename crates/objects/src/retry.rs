//! The retry loop for all object requests, with exponential backoff and jitter.

use std::{sync::Arc, time::Duration};

use backon::{BackoffBuilder, ExponentialBuilder};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use crate::{Error, Result};

pub(crate) const MINUTE: Duration = Duration::from_secs(60);
const WARN_AFTER: Duration = Duration::from_secs(1);
const WARNING_INTERVAL: Duration = Duration::from_secs(30);

/// Which errors are retried, and for how long.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Retry {
    /// None.
    Never,
    /// Transient errors, for a minute from the first failure. Each slow request warns once.
    ForAMinute,
    /// Transient errors, for this long from the first attempt.
    For(Duration),
    /// All errors, permanent ones too, without a limit.
    Forever,
}

/// How requests are retried. Clones share a rate limit on warnings.
#[derive(Clone, Debug)]
pub struct RetryPolicy {
    /// When to give up.
    pub limit: Retry,
    first_pause: Duration,
    longest_pause: Duration,
    last_warning: Arc<Mutex<Option<Instant>>>,
}

impl RetryPolicy {
    /// Pauses double from `first_pause` to `longest_pause`. Jitter shortens each by up to half.
    pub fn new(limit: Retry, first_pause: Duration, longest_pause: Duration) -> Self {
        Self { limit, first_pause, longest_pause, last_warning: Arc::default() }
    }

    /// Calls `attempt` until it succeeds, or returns its last error once the policy gives up.
    pub async fn run<T, F: Future<Output = Result<T>>>(
        &self,
        attempt: impl Fn() -> F,
    ) -> Result<T> {
        let started = Instant::now();
        // backon's jitter adds up to the whole delay, so the bounds are halved.
        let mut pauses = ExponentialBuilder::new()
            .with_min_delay(self.first_pause / 2)
            .with_max_delay(self.longest_pause / 2)
            .with_jitter()
            .without_max_times()
            .build();
        let mut first_failure = None;
        let mut has_warned = false;
        loop {
            let error = match attempt().await {
                Ok(value) => return Ok(value),
                Err(error) => error,
            };
            let is_transient = matches!(error, Error::Transient(_));
            let waited = started.elapsed();
            let failing_for = first_failure.get_or_insert_with(Instant::now).elapsed();
            match self.limit {
                Retry::Never => return Err(error),
                Retry::ForAMinute | Retry::For(_) if !is_transient => return Err(error),
                Retry::For(timeout) if waited > timeout => return Err(error),
                Retry::ForAMinute if failing_for >= MINUTE => {
                    let seconds = waited.as_secs();
                    return Err(Error::Transient(format!("{error}; gave up after {seconds} s")));
                }
                Retry::ForAMinute if waited > WARN_AFTER && !has_warned => {
                    has_warned = true;
                    tracing::warn!("{error}; trying again for up to {MINUTE:?}");
                }
                Retry::For(_) | Retry::Forever if !is_transient || waited > self.longest_pause => {
                    self.warn(&error);
                }
                _ => {}
            }
            sleep(pauses.next().unwrap_or(self.longest_pause)).await;
        }
    }

    fn warn(&self, error: &Error) {
        let mut last = self.last_warning.lock();
        if last.is_none_or(|at| at.elapsed() > WARNING_INTERVAL) {
            *last = Some(Instant::now());
            tracing::warn!("{error}; trying again");
        }
    }
}
