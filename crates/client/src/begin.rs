//! Opening a snapshot, looking tables up in it and bringing the cache up to it, in one round trip.

use std::time::Duration;

use eeva_proto::{
    AcquireLeaseRequest, BeginRequest, BeginResponse, OpenSnapshotRequest, PipelineRequest,
    TableQuery, pipeline_request::Call, pipeline_response::Result as Reply,
};

use crate::{
    Access, Client, Error, Lease, Pages, Result, Snapshot, Table, TableChanges, TableId, Version,
    cache::{History, Moment},
    client::wrong_reply,
    link::Connected,
    patience::Patience,
};

/// Changed pages come with their bytes up to this, which takes less time than another round trip.
const FEW_BYTES: usize = 128 << 10;
/// How many of the cache's tables a transaction asks about. Any other is brought up to date by the
/// transaction after the first that uses it.
const MAX_RECENT_TABLES: usize = 64;
/// What a server accepts. An oversized message would end the pipeline for every call on it.
const MAX_NAME_BYTES: usize = 255;
const MAX_ENTRIES: usize = 1024;

/// A table to look up as a snapshot is opened.
#[derive(Clone, Debug)]
#[must_use]
pub struct Lookup(TableQuery);

impl Lookup {
    /// Also brings what the [cache](crate::Cache) has of the table up to the snapshot.
    pub fn id(table: TableId) -> Self {
        Self(TableQuery { table: table.0, ..TableQuery::default() })
    }

    /// For a table whose id is not known yet.
    pub fn name(name: &str) -> Self {
        Self(TableQuery { name: name.into(), ..TableQuery::default() })
    }

    /// Has these pages sent to the cache too, if they exist and may have changed. All the look-ups of a
    /// call may name 1 MiB of pages between them.
    pub fn with_pages(self, pages: impl IntoIterator<Item = u64>) -> Self {
        Self(TableQuery { pages: pages.into_iter().collect(), ..self.0 })
    }
}

/// A new snapshot, and the tables that were looked up in it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Begun<S = Snapshot> {
    /// Its reads use the client's [cache](crate::Cache), if there is one.
    pub snapshot: S,
    /// In the order asked for. `None` where there is no such table.
    pub tables: Vec<Option<Table>>,
    /// The [run](crate::Info::run_id) of the server that has the snapshot.
    pub run_id: u64,
    /// Whether the claim that [began](Lease::begin) it held the lease by then.
    pub holds_lease: bool,
}

#[derive(Clone, Copy)]
enum Tables<'a> {
    Chosen(&'a [Lookup]),
    RecentlyCached,
}

/// One call, over however many attempts.
struct Beginning<'a> {
    client: &'a Client,
    tables: Tables<'a>,
    within: Option<&'a Snapshot>,
    /// The run of the server that the last attempt went to.
    run_id: Option<u64>,
    /// What that asked about each table.
    since: Vec<Option<Version>>,
}

impl<'a> Beginning<'a> {
    fn new(client: &'a Client, tables: Tables<'a>, within: Option<&'a Snapshot>) -> Result<Self> {
        if let Tables::Chosen(lookups) = tables {
            let pages: usize = lookups.iter().map(|it| it.0.pages.len()).sum();
            if lookups.len().max(pages) > MAX_ENTRIES {
                return Err(Error::InvalidArgument("too many tables or pages to look up".into()));
            }
            if lookups.iter().any(|it| it.0.name.len() > MAX_NAME_BYTES) {
                let limit = format!("a table name has 1 to {MAX_NAME_BYTES} bytes");
                return Err(Error::InvalidArgument(limit));
            }
        }
        Ok(Self { client, tables, within, run_id: None, since: Vec::new() })
    }

    fn history(&self, run_id: u64) -> History {
        History { run_id, named: self.within.filter(|it| it.is_named()).map(Snapshot::version) }
    }

    fn request(&mut self, connected: &Connected, lease: Option<AcquireLeaseRequest>) -> Call {
        let (cache, run_id) = (self.client.cache(), connected.info.run_id);
        cache.inspect(|cache| cache.meet(&connected.address, run_id));
        let history = self.history(run_id);
        let mut tables: Vec<_> = match self.tables {
            Tables::Chosen(lookups) => lookups.iter().map(|it| it.0.clone()).collect(),
            Tables::RecentlyCached => {
                let recent = cache.map(|cache| cache.recent_tables(history, MAX_RECENT_TABLES));
                recent.into_iter().flatten().map(|table| Lookup::id(table).0).collect()
            }
        };
        for query in &mut tables {
            let Some(cache) = cache else {
                query.pages.clear();
                continue;
            };
            if let Some((since, own_commits)) = cache.known(history, TableId(query.table)) {
                (query.since, query.own_commits) = (Some(since.0), own_commits);
            }
        }
        self.run_id = Some(run_id);
        self.since = tables.iter().map(|query| query.since.map(Version)).collect();
        Call::Begin(BeginRequest {
            tables,
            run_id,
            few_pages: (FEW_BYTES / self.client.page_size()) as u32,
            lease,
            snapshot: self.within.map_or(0, |snapshot| snapshot.view().snapshot),
            least_version: if self.within.is_some() { 0 } else { self.client.least_version() },
        })
    }

    async fn send(&mut self) -> Result<Reply> {
        let mut patience = Patience::new(self.client);
        loop {
            let connected = patience.connected().await?;
            let mut request = PipelineRequest { id: 0, call: Some(self.request(&connected, None)) };
            match connected.session.call(&mut request, patience.limit()).await {
                Ok(reply) => return Ok(reply),
                Err(failure) => patience.endure(failure).await?,
            }
        }
    }

