//! The async client.

use std::{fmt, sync::Arc, time::Duration};

use eeva_proto::{
    self as proto, OpenSnapshotRequest, PipelineRequest, pipeline_request::Call,
    pipeline_response::Result as Reply,
};
use tonic::{Response, Status};

use crate::{
    Access, Cache, Error, Info, Options, Page, Pages, Result, Scan, ScanRange, Snapshot, Stats,
    Table, TableId, Version,
    link::{Connected, Link},
    options::LONGEST_WAIT,
    patience::Patience,
    view::View,
    wire::{Stub, TimeLimit},
};

/// A connection to a server, for use within a tokio runtime. Clones share the connection, and any
/// number of calls may be in flight on it.
#[derive(Clone)]
pub struct Client {
    /// For all but changes.
    pub(crate) link: Arc<Link>,
    /// For changes. The same link, unless replicas are preferred.
    pub(crate) writer: Arc<Link>,
    pub(crate) timeout: Duration,
    /// What the caller has asked reads to show.
    pub(crate) least: Version,
}

impl Client {
    /// Connects to an address, or as [`Options`] say. Fails at once if no server is there.
    pub async fn connect(options: impl Into<Options>) -> Result<Self> {
        let (link, writer) = Link::connect(options.into()).await?;
        Ok(Self { timeout: link.options.timeout, link, writer, least: Version(0) })
    }

    /// A clone whose calls have another [timeout](Options::timeout).
    #[must_use]
    pub fn with_timeout(&self, timeout: Duration) -> Self {
        Self { timeout: timeout.min(LONGEST_WAIT), ..self.clone() }
    }

    /// The length of every page, in bytes.
    pub fn page_size(&self) -> usize {
        self.link.page_size
    }

    /// What the server said of itself when this client last connected.
    pub fn info(&self) -> Info {
        self.link.current().info.clone()
    }

    /// What the server says of itself now.
    pub async fn current_info(&self) -> Result<Info> {
        let request = proto::GetInfoRequest {};
        Info::from_wire(self.unary(|mut stub| async move { stub.get_info(request).await }).await?)
    }

    /// Creates an empty table, durably.
    pub async fn create_table(&self, name: &str) -> Result<Table> {
        let request = proto::CreateTableRequest { name: name.into(), if_not_exists: false };
        let reply =
            self.unary_once(|mut stub| async move { stub.create_table(request).await }).await?;
        Table::from_wire(reply.table)
    }

    /// Returns the table of this name, which is created if there is none.
    pub async fn create_table_if_missing(&self, name: &str) -> Result<Table> {
        let request = proto::CreateTableRequest { name: name.into(), if_not_exists: true };
        let writer = self.on_writer();
        let mut patience = Patience::new(&writer);
        let reply = repeat(&mut patience, |mut stub| {
            let request = request.clone();
            async move { stub.create_table(request).await }
        });
        let reply = reply.await.map_err(|error| error.in_doubt_if(patience.in_doubt))?;
        Table::from_wire(reply.table).inspect(|table| self.link.seen.raise(table.version))
    }

    /// Gives a table a name that is free, durably.
    pub async fn rename_table(&self, table: TableId, name: &str) -> Result<Table> {
        let request = proto::RenameTableRequest { table: table.0, name: name.into() };
        let reply =
            self.unary_once(|mut stub| async move { stub.rename_table(request).await }).await?;
        Table::from_wire(reply.table)
    }

