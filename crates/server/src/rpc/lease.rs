//! Writer leases: a queue of claims for each table, whose first claim holds the lease.
//!
//! A lease guards nothing by itself. It only lets writers take turns instead of conflicting, so
//! none of this is durable.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use eeva_engine::TableId;
use eeva_proto::{
    AcquireLeaseRequest, AcquireLeaseResponse, ReleaseLeaseRequest, ReleaseLeaseResponse,
};
use parking_lot::Mutex;
use tokio::{
    sync::Notify,
    time::{Instant, timeout_at},
};
use tonic::Status;

use super::{
    Call,
    convert::{self, status},
};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_TIMEOUT: Duration = Duration::from_secs(600);
const MAX_WAIT: Duration = Duration::from_secs(60);
/// Half of a stream's calls in flight, so that waiting for every claim leaves room to release one.
const MAX_CLAIMS_PER_STREAM: usize = 128;
const MAX_CLAIMS: usize = 65_536;
/// Silence raises no event, so those who wait look for it this often.
const SILENCE_CHECK: Duration = Duration::from_millis(100);

#[derive(Default)]
pub(crate) struct Leases {
    queues: Mutex<Queues>,
    streams: AtomicU64,
}

/// One stream's claims. Dropping it ends them.
pub(super) struct Claimant<'a> {
    leases: &'a Leases,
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
    lapses: Instant,
    /// Rung when the claim comes first, or ends.
    bell: Arc<Notify>,
}

/// `claims` and `order` always hold the same claims.
#[derive(Default)]
struct Queues {
    claims: BTreeMap<ClaimId, Claim>,
    /// By table, then ticket.
    order: BTreeMap<(u32, u64), ClaimId>,
    last_ticket: u64,
}

impl Queues {
    fn first(&self, table: u32) -> Option<ClaimId> {
        self.order.range((table, 0)..=(table, u64::MAX)).next().map(|(_, id)| *id)
    }

    /// The first claim that has not lapsed. Those before it end.
    fn holder(&mut self, table: u32, now: Instant) -> Option<ClaimId> {
        loop {
            let first = self.first(table)?;
            if self.claims[&first].lapses > now {
                return Some(first);
            }
            self.end(first);
        }
    }

    fn of_stream(&self, stream: u64) -> impl Iterator<Item = (&ClaimId, &Claim)> {
        let all = self.claims.range(ClaimId { stream, table: 0, number: 0 }..);
        all.take_while(move |(id, _)| id.stream == stream)
    }

    /// Puts a new claim last, and leaves a known one in its place.
    fn join(&mut self, id: ClaimId, now: Instant, lapses: Instant) -> Result<Arc<Notify>, Status> {
        let lapsed = self.of_stream(id.stream).filter(|(_, claim)| claim.lapses <= now);
        for id in lapsed.map(|(id, _)| *id).collect::<Vec<_>>() {
            self.end(id);
        }
        if let Some(claim) = self.claims.get_mut(&id) {
            claim.lapses = lapses;
            return Ok(claim.bell.clone());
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
        let (ticket, bell) = (self.last_ticket, Arc::new(Notify::new()));
        self.claims.insert(id, Claim { ticket, lapses, bell: bell.clone() });
        self.order.insert((id.table, ticket), id);
        Ok(bell)
    }

    fn end(&mut self, id: ClaimId) {
        let Some(claim) = self.claims.remove(&id) else { return };
        self.order.remove(&(id.table, claim.ticket));
        claim.bell.notify_waiters();
        if let Some(first) = self.first(id.table) {
            self.claims[&first].bell.notify_waiters();
        }
    }

    /// Whether the claim holds the lease, or `None` if its call should wait on.
    fn verdict(&mut self, id: ClaimId, deadline: Instant, timeout: Duration) -> Option<bool> {
        let now = Instant::now();
        let holds = self.holder(id.table, now) == Some(id);
        let Some(claim) = self.claims.get_mut(&id) else { return Some(false) };
        (holds || now >= deadline).then(|| {
            claim.lapses = now + timeout;
            holds
        })
    }
}

pub(super) fn needs_pipeline() -> Status {
    Status::invalid_argument("a claim on a lease belongs to a Pipeline, so make this call on one")
}

impl Leases {
    pub(super) fn claimant(&self) -> Claimant<'_> {
        Claimant { leases: self, stream: self.streams.fetch_add(1, Relaxed) }
    }
}

impl Claimant<'_> {
    pub(super) fn has(&self, table: u32, number: u64) -> bool {
        let id = ClaimId { stream: self.stream, table, number };
        self.leases.queues.lock().claims.get(&id).is_some_and(|claim| claim.lapses > Instant::now())
    }

    pub(super) fn release(&self, request: ReleaseLeaseRequest) -> ReleaseLeaseResponse {
        let id = ClaimId { stream: self.stream, table: request.table, number: request.claim };
        self.leases.queues.lock().end(id);
        ReleaseLeaseResponse {}
    }

    async fn acquire(&self, request: &AcquireLeaseRequest) -> Result<bool, Status> {
        let id = ClaimId { stream: self.stream, table: request.table, number: request.claim };
        let timeout = match request.timeout_ms {
            0 => DEFAULT_TIMEOUT,
            given => Duration::from_millis(given.into()).min(MAX_TIMEOUT),
        };
        let now = Instant::now();
        let deadline = now + Duration::from_millis(request.wait_ms.into()).min(MAX_WAIT);
        let bell = self.leases.queues.lock().join(id, now, deadline + timeout)?;
        loop {
            // Made before the look at the queue, so that no ring is missed.
            let rung = bell.notified();
            if let Some(holds) = self.leases.queues.lock().verdict(id, deadline, timeout) {
                return Ok(holds);
            }
            let _ = timeout_at(deadline.min(Instant::now() + SILENCE_CHECK), rung).await;
        }
    }
}

impl Drop for Claimant<'_> {
    fn drop(&mut self) {
        let mut queues = self.leases.queues.lock();
        for id in queues.of_stream(self.stream).map(|(id, _)| *id).collect::<Vec<_>>() {
            queues.end(id);
        }
    }
}

impl Call {
    pub(super) async fn acquire_lease(
        &self,
        claimant: &Claimant<'_>,
        request: AcquireLeaseRequest,
    ) -> Result<AcquireLeaseResponse, Status> {
        self.require_write()?;
        self.admit_read(0, 0).await?;
        let look_up = || {
            self.store().latest().table(TableId(request.table)).map_err(status).inspect_err(|_| {
                claimant
                    .release(ReleaseLeaseRequest { table: request.table, claim: request.claim });
            })
        };
        look_up()?;
        let waiting = self.service.deposed.run_until_cancelled(claimant.acquire(&request));
        // Once the store has stopped, the look-up says so.
        let granted = self.pass.while_valid(waiting).await?.transpose()?.unwrap_or(false);
        if granted {
            // An earlier holder may have left before its commit was acknowledged.
            let current = self.store().until_current(TableId(request.table));
            self.pass.while_valid(current).await?.map_err(status)?;
        }
        Ok(AcquireLeaseResponse { granted, table: Some(convert::table(look_up()?)) })
    }
}
