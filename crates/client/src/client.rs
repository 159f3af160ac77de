//! The async client.

use std::{fmt, sync::Arc, time::Duration};

use eeva_proto::{
    self as proto, OpenSnapshotRequest, PipelineRequest, pipeline_request::Call,
    pipeline_response::Result as Reply,
};
use prost::Message;

use crate::{
    Access, Error, Info, Options, Page, Pages, Result, Scan, ScanRange, Snapshot, Stats, Table,
    TableId, Version,
    link::{Connected, Link},
    options::LONGEST_WAIT,
    view::View,
};

/// A connection to a server, for use within a tokio runtime. Clones share the connection, and any
/// number of calls may be in flight on it.
#[derive(Clone)]
pub struct Client {
    pub(crate) link: Arc<Link>,
    pub(crate) timeout: Duration,
}

impl Client {
    /// Connects to an address, or as [`Options`] say. Fails at once if no server is there.
    pub async fn connect(options: impl Into<Options>) -> Result<Self> {
        let link = Link::connect(options.into()).await?;
        Ok(Self { timeout: link.options.timeout, link: Arc::new(link) })
    }

    /// A clone whose calls have another [timeout](Options::timeout).
    #[must_use]
    pub fn with_timeout(&self, timeout: Duration) -> Self {
        Self { link: Arc::clone(&self.link), timeout: timeout.min(LONGEST_WAIT) }
    }

    /// The length of every page, in bytes.
    pub fn page_size(&self) -> usize {
        self.link.page_size
    }

    /// What the server said of itself when this client last connected.
    pub fn info(&self) -> Info {
        self.link.current().info.clone()
    }

    /// Creates an empty table, durably.
    pub async fn create_table(&self, name: &str) -> Result<Table> {
        let request = proto::CreateTableRequest { name: name.into(), if_not_exists: false };
        let reply: proto::CreateTableResponse = self.unary_once("CreateTable", &request).await?;
        Table::from_wire(reply.table)
    }

    /// Returns the table of this name, which is created if there is none.
    pub async fn create_table_if_missing(&self, name: &str) -> Result<Table> {
        let request = proto::CreateTableRequest { name: name.into(), if_not_exists: true };
        let reply: proto::CreateTableResponse =
            self.unary("CreateTable", &request).await.map_err(Error::after_sending)?;
        Table::from_wire(reply.table)
    }

    /// Gives a table a name that is free, durably.
    pub async fn rename_table(&self, table: TableId, name: &str) -> Result<Table> {
        let request = proto::RenameTableRequest { table: table.0, name: name.into() };
        let reply: proto::RenameTableResponse = self.unary_once("RenameTable", &request).await?;
        Table::from_wire(reply.table)
    }

    /// Removes a table, durably.
    pub async fn drop_table(&self, table: TableId) -> Result<()> {
        let request = proto::DropTableRequest { table: table.0 };
        let _: proto::DropTableResponse = self.unary_once("DropTable", &request).await?;
        Ok(())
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

    /// Streams a range of pages, such as `..` or `8..16`. Later pages may show later commits;
    /// [`Snapshot::scan`] rules that out.
    pub fn scan(&self, table: TableId, range: impl Into<ScanRange>) -> Scan {
        Scan::new(self.clone(), None, table, range.into())
    }

    /// Fixes a view of every table as of the latest commit.
    pub async fn snapshot(&self) -> Result<Snapshot> {
        self.open_snapshot(OpenSnapshotRequest::default()).await
    }

    /// Like [`snapshot`](Self::snapshot), but waits until all that it shows would survive a crash.
    pub async fn durable_snapshot(&self) -> Result<Snapshot> {
        self.open_snapshot(OpenSnapshotRequest { durable: true, lasting: false }).await
    }

    /// Like [`durable_snapshot`](Self::durable_snapshot), for a long copy: it may pass the server's
    /// space budget for as long as the disk has room.
    pub async fn lasting_snapshot(&self) -> Result<Snapshot> {
        self.open_snapshot(OpenSnapshotRequest { durable: true, lasting: true }).await
    }

    async fn open_snapshot(&self, request: OpenSnapshotRequest) -> Result<Snapshot> {
        match self.call(Call::OpenSnapshot(request)).await? {
            Reply::OpenSnapshot(opened) => {
                self.link.saw_version(Version(opened.version));
                Ok(Snapshot::new(self.clone(), opened.snapshot, Version(opened.version)))
            }
            _ => Err(wrong_reply()),
        }
    }

    /// Returns once every earlier commit is durable in the server's data file.
    pub async fn checkpoint(&self) -> Result<Version> {
        let reply: proto::CheckpointResponse =
            self.unary("Checkpoint", &proto::CheckpointRequest {}).await?;
        Ok(Version(reply.version))
    }

    /// The server's counters since it started.
    pub async fn stats(&self) -> Result<Stats> {
        self.unary("GetStats", &proto::GetStatsRequest {}).await.map(Stats::from_wire)
    }

    /// Makes a pipeline call that is safe to repeat.
    pub(crate) async fn call(&self, call: Call) -> Result<Reply> {
        let mut request = PipelineRequest { id: 0, call: Some(call) };
        let mut patience = self.link.patience();
        loop {
            let attempt = match self.link.connected().await {
                Ok(connected) => {
                    let reply = connected.session.call(&mut request, self.timeout).await;
                    reply.inspect_err(|error| self.link.suspect(&connected, error))
                }
                Err(error) => Err(error),
            };
            match attempt {
                Ok(reply) => return Ok(reply),
                Err(error) => patience.endure(error).await?,
            }
        }
    }

    /// Makes an RPC that is safe to repeat.
    pub(crate) async fn unary<M: Message + Default>(
        &self,
        method: &str,
        request: &impl Message,
    ) -> Result<M> {
        let mut patience = self.link.patience();
        loop {
            let attempt = async {
                let connected = self.link.connected().await?;
                let reply = connected.session.unary(method, request, self.timeout).await;
                reply.inspect_err(|error| self.link.suspect(&connected, error))
            };
            match attempt.await {
                Ok(reply) => return Ok(reply),
                Err(error) => patience.endure(error).await?,
            }
        }
    }

    /// Makes an RPC that must not be repeated.
    async fn unary_once<M: Message + Default>(
        &self,
        method: &str,
        request: &impl Message,
    ) -> Result<M> {
        let connected = self.proven_connection().await?;
        connected.session.unary(method, request, self.timeout).await.map_err(Error::after_sending)
    }

    /// A connection that has just answered, for a change that can't be sent twice.
    pub(crate) async fn proven_connection(&self) -> Result<Arc<Connected>> {
        let _: proto::GetInfoResponse = self.unary("GetInfo", &proto::GetInfoRequest {}).await?;
        Ok(self.link.current())
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client").field("server", &self.link.options.server).finish_non_exhaustive()
    }
}

pub(crate) fn wrong_reply() -> Error {
    Error::bad_reply("it answers another kind of call")
}
