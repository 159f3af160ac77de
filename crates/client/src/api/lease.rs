//! Table leases, by which clients take turns to write a table.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::{Duration, Instant},
};

use eeva_proto::{AcquireLeaseRequest, PipelineRequest, ReleaseLeaseRequest};
use parking_lot::Mutex;

use crate::{
    Client, Error, Result, Table, TableId,
    connection::{Connection, RetryState, Retryable},
    transport::{Attempt, Call, Reply, TimeLimit},
    types::table_from_wire,
};

static NEXT_CLAIM: AtomicU64 = AtomicU64::new(0);

/// A claim on a table's writer lease. Claims get the lease one at a time, in the order they asked.
///
/// The claim ends when it is dropped, when the connection is lost, and when
/// [`acquire`](Self::acquire) has not been called for its timeout. So a holder may lose the lease
/// without knowing, and its commits still need conditions.
///
/// ```no_run
/// # use std::time::Duration;
/// # async fn write(client: eeva_client::Client, id: eeva_client::TableId) -> eeva_client::Result<()> {
/// let lease = client.lease(id, Duration::from_secs(10));
/// if let Some(table) = lease.acquire(Duration::from_secs(5)).await? {
///     let mut commit = eeva_client::Commit::new();
///     commit.if_table_version(id, table.version).resize(id, table.page_count + 1);
///     client.commit(commit).await?;
/// }
/// lease.release().await;
/// # Ok(()) }
/// ```
#[derive(Debug)]
#[must_use = "nothing is claimed until `acquire`"]
pub struct Lease {
    pub(super) client: Client,
    table: TableId,
    claim: u64,
    timeout: Duration,
    binding: Mutex<Option<Binding>>,
}

/// Ties a claim to the connection that it was made on. A claim can't move, so the connection is
/// kept even while it drains.
struct Binding {
    connection: Arc<Connection>,
    /// Rises before and after each acquire, so that a release can tell if an acquire overlapped it.
    generation: u64,
}

impl Binding {
    fn new(connection: Arc<Connection>) -> Self {
        connection.session.begin_claim();
        Self { connection, generation: 0 }
    }
}

impl Drop for Binding {
    fn drop(&mut self) {
        self.connection.session.end_claim();
    }
}

impl std::fmt::Debug for Binding {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Binding").finish_non_exhaustive()
    }
}

impl Client {
    /// Prepares a claim on a table's writer lease, which will end after `timeout` of silence.
    pub fn lease(&self, table: TableId, timeout: Duration) -> Lease {
        let claim = NEXT_CLAIM.fetch_add(1, Ordering::Relaxed);
        Lease { client: self.on_writer(), table, claim, timeout, binding: Mutex::default() }
    }
}

impl Lease {
    /// Joins the queue, or renews the claim, and waits for the lease for up to `wait` or a minute.
    /// Returns the current table if the claim holds the lease. Otherwise the claim stays queued.
    pub async fn acquire(&self, wait: Duration) -> Result<Option<Table>> {
        let reply = self.acquire_with(wait, |_, claim| Call::AcquireLease(claim)).await?;
        let Reply::AcquireLease(reply) = reply else { return Err(Error::wrong_reply()) };
        if !reply.granted {
            return Ok(None);
        }
        let table = table_from_wire(reply.table)?;
        self.client.manager.high_water.raise(table.version);
        Ok(Some(table))
    }

    /// Acquires the lease by the pipeline call that `wrap` builds around the request.
    pub(super) async fn acquire_with(
        &self,
        wait: Duration,
        wrap: impl FnMut(&Connection, AcquireLeaseRequest) -> Call,
    ) -> Result<Reply> {
        let client = self.client.with_timeout(self.client.timeout.saturating_add(wait));
        let mut call = AcquireCall { lease: self, wrap, wait, began: None };
        client.retry_state().run(&mut call).await
    }

