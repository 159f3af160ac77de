//! One request, from its first attempt until it succeeds or is given up.
//!
//! An attempt that fails, or passes its timeout, is *retried* after a pause. The timeout doubles, so
//! that a slow link gets through. An attempt that is only slow may have been lost, so the request is
//! meanwhile *resent* beside it, and the first answer counts. Every request is safe to repeat.

use std::{pin::pin, sync::atomic::Ordering::Relaxed, time::Duration};

use eeva_objects::Error as Failure;
use tokio::time::{Instant, sleep, timeout};

use super::{Link, Priority};
use crate::{Error, RequestKind, Result};

/// A transfer may take a second for so many bytes before it counts as overdue.
const SLOW_BYTES_PER_SECOND: u64 = 1 << 20;
/// The same before its first attempt times out.
const STALLED_BYTES_PER_SECOND: u64 = 128 << 10;
/// Resending more than this could make a slow link slower, so that waits for the end of an outage.
const SMALL_BYTES: u64 = 256 << 10;
/// A page of a listing has to pass over every delete marker, and gets this many timeouts.
const TIMEOUTS_PER_LISTING: u32 = 6;
const WARNING_INTERVAL: Duration = Duration::from_secs(30);

#[derive(Clone, Copy)]
pub(super) struct Request {
    pub(super) kind: RequestKind,
    /// How many requests one attempt makes.
    pub(super) count: u64,
    /// About what it carries.
    pub(super) bytes: u64,
}

impl Request {
    pub(super) fn one(kind: RequestKind, bytes: u64) -> Self {
        Self { kind, count: 1, bytes }
    }

    fn time_at(self, bytes_per_second: u64) -> Duration {
        Duration::from_secs(self.bytes / bytes_per_second)
    }
}

impl Link {
    pub(super) async fn request<T, F: Future<Output = Result<T, Failure>>>(
        &self,
        request: Request,
        attempt: impl Fn() -> F,
    ) -> Result<T> {
        let attempt = || {
            self.shared.counters[request.kind as usize].requests.fetch_add(request.count, Relaxed);
            attempt()
        };
        let mut attempts = pin!(self.with_retries(request, &attempt));
        let allowed = self.tuning().slow_after + request.time_at(SLOW_BYTES_PER_SECOND);
        if let Ok(outcome) = timeout(allowed, &mut attempts).await {
            return outcome;
        }
        let _overdue = self.count_as_overdue();
        attempts.await
    }

    async fn with_retries<T, F: Future<Output = Result<T, Failure>>>(
        &self,
        request: Request,
        attempt: &impl Fn() -> F,
    ) -> Result<T> {
        let mut backoff = Backoff::new(self);
        let mut limit = self.tuning().first_timeout + request.time_at(STALLED_BYTES_PER_SECOND);
        if request.kind == RequestKind::List {
            limit *= TIMEOUTS_PER_LISTING;
        }
        loop {
            self.until_allowed(request).await;
            let answered = async {
                tokio::select! {
                    outcome = attempt() => outcome,
                    value = self.resend(request, attempt) => Ok(value),
                }
            };
            let failure = match timeout(limit, answered).await {
                Ok(Ok(value)) => {
                    if backoff.is_outage() {
                        self.shared.outage_ended.notify_waiters();
                    }
                    return Ok(value);
                }
                Ok(Err(failure)) => failure,
                Err(_) => {
                    let failure = no_answer(request.kind, limit);
                    limit *= 2;
                    failure
                }
            };
            self.shared.counters[request.kind as usize].failures.fetch_add(1, Relaxed);
            backoff.endure(failure).await?;
        }
    }

    /// Keeps one more attempt in flight, and ends only if one of those succeeds.
    async fn resend<T, F: Future<Output = Result<T, Failure>>>(
        &self,
        request: Request,
        attempt: &impl Fn() -> F,
    ) -> T {
        if self.priority == Priority::Background || !self.is_bucket() {
            return std::future::pending().await;
        }
        self.until_resend_is_due(request).await;
        loop {
            let resent = async {
                self.until_allowed(request).await;
                Box::pin(attempt()).await
            };
            tokio::select! {
                Ok(value) = resent => {
                    self.shared.outage_ended.notify_waiters();
                    return value;
                }
                () = self.until_resend_is_due(request) => {}
            }
        }
    }

    async fn until_resend_is_due(&self, request: Request) {
        let pause = self.tuning().resend_after;
        if request.bytes <= SMALL_BYTES {
            return sleep(pause).await;
        }
        let mut outage_ended = pin!(self.shared.outage_ended.notified());
        while timeout(pause, &mut outage_ended).await.is_err() {
            // The lease's checks are small requests, and so find the end of an outage.
            self.lease.as_ref().inspect(|lease| _ = lease.is_held());
        }
    }

    /// A writer changes the remote only while it knows that to be its own store.
    async fn until_allowed(&self, request: Request) {
        if let Some(lease) = &self.lease
            && matches!(request.kind, RequestKind::Put | RequestKind::Delete)
        {
            lease.until_owned().await;
        }
    }

    fn warn(&self, failure: &Failure) {
        let mut last = self.shared.last_warning.lock();
        if last.is_none_or(|at| at.elapsed() > WARNING_INTERVAL) {
            *last = Some(Instant::now());
            tracing::warn!("{failure}; trying again");
        }
    }
}

fn no_answer(kind: RequestKind, limit: Duration) -> Failure {
    let advice = match kind {
        RequestKind::List => "; if the bucket has versioning, let its delete markers expire",
        _ => "",
    };
    Failure::Transient(format!("the remote did not answer within {limit:?}{advice}"))
}

pub(super) struct Backoff<'a> {
    link: &'a Link,
    began: Instant,
    pause: Duration,
    has_failed: bool,
}

impl<'a> Backoff<'a> {
    pub(super) fn new(link: &'a Link) -> Self {
        Self { link, began: Instant::now(), pause: link.tuning().pauses.0, has_failed: false }
    }

    fn is_outage(&self) -> bool {
        self.has_failed && self.began.elapsed() >= self.link.tuning().resend_after
    }

    /// Waits until it is time for the next attempt, or gives the failure back.
    pub(super) async fn endure(&mut self, failure: Failure) -> Result<()> {
        let (waited, longest) = (self.began.elapsed(), self.link.tuning().pauses.1);
        let is_passing = matches!(failure, Failure::Transient(_));
        if self.link.patience.is_some_and(|patience| !is_passing || waited > patience) {
            return Err(Error::from(failure));
        }
        if !is_passing || waited > longest {
            self.link.warn(&failure);
        }
        self.has_failed = true;
        sleep(self.pause.mul_f64(rand::random_range(0.5..1.0))).await;
        self.pause = longest.min(2 * self.pause);
        Ok(())
    }
}
