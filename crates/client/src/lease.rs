//! Taking turns to write a table.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::{Duration, Instant},
};

use eeva_proto::{
    AcquireLeaseRequest, PipelineRequest, ReleaseLeaseRequest, pipeline_request::Call,
    pipeline_response::Result as Reply,
};
use parking_lot::Mutex;

use crate::{
    Client, Result, Table, TableId, client::wrong_reply, link::Connected, patience::Patience,
    wire::TimeLimit,
};

static NEXT_CLAIM: AtomicU64 = AtomicU64::new(0);

/// A claim on a table's writer lease, which claims hold one at a time, in the order they asked.
///
/// The claim ends when this is dropped, when the connection is lost, and when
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
    client: Client,
    table: TableId,
    claim: u64,
    timeout: Duration,
    home: Mutex<Option<Home>>,
}

/// The connection that a claim was made on. It is kept while it drains, since the claim can't move.
struct Home {
    connected: Arc<Connected>,
    claimings: u64,
}

impl Home {
    fn new(connected: Arc<Connected>) -> Self {
        connected.session.begin_claim();
        Self { connected, claimings: 0 }
    }
}

impl Drop for Home {
    fn drop(&mut self) {
        self.connected.session.end_claim();
    }
}

impl std::fmt::Debug for Home {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Home").finish_non_exhaustive()
    }
}

impl Client {
    /// Prepares a claim on a table's writer lease, which will end after `timeout` of silence.
    pub fn lease(&self, table: TableId, timeout: Duration) -> Lease {
        let claim = NEXT_CLAIM.fetch_add(1, Ordering::Relaxed);
        Lease { client: self.on_writer(), table, claim, timeout, home: Mutex::default() }
    }
}

impl Lease {
    /// Joins the queue, or renews the claim, and waits for its turn for up to `wait` or a minute.
    /// Returns the table as it is now if this holds the lease. Otherwise the claim keeps its place.
    pub async fn acquire(&self, wait: Duration) -> Result<Option<Table>> {
        let Reply::AcquireLease(reply) =
            self.claim_with(wait, |_, claim| Call::AcquireLease(claim)).await?
        else {
            return Err(wrong_reply());
        };
        let table = reply.granted.then(|| Table::from_wire(reply.table)).transpose()?;
        Ok(table.inspect(|table| self.client.link.seen.raise(table.version)))
    }

    pub(crate) fn client(&self) -> &Client {
        &self.client
    }

    /// Makes the call that `wrap` puts the claim in.
    pub(crate) async fn claim_with(
        &self,
        wait: Duration,
        mut wrap: impl FnMut(&Connected, AcquireLeaseRequest) -> Call,
    ) -> Result<Reply> {
        let millis = |time: Duration| u32::try_from(time.as_millis()).unwrap_or(u32::MAX);
        let client = self.client.with_timeout(self.client.timeout.saturating_add(wait));
        let (mut patience, began, mut wait_ms) =
            (Patience::new(&client), Instant::now(), millis(wait));
        loop {
            let connected = self.home(&mut patience).await?;
            let claim = AcquireLeaseRequest {
                table: self.table.0,
                claim: self.claim,
                wait_ms,
                // 0 would ask for the server's default.
                timeout_ms: millis(self.timeout).max(1),
            };
            let mut request = PipelineRequest { id: 0, call: Some(wrap(&connected, claim)) };
            self.note_claiming(&connected);
            let outcome = connected.session.call(&mut request, patience.limit()).await;
            self.note_claiming(&connected);
            match outcome {
                Ok(reply) => return Ok(reply),
                Err(failure) => {
                    // Only a claim keeps a connection that drains, and this one can't be renewed there.
                    if !connected.session.is_open() {
                        self.home.lock().take();
                    }
                    patience.endure(failure).await?;
                }
            }
            wait_ms = millis(wait.saturating_sub(began.elapsed()));
        }
    }

    /// Before and after each call that may make the claim anew, even as a commit ends it.
    fn note_claiming(&self, connected: &Arc<Connected>) {
        let mut home = self.home.lock();
        home.get_or_insert_with(|| Home::new(Arc::clone(connected))).claimings += 1;
    }

    /// `None` unless the claim is on this connection.
    pub(crate) fn ending_on(&self, connected: &Arc<Connected>) -> Option<Ending<'_>> {
        let home = self.home.lock();
        let home = home.as_ref().filter(|home| Arc::ptr_eq(&home.connected, connected))?;
        Some(Ending { lease: self, claimings: home.claimings })
    }

    async fn home(&self, patience: &mut Patience<'_>) -> Result<Arc<Connected>> {
        let known = self.home.lock().as_ref().map(|home| Arc::clone(&home.connected));
        if let Some(connected) = known.filter(|it| it.session.takes_calls()) {
            return Ok(connected);
        }
        let connected = patience.connected().await?;
        *self.home.lock() = Some(Home::new(Arc::clone(&connected)));
        Ok(connected)
    }

    /// Ends the claim and, unlike a drop, waits until the server knows. This can't fail: a claim
    /// that the server doesn't hear from ends too.
    pub async fn release(mut self) {
        let mut request = PipelineRequest { id: 0, call: Some(self.ending()) };
        if let Some(home) = self.home.get_mut() {
            let _ = home
                .connected
                .session
                .call(&mut request, TimeLimit::from_now(self.client.timeout))
                .await;
        }
        *self.home.get_mut() = None;
    }

    fn release_request(&self) -> ReleaseLeaseRequest {
        ReleaseLeaseRequest { table: self.table.0, claim: self.claim }
    }

    fn ending(&self) -> Call {
        Call::ReleaseLease(self.release_request())
    }
}

/// A claim that a commit is to end.
pub(crate) struct Ending<'a> {
    lease: &'a Lease,
    claimings: u64,
}

impl Ending<'_> {
    pub fn request(&self) -> ReleaseLeaseRequest {
        self.lease.release_request()
    }

    /// The server has ended it, so nothing is left to release unless it was renewed meanwhile.
    pub fn confirm(self) {
        self.lease.home.lock().take_if(|home| home.claimings == self.claimings);
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        if let Some(home) = self.home.get_mut().take() {
            home.connected.session.post(self.ending());
        }
    }
}
