//! The async client: connecting, the catalog, reads and snapshots.

use std::{
    fmt,
    sync::{Arc, atomic::AtomicU16},
    time::Duration,
};

use eeva_proto::{self as proto, OpenSnapshotRequest};
use parking_lot::Mutex;

use super::{buffered::BufferedCommits, idempotency::Idempotency, view::View};
use crate::{
    Access, Cache, Error, Info, Options, Page, Pages, Result, Scan, ScanRange, Snapshot, Table,
    TableId, Version,
    connection::{ConnectionManager, RetryState, Rpc, unary_rpc},
    options::MAX_TIMEOUT,
    transport::{Call, Reply, TimeLimit},
    types::table_from_wire,
    unique_id::unique_id,
};

/// A connection to a server, for use within a tokio runtime. Clones share the connection, and any
/// number of calls may be in flight on it.
#[derive(Clone)]
pub struct Client {
    /// Carries every call but writes.
    pub(super) manager: Arc<ConnectionManager>,
    /// Carries writes. The same manager as `manager`, unless replicas are preferred.
    pub(super) writer: Arc<ConnectionManager>,
    pub(super) timeout: Duration,
    /// The oldest version that reads may show, as set by [`at_least`](Self::at_least).
    pub(super) at_least: Version,
    /// Where the next transaction that allocates a page starts to look for one.
    pub(super) next_partition: Arc<AtomicU16>,
    pub(super) buffered: Arc<Mutex<BufferedCommits>>,
}

impl Client {
    /// Connects to an address, or as [`Options`] say. Fails at once if no server is there.
    pub async fn connect(options: impl Into<Options>) -> Result<Self> {
        let (manager, writer) = ConnectionManager::connect(options.into()).await?;
        let timeout = manager.options.timeout;
        let next_partition = Arc::new(AtomicU16::new(unique_id()? as u16));
        let buffered = Arc::default();
        Ok(Self { timeout, manager, writer, at_least: Version(0), next_partition, buffered })
    }

    /// A clone whose calls have another [timeout](Options::timeout).
    #[must_use]
    pub fn with_timeout(&self, timeout: Duration) -> Self {
        Self { timeout: timeout.min(MAX_TIMEOUT), ..self.clone() }
    }

    /// The length of every page, in bytes.
    pub fn page_size(&self) -> usize {
        self.manager.page_size
    }

    /// The server's identity and limits, as of this client's last connection.
    pub fn info(&self) -> Info {
        self.manager.current().info.clone()
    }

    /// Asks the server for its identity and limits.
    pub async fn current_info(&self) -> Result<Info> {
        Info::from_wire(self.send(unary_rpc!(get_info, proto::GetInfoRequest {})).await?)
    }

    /// Creates an empty table, durably.
    pub async fn create_table(&self, name: &str) -> Result<Table> {
        let rpc = |id: Idempotency| {
            let request = proto::CreateTableRequest {
                name: name.into(),
                if_not_exists: false,
                idempotency_key: id.key,
                resend_after: id.resend_after,
            };
            unary_rpc!(create_table, request)
        };
        table_from_wire(self.change_catalog(rpc).await?.table)
    }

    /// Returns the table of this name, which is created if there is none.
    pub async fn create_table_if_missing(&self, name: &str) -> Result<Table> {
        // This call is safe to repeat without a key.
        let request = proto::CreateTableRequest {
            name: name.into(),
            if_not_exists: true,
            ..Default::default()
        };
        let writer = self.on_writer();
        let mut retry = writer.retry_state();
        let outcome = unary_rpc!(create_table, request).send(&mut retry).await;
        let (reply, _) = outcome.map_err(|error| error.in_doubt_if(retry.in_doubt))?;
        let table = table_from_wire(reply.table)?;
        self.manager.high_water.raise(table.version);
        Ok(table)
    }

    /// Renames a table, durably. The new name must be free.
    pub async fn rename_table(&self, table: TableId, name: &str) -> Result<Table> {
        let rpc = |id: Idempotency| {
            let request = proto::RenameTableRequest {
                table: table.0,
                name: name.into(),
                idempotency_key: id.key,
                resend_after: id.resend_after,
            };
            unary_rpc!(rename_table, request)
        };
        table_from_wire(self.change_catalog(rpc).await?.table)
    }

