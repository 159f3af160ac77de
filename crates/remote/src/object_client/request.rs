//! The attempts of one request: timeouts, hedging and counters. `eeva-objects` has the retry loop.
//!
//! An attempt's timeout doubles whenever it expires, so that a slow network gets through. A slow
//! attempt may have been lost, so it is *hedged*: sent again in parallel. The first success counts.

use std::{
    pin::pin,
    sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed},
    time::Duration,
};

use eeva_objects::Error as Failure;
use tokio::time::{Instant, sleep, timeout};

use super::{ObjectClient, Priority};
use crate::{RequestKind, Result};

/// A transfer gets one more second for so many bytes before it counts as overdue.
const SLOW_BYTES_PER_SECOND: u64 = 1 << 20;
/// A transfer gets one more second for so many bytes before its first attempt times out.
const STALLED_BYTES_PER_SECOND: u64 = 128 << 10;
/// Hedging a larger request could make a slow network slower, so it waits for the end of an outage.
const SMALL_BYTES: u64 = 256 << 10;
/// A page of a listing has to skip every delete marker, so its timeout is this many times as long.
const TIMEOUTS_PER_LISTING: u32 = 6;

#[derive(Clone, Copy)]
pub(super) struct Request {
    pub(super) kind: RequestKind,
    /// How many requests one attempt makes.
    pub(super) count: u64,
    /// The approximate size of the transfer.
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

impl ObjectClient {
    pub(super) async fn request<T, F: Future<Output = Result<T, Failure>>>(
        &self,
        request: Request,
        attempt: impl Fn() -> F,
    ) -> Result<T> {
        let attempt = || {
            self.shared.counters[request.kind as usize].requests.fetch_add(request.count, Relaxed);
            attempt()
        };
        let began = Instant::now();
        let timeouts = AtomicU32::new(0);
        let has_failed = AtomicBool::new(false);
        let mut attempts = pin!(self.retry.run(|| async {
            let outcome = self.attempt_once(request, &attempt, &timeouts).await;
            if outcome.is_err() {
                self.shared.counters[request.kind as usize].failures.fetch_add(1, Relaxed);
                has_failed.store(true, Relaxed);
            } else if has_failed.load(Relaxed) && began.elapsed() >= self.tuning().hedge_after {
                self.shared.outage_ended.notify_waiters();
            }
            outcome
        }));
        let allowed = self.tuning().slow_after + request.time_at(SLOW_BYTES_PER_SECOND);
        if let Ok(outcome) = timeout(allowed, &mut attempts).await {
            return Ok(outcome?);
        }
        let _overdue = self.count_as_overdue();
        Ok(attempts.await?)
    }

    /// `timeouts` counts the request's attempts that have timed out.
    async fn attempt_once<T, F: Future<Output = Result<T, Failure>>>(
        &self,
        request: Request,
        attempt: &impl Fn() -> F,
        timeouts: &AtomicU32,
    ) -> Result<T, Failure> {
        let mut limit = self.tuning().first_timeout + request.time_at(STALLED_BYTES_PER_SECOND);
        if request.kind == RequestKind::List {
            limit *= TIMEOUTS_PER_LISTING;
        }
        limit = limit.saturating_mul(2u32.saturating_pow(timeouts.load(Relaxed)));
        self.until_allowed(request).await;
        let answered = async {
            tokio::select! {
                outcome = attempt() => outcome,
                value = self.hedge(request, attempt) => Ok(value),
            }
        };
        timeout(limit, answered).await.unwrap_or_else(|_| {
            timeouts.fetch_add(1, Relaxed);
            Err(no_answer(request.kind, limit))
        })
    }

    /// Keeps one extra attempt in flight, and returns only if such an attempt succeeds.
    async fn hedge<T, F: Future<Output = Result<T, Failure>>>(
        &self,
        request: Request,
        attempt: &impl Fn() -> F,
    ) -> T {
        if self.priority == Priority::Background || !self.is_bucket() {
            return std::future::pending().await;
        }
        self.until_hedge_is_due(request).await;
        loop {
            let hedged = async {
                self.until_allowed(request).await;
                Box::pin(attempt()).await
            };
            tokio::select! {
                Ok(value) = hedged => {
                    self.shared.outage_ended.notify_waiters();
                    return value;
                }
                () = self.until_hedge_is_due(request) => {}
            }
        }
    }

    async fn until_hedge_is_due(&self, request: Request) {
        let pause = self.tuning().hedge_after;
        if request.bytes <= SMALL_BYTES {
            return sleep(pause).await;
        }
        let mut outage_ended = pin!(self.shared.outage_ended.notified());
        while timeout(pause, &mut outage_ended).await.is_err() {
            // Trigger a lease check, whose small requests detect the end of an outage.
            if let Some(lease) = &self.lease {
                lease.is_held();
            }
        }
    }

    /// A writer changes the remote only while it knows that the remote holds its own store.
    async fn until_allowed(&self, request: Request) {
        if let Some(lease) = &self.lease
            && matches!(request.kind, RequestKind::Put | RequestKind::Delete)
        {
            lease.until_owned().await;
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