    /// The claim's connection if that still takes calls, and otherwise the current connection.
    async fn connection(&self, retry: &mut RetryState<'_>) -> Attempt<Arc<Connection>> {
        let bound = self.binding.lock().as_ref().map(|binding| Arc::clone(&binding.connection));
        if let Some(connection) = bound.filter(|bound| bound.session.takes_calls()) {
            return Ok(connection);
        }
        let connection = retry.connection().await?;
        *self.binding.lock() = Some(Binding::new(Arc::clone(&connection)));
        Ok(connection)
    }

    /// Call before and after each acquire, which may renew the claim even as a commit releases it.
    fn bump_generation(&self, connection: &Arc<Connection>) {
        let mut binding = self.binding.lock();
        binding.get_or_insert_with(|| Binding::new(Arc::clone(connection))).generation += 1;
    }

    /// `None` unless the claim is on this connection.
    pub(super) fn release_on(&self, connection: &Arc<Connection>) -> Option<PendingRelease<'_>> {
        let binding = self.binding.lock();
        let binding =
            binding.as_ref().filter(|binding| Arc::ptr_eq(&binding.connection, connection))?;
        Some(PendingRelease { lease: self, generation: binding.generation })
    }

    /// Ends the claim and, unlike a drop, waits until the server knows. Releasing can't fail: a
    /// claim that the server doesn't hear from ends too.
    pub async fn release(mut self) {
        let mut request = PipelineRequest { id: 0, call: Some(self.release_call()) };
        if let Some(binding) = self.binding.get_mut() {
            let limit = TimeLimit::from_now(self.client.timeout);
            let _ = binding.connection.session.call(&mut request, limit).await;
        }
        *self.binding.get_mut() = None;
    }

    fn release_request(&self) -> ReleaseLeaseRequest {
        ReleaseLeaseRequest { table: self.table.0, claim: self.claim }
    }

    fn release_call(&self) -> Call {
        Call::ReleaseLease(self.release_request())
    }
}

/// One acquire, across its attempts.
struct AcquireCall<'a, W> {
    lease: &'a Lease,
    wrap: W,
    wait: Duration,
    began: Option<Instant>,
}

impl<W: FnMut(&Connection, AcquireLeaseRequest) -> Call> Retryable for AcquireCall<'_, W> {
    type Output = Reply;

    async fn attempt(&mut self, retry: &mut RetryState<'_>) -> Attempt<Reply> {
        let now = Instant::now();
        let wait_left = self.wait.saturating_sub(now - *self.began.get_or_insert(now));
        let connection = &self.lease.connection(retry).await?;
        let millis = |time: Duration| u32::try_from(time.as_millis()).unwrap_or(u32::MAX);
        let claim = AcquireLeaseRequest {
            table: self.lease.table.0,
            claim: self.lease.claim,
            wait_ms: millis(wait_left),
            // 0 would ask for the server's default.
            timeout_ms: millis(self.lease.timeout).max(1),
        };
        let mut request = PipelineRequest { id: 0, call: Some((self.wrap)(connection, claim)) };
        self.lease.bump_generation(connection);
        let outcome = connection.session.call(&mut request, retry.limit()).await;
        self.lease.bump_generation(connection);
        // A claim keeps a draining connection alive, so give up a claim that can't be renewed there.
        if outcome.is_err() && !connection.session.is_open() {
            self.lease.binding.lock().take();
        }
        outcome
    }
}

/// The release of a claim, sent as part of a commit.
pub(super) struct PendingRelease<'a> {
    lease: &'a Lease,
    generation: u64,
}

impl PendingRelease<'_> {
    pub fn request(&self) -> ReleaseLeaseRequest {
        self.lease.release_request()
    }

    /// The server has released the claim. Forgets the claim, unless it was renewed meanwhile.
    pub fn confirm(self) {
        self.lease.binding.lock().take_if(|binding| binding.generation == self.generation);
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        if let Some(binding) = self.binding.get_mut().take() {
            binding.connection.session.post(self.release_call());
        }
    }
}