    /// Removes a table, durably.
    pub async fn drop_table(&self, table: TableId) -> Result<()> {
        let request = proto::DropTableRequest { table: table.0 };
        self.unary_once(|mut stub| async move { stub.drop_table(request).await }).await.map(drop)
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

    /// Streams a range of pages, such as `..` or `8..16`. It shows the state at its first step.
    pub fn scan(&self, table: TableId, range: impl Into<ScanRange>) -> Scan {
        Scan::new(self.clone(), None, table, range.into())
    }

    /// Fixes a view of every table as of the latest commit.
    pub async fn snapshot(&self) -> Result<Snapshot> {
        self.open_snapshot(OpenSnapshotRequest::default(), &mut Patience::new(self)).await
    }

    /// Like [`snapshot`](Self::snapshot), but waits until all that it shows would survive a crash.
    pub async fn durable_snapshot(&self) -> Result<Snapshot> {
        let request = OpenSnapshotRequest { durable: true, ..Default::default() };
        self.open_snapshot(request, &mut Patience::new(self)).await
    }

    /// Like [`durable_snapshot`](Self::durable_snapshot), for a long copy: it may pass the server's
    /// space budget for as long as the disk has room. On a replica too, it has every synced commit that was
    /// acknowledged before the call.
    pub async fn lasting_snapshot(&self) -> Result<Snapshot> {
        let request = OpenSnapshotRequest { durable: true, lasting: true, ..Default::default() };
        self.open_snapshot(request, &mut Patience::new(self)).await
    }

    pub(crate) async fn open_snapshot(
        &self,
        request: OpenSnapshotRequest,
        patience: &mut Patience<'_>,
    ) -> Result<Snapshot> {
        let request = OpenSnapshotRequest { least_version: self.least_version(), ..request };
        match call(patience, Call::OpenSnapshot(request)).await? {
            Reply::OpenSnapshot(opened) => {
                self.link.seen.note_latest(Version(opened.version));
                Ok(Snapshot::new(self.clone(), opened.snapshot, Version(opened.version)))
            }
            _ => Err(wrong_reply()),
        }
    }

    /// Returns once every earlier commit is durable in the server's data file.
    pub async fn checkpoint(&self) -> Result<Version> {
        let request = proto::CheckpointRequest {};
        let reply = self
            .on_writer()
            .unary(|mut stub| async move { stub.checkpoint(request).await })
            .await?;
        Ok(Version(reply.version))
    }

    /// The server's counters since it started.
    pub async fn stats(&self) -> Result<Stats> {
        let request = proto::GetStatsRequest {};
        self.unary(|mut stub| async move { stub.get_stats(request).await })
            .await
            .map(Stats::from_wire)
    }

    /// The [run](Info::run_id) of the server that it reads from, unless the connection is known to be lost.
    pub fn connected_run(&self) -> Option<u64> {
        self.link.usable().map(|connected| connected.info.run_id)
    }

    /// Waits until the server has heard that dropped snapshots and leases have ended, or for the timeout.
    /// If the connection closed first, the snapshots might keep their pages until they expire.
    pub async fn flush(&self) {
        let (reader, writer) = (self.link.current(), self.writer.current());
        let writer = Some(writer).filter(|writer| !Arc::ptr_eq(writer, &reader));
        for connected in [reader].into_iter().chain(writer) {
            // Any call will do, since it follows the others on one stream.
            let _ = connected.session.prove(TimeLimit::from_now(self.timeout)).await;
        }
    }

    pub(crate) fn cache(&self) -> Option<&Cache> {
        self.link.options.cache.as_ref()
    }

    /// Makes an RPC that is safe to repeat.
    pub(crate) async fn unary<T, F>(&self, call: impl Fn(Stub) -> F) -> Result<T>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        repeat(&mut Patience::new(self), call).await
    }

    /// Makes a change that the writer must not carry out twice.
    pub(crate) async fn unary_once<T, F>(&self, call: impl FnOnce(Stub) -> F + Clone) -> Result<T>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        let (reply, _) = self.on_writer().once(call).await?;
        self.note_writers_version().await;
        Ok(reply)
    }

    /// Makes an RPC at most once. Also returns the connection that it was answered on.
    pub(crate) async fn once<T, F>(
        &self,
        call: impl FnOnce(Stub) -> F + Clone,
    ) -> Result<(T, Arc<Connected>)>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        let mut patience = Patience::new(self);
        loop {
            let connected = proven_connection(&mut patience).await?;
            match Box::pin(connected.session.unary(patience.limit(), call.clone())).await {
                Ok(reply) => return Ok((reply, connected)),
                Err(failure) if failure.in_doubt => return Err(failure.without_resend()),
                Err(failure) => patience.endure(failure).await?,
            }
        }
    }
}

/// Makes a pipeline call that is safe to repeat.
pub(crate) async fn call(patience: &mut Patience<'_>, call: Call) -> Result<Reply> {
    let mut request = PipelineRequest { id: 0, call: Some(call) };
    loop {
        let connected = patience.connected().await?;
        match connected.session.call(&mut request, patience.limit()).await {
            Ok(reply) => return Ok(reply),
            Err(failure) => patience.endure(failure).await?,
        }
    }
}

async fn repeat<T, F>(patience: &mut Patience<'_>, call: impl Fn(Stub) -> F) -> Result<T>
where
    F: Future<Output = Result<Response<T>, Status>>,
{
    loop {
        let connected = patience.connected().await?;
        match Box::pin(connected.session.unary(patience.limit(), &call)).await {
            Ok(reply) => return Ok(reply),
            Err(failure) => patience.endure(failure).await?,
        }
    }
}

/// A connection that has just answered, for a change that can't be sent twice.
pub(crate) async fn proven_connection(patience: &mut Patience<'_>) -> Result<Arc<Connected>> {
    loop {
        let connected = patience.connected().await?;
        match connected.session.prove(patience.limit()).await {
            Ok(()) => {
                patience.begin_attempt();
                return Ok(connected);
            }
            Err(failure) => patience.endure(failure).await?,
        }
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
