//! `Begin`: opens a snapshot, looks tables up in it and revalidates the cache, in one round trip.

use std::time::Duration;

use eeva_proto::{AcquireLeaseRequest, BeginRequest, PipelineRequest, TableQuery};

use crate::{
    Access, Client, Error, Lease, Pages, Result, Snapshot, Table, TableChanges, TableId, Version,
    cache::{TableAt, Timeline},
    connection::{Connection, RetryState, Retryable},
    transport::{Attempt, Call, Reply},
};

/// Changed pages up to this total size come with the reply, to save a round trip.
const INLINE_PAGE_BYTES: usize = 128 << 10;
/// How many cached tables a transaction revalidates as it begins. Any other table is revalidated by
/// the transaction after the first that uses the table.
const MAX_RECENT_TABLES: usize = 64;
/// The server's limits. An oversized message would end the pipeline for every call on it.
const MAX_NAME_BYTES: usize = 255;
const MAX_ENTRIES: usize = 1024;

/// A table to look up as a snapshot is opened.
#[derive(Clone, Debug)]
#[must_use]
pub struct Lookup(TableQuery);

impl Lookup {
    /// Also revalidates the pages of the table that the [cache](crate::Cache) has.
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
    /// The snapshot. Its reads use the client's [cache](crate::Cache), if there is one.
    pub snapshot: S,
    /// In the order asked for. `None` where there is no such table.
    pub tables: Vec<Option<Table>>,
    /// The [run](crate::Info::run_id) of the server that has the snapshot.
    pub run_id: u64,
    /// After [`Lease::begin`], whether the claim held the lease when the snapshot was opened.
    pub holds_lease: bool,
}

#[derive(Clone, Copy)]
enum Tables<'a> {
    Chosen(&'a [Lookup]),
    RecentlyCached,
}

/// One `Begin` call, across its attempts.
struct BeginCall<'a> {
    client: &'a Client,
    tables: Tables<'a>,
    /// The existing snapshot to use. `None` opens a new one.
    within: Option<&'a Snapshot>,
    /// The `since` of each table in the last attempt's request.
    since: Vec<Option<Version>>,
}

impl<'a> BeginCall<'a> {
    fn new(client: &'a Client, tables: Tables<'a>, within: Option<&'a Snapshot>) -> Result<Self> {
        if let Tables::Chosen(lookups) = tables {
            let pages: usize = lookups.iter().map(|lookup| lookup.0.pages.len()).sum();
            if lookups.len().max(pages) > MAX_ENTRIES {
                return Err(Error::InvalidArgument("too many tables or pages to look up".into()));
            }
            if lookups.iter().any(|lookup| lookup.0.name.len() > MAX_NAME_BYTES) {
                let limit = format!("a table name has 1 to {MAX_NAME_BYTES} bytes");
                return Err(Error::InvalidArgument(limit));
            }
        }
        Ok(Self { client, tables, within, since: Vec::new() })
    }

    fn timeline(&self, run_id: u64) -> Timeline {
        let fixed = self.within.filter(|snapshot| !snapshot.is_live()).map(Snapshot::version);
        Timeline { run_id, fixed }
    }

    fn request(&mut self, connection: &Connection, lease: Option<AcquireLeaseRequest>) -> Call {
        let cache = self.client.cache();
        let run_id = connection.info.run_id;
        if let Some(cache) = cache {
            cache.note_run(&connection.address, run_id);
        }
        let timeline = self.timeline(run_id);
        let mut tables: Vec<_> = match self.tables {
            Tables::Chosen(lookups) => lookups.iter().map(|lookup| lookup.0.clone()).collect(),
            Tables::RecentlyCached => {
                let recent = cache.map(|cache| cache.recent_tables(timeline, MAX_RECENT_TABLES));
                recent.into_iter().flatten().map(|table| Lookup::id(table).0).collect()
            }
        };
        for query in &mut tables {
            let Some(cache) = cache else {
                query.pages.clear();
                continue;
            };
            if let Some((since, own_commits)) = cache.validated(timeline, TableId(query.table)) {
                query.since = Some(since.0);
                query.own_commits = own_commits;
            }
        }
        self.since = tables.iter().map(|query| query.since.map(Version)).collect();
        Call::Begin(BeginRequest {
            tables,
            run_id,
            few_pages: (INLINE_PAGE_BYTES / self.client.page_size()) as u32,
            lease,
            snapshot: self.within.map_or(0, |snapshot| snapshot.view().snapshot),
            least_version: if self.within.is_some() { 0 } else { self.client.least_version() },
        })
    }

    async fn run(mut self) -> Result<Begun> {
        let reply = self.client.retry_state().run(&mut self).await?;
        self.accept(reply)
    }

    fn accept(&self, reply: Reply) -> Result<Begun> {
        let Reply::Begin(reply) = reply else { return Err(Error::wrong_reply()) };
        let version = Version(reply.version);
        let timeline = self.timeline(reply.run_id);
        let snapshot = self.within.cloned().unwrap_or_else(|| {
            self.client.manager.high_water.note_latest(version);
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
                let at = TableAt { timeline, table: changes.id, version };
                cache.catch_up(at, since, &changes);
                cache.add(at, &pages, Access::Get);
            }
            tables.push(changes.table);
        }
        snapshot.use_cache(timeline);
        Ok(Begun { snapshot, tables, run_id: reply.run_id, holds_lease: reply.holds_lease })
    }
}

impl Retryable for BeginCall<'_> {
    type Output = Reply;

    async fn attempt(&mut self, retry: &mut RetryState<'_>) -> Attempt<Reply> {
        let connection = retry.connection().await?;
        // Built for each attempt, since what the cache knows depends on the server's run.
        let mut request = PipelineRequest { id: 0, call: Some(self.request(&connection, None)) };
        connection.session.call(&mut request, retry.limit()).await
    }
}

impl Client {
    /// Opens a snapshot and looks up at most 1024 tables in it, in one round trip. This is for a
    /// frontend with transactions of its own; [`begin`](Self::begin) does the same for a
    /// [`Transaction`](crate::Transaction).
    pub async fn snapshot_of(&self, tables: &[Lookup]) -> Result<Begun> {
        BeginCall::new(self, Tables::Chosen(tables), None)?.run().await
    }

    /// Opens a snapshot whose reads use the cache, if there is a cache.
    pub(super) async fn snapshot_for_transaction(&self) -> Result<Snapshot> {
        if self.cache().is_none() {
            return self.snapshot().await;
        }
        Ok(Box::pin(BeginCall::new(self, Tables::RecentlyCached, None)?.run()).await?.snapshot)
    }
}

impl Snapshot {
    /// Like [`Client::snapshot_of`], within this snapshot. From then on its reads use the cache.
    pub async fn look_up(&self, tables: &[Lookup]) -> Result<Vec<Option<Table>>> {
        let call = BeginCall::new(self.view().client, Tables::Chosen(tables), Some(self))?;
        Ok(call.run().await?.tables)
    }
}

impl Lease {
    /// [`acquire`](Self::acquire) and then [`Client::snapshot_of`], in one round trip. The snapshot is
    /// opened whether or not the claim's turn has come.
    pub async fn begin(&self, wait: Duration, tables: &[Lookup]) -> Result<Begun> {
        let mut call = BeginCall::new(&self.client, Tables::Chosen(tables), None)?;
        let request = |connection: &Connection, claim| call.request(connection, Some(claim));
        let reply = self.acquire_with(wait, request).await?;
        call.accept(reply)
    }
}