    /// Removes a table, durably.
    pub async fn drop_table(&self, table: TableId) -> Result<()> {
        let rpc = |id: Idempotency| {
            let request = proto::DropTableRequest {
                table: table.0,
                idempotency_key: id.key,
                resend_after: id.resend_after,
            };
            unary_rpc!(drop_table, request)
        };
        self.change_catalog(rpc).await.map(drop)
    }

    /// Looks a table up by name.
    pub async fn table(&self, name: &str) -> Result<Table> {
        View::latest(self).table(name).await
    }

    /// Lists every table, in id order.
    pub async fn tables(&self) -> Result<Vec<Table>> {
        View::latest(self).tables().await
    }

    /// Reads any number of pages. The result never shows part of a commit.
    pub async fn read(&self, table: TableId, pages: &[u64], access: Access) -> Result<Pages> {
        View::latest(self).read(table, pages, access).await
    }

    /// Reads one page, as [`Access::Get`].
    pub async fn read_page(&self, table: TableId, page: u64) -> Result<Page> {
        View::latest(self).read_page(table, page).await
    }

    /// Streams a range of pages, such as `..` or `8..16`, as of the first call of [`Scan::next`].
    pub fn scan(&self, table: TableId, range: impl Into<ScanRange>) -> Scan {
        Scan::new(self.clone(), None, table, range.into())
    }

    /// Opens a snapshot of every table as of the latest commit.
    pub async fn snapshot(&self) -> Result<Snapshot> {
        self.open_snapshot(OpenSnapshotRequest::default(), &mut self.retry_state()).await
    }

    /// Like [`snapshot`](Self::snapshot), but waits until all that the snapshot shows is durable.
    pub async fn durable_snapshot(&self) -> Result<Snapshot> {
        let request = OpenSnapshotRequest { durable: true, ..Default::default() };
        self.open_snapshot(request, &mut self.retry_state()).await
    }

    /// Like [`durable_snapshot`](Self::durable_snapshot), for a long copy: the snapshot may exceed
    /// the server's space budget for as long as the disk has space. On a replica too, it shows
    /// every synced commit that was acknowledged before the call.
    pub async fn lasting_snapshot(&self) -> Result<Snapshot> {
        let request = OpenSnapshotRequest { durable: true, lasting: true, ..Default::default() };
        self.open_snapshot(request, &mut self.retry_state()).await
    }

    pub(super) async fn open_snapshot(
        &self,
        request: OpenSnapshotRequest,
        retry: &mut RetryState<'_>,
    ) -> Result<Snapshot> {
        let request = OpenSnapshotRequest { least_version: self.least_version(), ..request };
        match retry.call(Call::OpenSnapshot(request)).await? {
            Reply::OpenSnapshot(opened) => {
                self.manager.high_water.note_latest(Version(opened.version));
                Ok(Snapshot::new(self.clone(), opened.snapshot, Version(opened.version)))
            }
            _ => Err(Error::wrong_reply()),
        }
    }

    /// The [run](Info::run_id) of the server read from, unless the connection is known to be lost.
    pub fn connected_run(&self) -> Option<u64> {
        self.manager.usable().map(|connection| connection.info.run_id)
    }

    /// Waits until the server knows that dropped snapshots and leases have ended, or for the
    /// timeout. If the connection closed first, the snapshots may keep their pages until they
    /// expire.
    pub async fn flush(&self) {
        let reader = self.manager.current();
        let writer = self.writer.current();
        // Any call will do, since it follows the earlier calls on one stream.
        let _ = reader.session.probe(TimeLimit::from_now(self.timeout)).await;
        if !Arc::ptr_eq(&reader, &writer) {
            let _ = writer.session.probe(TimeLimit::from_now(self.timeout)).await;
        }
    }

    pub(super) fn cache(&self) -> Option<&Cache> {
        self.manager.options.cache.as_ref()
    }

    /// Starts the deadline of one call.
    pub(super) fn retry_state(&self) -> RetryState<'_> {
        RetryState::new(&self.manager, self.timeout)
    }

    /// Makes an RPC that is safe to repeat.
    pub(super) async fn send<T>(&self, rpc: Rpc<T>) -> Result<T> {
        Ok(rpc.send(&mut self.retry_state()).await?.0)
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let server = &self.manager.options.server;
        f.debug_struct("Client").field("server", server).finish_non_exhaustive()
    }
}