    fn is_worth_sending(&self) -> bool {
        let link = &self.client.link;
        let run_without_begin = *link.run_without_begin.lock();
        run_without_begin.is_none_or(|run_id| run_id != link.current().info.run_id)
    }

    /// `None` if the server is too old.
    fn conclude(&self, outcome: Result<Reply>) -> Result<Option<Begun>> {
        match outcome {
            Ok(Reply::Begin(reply)) => self.accept(reply).map(Some),
            Ok(_) => Err(wrong_reply()),
            Err(Error::Unimplemented(_)) => {
                *self.client.link.run_without_begin.lock() = self.run_id;
                Ok(None)
            }
            Err(error) => Err(error),
        }
    }

    fn accept(&self, reply: BeginResponse) -> Result<Begun> {
        let (version, history) = (Version(reply.version), self.history(reply.run_id));
        let snapshot = self.within.cloned().unwrap_or_else(|| {
            self.client.link.seen.note_latest(version);
            Snapshot::new(self.client.clone(), reply.snapshot, version)
        });
        if reply.tables.len() != self.since.len() || snapshot.version() != version {
            return Err(Error::bad_reply("it is about other tables or another snapshot"));
        }
        let mut tables = Vec::with_capacity(reply.tables.len());
        for (mut changes, &since) in reply.tables.into_iter().zip(&self.since) {
            let pages = std::mem::take(&mut changes.pages);
            let pages = Pages::from_wire(pages, 0, self.client.page_size())?.pages;
            let changes = TableChanges::from_wire(changes)?;
            if let Some(cache) = self.client.cache() {
                let at = Moment { history, table: changes.id, version };
                cache.catch_up(at, since, &changes);
                cache.add(at, &pages, Access::Get);
            }
            tables.push(changes.table);
        }
        snapshot.use_cache(history);
        Ok(Begun { snapshot, tables, run_id: reply.run_id, holds_lease: reply.holds_lease })
    }

    /// For a server from before `Begin`. Its snapshots do without the cache.
    async fn step_by_step(&self) -> Result<Begun> {
        match self.take_steps().await {
            // The server has restarted between two of them.
            Err(Error::SnapshotExpired(_)) if self.within.is_none() => self.take_steps().await,
            outcome => outcome,
        }
    }

    async fn take_steps(&self) -> Result<Begun> {
        let snapshot = match self.within {
            Some(snapshot) => snapshot.clone(),
            None => {
                let mut patience = Patience::new(self.client);
                self.client.open_snapshot(OpenSnapshotRequest::default(), &mut patience).await?
            }
        };
        let lookups = if let Tables::Chosen(lookups) = self.tables { lookups } else { &[] };
        let mut tables = Vec::new();
        for Lookup(query) in lookups {
            let found = match query.table {
                0 => snapshot.table(&query.name).await,
                id => snapshot.view().table_by_id(TableId(id)).await,
            };
            tables.push(match found {
                Err(Error::NotFound(_)) => None,
                found => Some(found?),
            });
        }
        let run_id = self.client.link.current().info.run_id;
        Ok(Begun { snapshot, tables, run_id, holds_lease: false })
    }

    async fn run(mut self) -> Result<Begun> {
        if self.is_worth_sending() {
            let outcome = self.send().await;
            if let Some(begun) = self.conclude(outcome)? {
                return Ok(begun);
            }
        }
        Box::pin(self.step_by_step()).await
    }
}

impl Client {
    /// Opens a snapshot and looks up to 1024 tables up in it, in one round trip. This is for a frontend
    /// with transactions of its own; [`begin`](Self::begin) does the same for the ready-made ones.
    pub async fn snapshot_of(&self, tables: &[Lookup]) -> Result<Begun> {
        Beginning::new(self, Tables::Chosen(tables), None)?.run().await
    }

    /// One whose reads use the cache, if there is one.
    pub(crate) async fn snapshot_for_transaction(&self) -> Result<Snapshot> {
        if self.cache().is_none() {
            return self.snapshot().await;
        }
        Ok(Box::pin(Beginning::new(self, Tables::RecentlyCached, None)?.run()).await?.snapshot)
    }
}

impl Snapshot {
    /// Like [`Client::snapshot_of`], within this snapshot. From then on its reads use the cache.
    pub async fn look_up(&self, tables: &[Lookup]) -> Result<Vec<Option<Table>>> {
        let beginning = Beginning::new(self.view().client, Tables::Chosen(tables), Some(self))?;
        Ok(beginning.run().await?.tables)
    }
}

impl Lease {
    /// [`acquire`](Self::acquire) and then [`Client::snapshot_of`], in one round trip. The snapshot is
    /// opened whether or not the claim's turn has come.
    pub async fn begin(&self, wait: Duration, tables: &[Lookup]) -> Result<Begun> {
        let mut beginning = Beginning::new(self.client(), Tables::Chosen(tables), None)?;
        if beginning.is_worth_sending() {
            let request = |connected: &Connected, claim| beginning.request(connected, Some(claim));
            let outcome = self.claim_with(wait, request).await;
            if let Some(begun) = beginning.conclude(outcome)? {
                return Ok(begun);
            }
        }
        let holds_lease = self.acquire(wait).await?.is_some();
        Ok(Begun { holds_lease, ..Box::pin(beginning.step_by_step()).await? })
    }
}
