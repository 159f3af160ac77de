//! Table leases: a queue of claims for each table, whose first claim holds the lease.
//!
//! A lease guards nothing by itself. It only lets writers take turns instead of conflicting, so the
//! queues are not durable.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use eeva_proto::{AcquireLeaseRequest, ReleaseLeaseRequest, ReleaseLeaseResponse};
use parking_lot::Mutex;
use tokio::{
    sync::Notify,
    time::{Instant, timeout_at},
};
use tonic::{Result, Status};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_TIMEOUT: Duration = Duration::from_secs(600);
const MAX_WAIT: Duration = Duration::from_secs(60);
/// Half of a stream's calls in flight, so that a stream can still release a claim while all wait.
const MAX_CLAIMS_PER_STREAM: usize = 128;
const MAX_CLAIMS: usize = 65_536;
/// A claim's expiry raises no event, so waiters poll this often.
const EXPIRY_CHECK_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Default)]
pub(crate) struct Leases(Mutex<Queues>);

/// One stream's claims, which end when the `Claimant` is dropped.
pub(crate) struct Claimant<'a> {
    queues: &'a Mutex<Queues>,
    stream: u64,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct ClaimId {
    stream: u64,
    table: u32,
    number: u64,
}

struct Claim {
    ticket: u64,
    expires_at: Instant,
    /// Notified when the claim reaches the head of its queue, or ends.
    notify: Arc<Notify>,
}

/// `claims` and `order` always hold the same claims.
#[derive(Default)]
struct Queues {
    claims: BTreeMap<ClaimId, Claim>,
    /// By table, then ticket.
    order: BTreeMap<(u32, u64), ClaimId>,
    last_ticket: u64,
    last_stream: u64,
}

impl Queues {
    fn first(&self, table: u32) -> Option<ClaimId> {
        self.order.range((table, 0)..=(table, u64::MAX)).next().map(|(_, id)| *id)
    }

    /// The first claim that has not expired. Ends the expired claims before it.
    fn holder(&mut self, table: u32, now: Instant) -> Option<ClaimId> {
        loop {
            let first = self.first(table)?;
            if self.claims[&first].expires_at > now {
                return Some(first);
            }
            self.end(first);
        }
    }

    fn of_stream(&self, stream: u64) -> impl Iterator<Item = (&ClaimId, &Claim)> {
        let all = self.claims.range(ClaimId { stream, table: 0, number: 0 }..);
        all.take_while(move |(id, _)| id.stream == stream)
    }

    /// Appends a new claim to its queue, or renews a known claim without moving it.
    fn join(&mut self, id: ClaimId, now: Instant, expires_at: Instant) -> Result<Arc<Notify>> {
        self.end_claims(id.stream, |claim| claim.expires_at <= now);
        if let Some(claim) = self.claims.get_mut(&id) {
            claim.expires_at = expires_at;
            return Ok(claim.notify.clone());
        }
        if self.claims.len() >= MAX_CLAIMS
            || self.of_stream(id.stream).count() >= MAX_CLAIMS_PER_STREAM
        {
            return Err(Status::resource_exhausted(format!(
                "a stream may hold or await {MAX_CLAIMS_PER_STREAM} leases, and all streams \
                 {MAX_CLAIMS}; release some"
            )));
        }
        self.last_ticket += 1;
        let ticket = self.last_ticket;
        let notify = Arc::new(Notify::new());
        self.claims.insert(id, Claim { ticket, expires_at, notify: notify.clone() });
        self.order.insert((id.table, ticket), id);
        Ok(notify)
    }

    fn end(&mut self, id: ClaimId) {
        let Some(claim) = self.claims.remove(&id) else { return };
        self.order.remove(&(id.table, claim.ticket));
        claim.notify.notify_waiters();
        if let Some(first) = self.first(id.table) {
            self.claims[&first].notify.notify_waiters();
        }
    }

    fn end_claims(&mut self, stream: u64, should_end: impl Fn(&Claim) -> bool) {
        let ending = self.of_stream(stream).filter(|(_, claim)| should_end(claim));
        for id in ending.map(|(id, _)| *id).collect::<Vec<_>>() {
            self.end(id);
        }
    }

    /// Whether the claim holds the lease, or `None` if the caller should keep waiting.
    fn check_claim(&mut self, id: ClaimId, deadline: Instant, timeout: Duration) -> Option<bool> {
        let now = Instant::now();
        let holds = self.holder(id.table, now) == Some(id);
        let Some(claim) = self.claims.get_mut(&id) else { return Some(false) };
        if !holds && now < deadline {
            return None;
        }
        claim.expires_at = now + timeout;
        Some(holds)
    }
}

impl Leases {
    pub(crate) fn claimant(&self) -> Claimant<'_> {
        let mut queues = self.0.lock();
        queues.last_stream += 1;
        Claimant { queues: &self.0, stream: queues.last_stream }
    }
}

impl Claimant<'_> {
    pub(crate) fn has(&self, table: u32, number: u64) -> bool {
        let id = ClaimId { stream: self.stream, table, number };
        self.queues.lock().claims.get(&id).is_some_and(|claim| claim.expires_at > Instant::now())
    }

    pub(crate) fn release(&self, request: ReleaseLeaseRequest) -> ReleaseLeaseResponse {
        let id = ClaimId { stream: self.stream, table: request.table, number: request.claim };
        self.queues.lock().end(id);
        ReleaseLeaseResponse {}
    }

    pub(crate) async fn acquire(&self, request: &AcquireLeaseRequest) -> Result<bool> {
        let id = ClaimId { stream: self.stream, table: request.table, number: request.claim };
        let timeout = match request.timeout_ms {
            0 => DEFAULT_TIMEOUT,
            given => Duration::from_millis(given.into()).min(MAX_TIMEOUT),
        };
        let now = Instant::now();
        let deadline = now + Duration::from_millis(request.wait_ms.into()).min(MAX_WAIT);
        let notify = self.queues.lock().join(id, now, deadline + timeout)?;
        loop {
            // Created before the queue is checked, so that no notification is missed.
            let notified = notify.notified();
            if let Some(holds) = self.queues.lock().check_claim(id, deadline, timeout) {
                return Ok(holds);
            }
            let next_check = deadline.min(Instant::now() + EXPIRY_CHECK_INTERVAL);
            let _ = timeout_at(next_check, notified).await;
        }
    }
}

impl Drop for Claimant<'_> {
    fn drop(&mut self) {
        self.queues.lock().end_claims(self.stream, |_| true);
    }
}
