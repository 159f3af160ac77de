//! Serializable transactions, by optimistic concurrency control.

use bytes::Bytes;
use foldhash::HashMap;
use futures::future::join_all;

use crate::{
    Access, Client, Commit, Durability, Error, Result, Snapshot, Table, TableId, Version,
    backoff::Backoff,
};

type PageId = (TableId, u64);

/// A serializable transaction. Dropping it rolls it back.
///
/// It reads from one snapshot, fetches each page at most once, and keeps its writes until
/// [`commit`](Self::commit). That succeeds only if every page and table size that it saw is
/// unchanged, so the transaction behaves as if it had run alone at that moment.
#[must_use = "nothing is written until `commit`"]
pub struct Transaction {
    snapshot: Snapshot,
    fetched: HashMap<PageId, (Version, Bytes)>,
    written: HashMap<PageId, Bytes>,
    extents: HashMap<TableId, Extent>,
    durability: Durability,
    hits: u64,
    cached: u64,
    /// A read found the snapshot gone, whatever the caller made of that error.
    expired: bool,
}

/// What a transaction knows of a table's length, and has done to it.
#[derive(Clone, Copy, Default)]
struct Extent {
    /// The length in the snapshot, if it was looked at.
    seen: Option<u64>,
    /// The shortest that a resize made it. Pages from there on no longer come from the snapshot.
    cut: Option<u64>,
    /// The last resize, or the end of the furthest write since.
    end: u64,
}

impl Extent {
    fn page_count(self) -> Option<u64> {
        match self.cut {
            Some(_) => Some(self.end),
            None => self.seen.map(|seen| seen.max(self.end)),
        }
    }

    /// Whether the page may exist in the snapshot and still count.
    fn inherits(self, page: u64) -> bool {
        self.seen.is_none_or(|seen| page < seen) && self.cut.is_none_or(|cut| page < cut)
    }
}

impl Client {
    /// Starts a transaction.
    pub async fn begin(&self) -> Result<Transaction> {
        Ok(Transaction {
            snapshot: self.snapshot_for_transaction().await?,
            fetched: HashMap::default(),
            written: HashMap::default(),
            extents: HashMap::default(),
            durability: Durability::default(),
            hits: 0,
            cached: 0,
            expired: false,
        })
    }

    /// Runs `body` in a transaction and commits it. After a conflict or an expired snapshot it
    /// pauses and starts again, up to [`max_attempts`](crate::Options::max_attempts) times, so
    /// `body` should have no other effects. Any other error from `body` rolls back and is returned.
    ///
    /// Within a spawned task, write `async move |transaction|` and let the closure own what it
    /// uses. The compiler can't prove that an async closure which borrows is `Send`.
    pub async fn transact<T, E: From<Error>>(
        &self,
        mut body: impl AsyncFnMut(&mut Transaction) -> Result<T, E>,
    ) -> Result<T, E> {
        let mut attempts = Attempts::new(self);
        loop {
            let mut transaction = attempts.client.begin().await?;
            let outcome = body(&mut transaction).await;
            if let Some(result) = attempts.conclude(transaction, outcome).await {
                return result;
            }
        }
    }
}

impl Transaction {
    /// The last commit that its reads show.
    pub fn version(&self) -> Version {
        self.snapshot.version()
    }

    /// Reads one page, as this transaction has left it.
    pub async fn read(&mut self, table: TableId, page: u64, access: Access) -> Result<Bytes> {
        self.fetch(&[(table, page)], access).await?;
        self.local((table, page))
    }

    /// Reads pages of any tables in one round trip.
    pub async fn read_many(
        &mut self,
        pages: &[(TableId, u64)],
        access: Access,
    ) -> Result<Vec<Bytes>> {
        self.fetch(pages, access).await?;
        pages.iter().map(|&id| self.local(id)).collect()
    }

    /// Reads one page if that takes no round trip, because this transaction or the client's
    /// [cache](crate::Cache) has it. The commit depends on it as on any other read.
    pub fn read_cached(&mut self, table: TableId, page: u64) -> Option<Bytes> {
        if self.lacks((table, page)) {
            let found = self.snapshot.cached(table, page)?;
            self.fetched.insert((table, page), (found.version, found.data));
            self.cached += 1;
        }
        self.local((table, page)).ok()
    }

    /// The table's length, as this transaction has left it. Asking makes the commit depend on it.
    pub async fn page_count(&mut self, table: &Table) -> Result<u64> {
        if self.extent(table.id).page_count().is_none() {
            // Only a look-up by name is a pipeline call, but the name may have changed hands.
            match self.snapshot.table(&table.name).await {
                Ok(found) if found.id == table.id => self.saw(&found),
                Ok(_) | Err(Error::NotFound(_)) => self.look_up_size(table.id).await?,
                Err(error) => return Err(self.noting(error)),
            }
        }
        Ok(self.extent(table.id).page_count().unwrap_or_default())
    }

    /// Replaces a page with exactly one page of data. Writing past the end grows the table.
    pub fn write(&mut self, table: TableId, page: u64, data: impl Into<Bytes>) {
        let extent = self.extents.entry(table).or_default();
        extent.end = extent.end.max(page.saturating_add(1));
        self.written.insert((table, page), data.into());
    }

    /// Sets a table's length. Pages cut off count as never written.
    pub fn resize(&mut self, table: TableId, page_count: u64) {
        let extent = self.extents.entry(table).or_default();
        if page_count < extent.end {
            self.written.retain(|&(owner, page), _| owner != table || page < page_count);
        }
        extent.cut = Some(extent.cut.map_or(page_count, |cut| cut.min(page_count)));
        extent.end = page_count;
    }

    /// Chooses when the commit is acknowledged. It is synced by default.
    pub fn set_durability(&mut self, durability: Durability) {
        self.durability = durability;
    }

    /// How many pages it has fetched from the server.
    pub fn pages_fetched(&self) -> u64 {
        self.fetched.len() as u64 - self.cached
    }

    /// How many it has taken from the client's [cache](crate::Cache) instead.
    pub fn pages_cached(&self) -> u64 {
        self.cached
    }

    /// How many of the pages fetched the server's buffer pool already held.
    pub fn hits(&self) -> u64 {
        self.hits
    }

    /// Applies the changes and returns their version, or fails with [`Error::Conflict`].
    /// A transaction that changed nothing sends nothing, and returns its snapshot's version.
    pub async fn commit(self) -> Result<Version> {
        if self.written.is_empty() && self.extents.values().all(|extent| extent.cut.is_none()) {
            return Ok(self.version());
        }
        let client = self.snapshot.view().client.clone();
        // This closes the snapshot first, so the server needn't keep the pages being replaced.
        client.commit(self.into_commit()).await
    }

    fn into_commit(self) -> Commit {
        let mut commit = Commit::new();
        commit.durability(self.durability);
        for ((table, page), (version, _)) in self.fetched {
            commit.if_page_version(table, page, version);
        }
        for (table, extent) in self.extents {
            if let Some(seen) = extent.seen {
                commit.if_page_count(table, seen);
            }
            if let Some(cut) = extent.cut {
                commit.resize(table, cut).resize(table, extent.end);
            }
        }
        let mut written: Vec<_> = self.written.into_iter().collect();
        written.sort_unstable_by_key(|&(id, _)| id);
        for ((table, page), data) in written {
            commit.write(table, page, data);
        }
        commit
    }

    fn extent(&self, table: TableId) -> Extent {
        self.extents.get(&table).copied().unwrap_or_default()
    }

    /// A page that has been fetched if it had to be.
    fn local(&self, id @ (table, page): PageId) -> Result<Bytes> {
        let extent = self.extent(table);
        let inherited = || self.fetched.get(&id).filter(|_| extent.inherits(page));
        match self.written.get(&id).or_else(|| inherited().map(|(_, data)| data)) {
            Some(data) => Ok(data.clone()),
            None if page < extent.end => {
                Ok(vec![0; self.snapshot.view().client.page_size()].into())
            }
            None => Err(Error::OutOfRange(format!("page {page} is past the end of table {table}"))),
        }
    }

    async fn fetch(&mut self, pages: &[PageId], access: Access) -> Result<()> {
        loop {
            let batches = self.missing(pages);
            if batches.is_empty() {
                return Ok(());
            }
            let reads: Vec<_> = batches
                .iter()
                .map(|(table, pages)| self.snapshot.read(*table, pages, access))
                .collect();
            let replies = join_all(reads).await;
            for ((table, _), reply) in batches.into_iter().zip(replies) {
                match reply {
                    Ok(reply) => {
                        self.hits += reply.hits;
                        self.cached += reply.cached;
                        let pages = reply.pages.into_iter();
                        self.fetched.extend(
                            pages.map(|page| ((table, page.number), (page.version, page.data))),
                        );
                    }
                    // That a page isn't there is an observation too, which the commit must check.
                    Err(Error::OutOfRange(_)) if self.extent(table).seen.is_none() => {
                        Box::pin(self.look_up_size(table)).await?;
                    }
                    Err(error) => return Err(self.noting(error)),
                }
            }
        }
    }

    fn lacks(&self, id @ (table, page): PageId) -> bool {
        let is_known = self.written.contains_key(&id) || self.fetched.contains_key(&id);
        !is_known && self.extent(table).inherits(page)
    }

    /// The pages that must come from the snapshot, by table.
    fn missing(&self, pages: &[PageId]) -> Vec<(TableId, Vec<u64>)> {
        let mut missing: Vec<_> = pages.iter().copied().filter(|&id| self.lacks(id)).collect();
        missing.sort_unstable();
        missing.dedup();
        let tables = missing.chunk_by(|a, b| a.0 == b.0);
        tables.map(|ids| (ids[0].0, ids.iter().map(|id| id.1).collect())).collect()
    }

    async fn look_up_size(&mut self, table: TableId) -> Result<()> {
        let found = self.snapshot.view().table_by_id(table).await;
        let found = found.map_err(|error| self.noting(error))?;
        self.saw(&found);
        Ok(())
    }

    fn saw(&mut self, table: &Table) {
        self.extents.entry(table.id).or_default().seen = Some(table.page_count);
    }

    fn noting(&mut self, error: Error) -> Error {
        self.expired |= error.is_retryable();
        error
    }
}

impl std::fmt::Debug for Transaction {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Transaction")
            .field("version", &self.version())
            .field("fetched", &self.fetched.len())
            .field("written", &self.written.len())
            .finish_non_exhaustive()
    }
}

/// The retry rule that the async and the blocking `transact` share.
pub(crate) struct Attempts {
    /// Where the next one begins.
    pub client: Client,
    left: u32,
    backoff: Backoff,
}

impl Attempts {
    pub fn new(client: &Client) -> Self {
        Self {
            client: client.clone(),
            left: client.link.options.max_attempts,
            backoff: Backoff::default(),
        }
    }

    /// Ends one attempt. Returns the final result, or `None` once it is time for another.
    pub async fn conclude<T, E: From<Error>>(
        &mut self,
        transaction: Transaction,
        outcome: Result<T, E>,
    ) -> Option<Result<T, E>> {
        self.left = self.left.saturating_sub(1);
        match outcome {
            Err(_) if transaction.expired && self.left > 0 => drop(transaction),
            Err(error) => return Some(Err(error)),
            Ok(value) => match transaction.commit().await {
                Ok(_) => return Some(Ok(value)),
                Err(error) if error.is_retryable() && self.left > 0 => {}
                Err(error) => return Some(Err(error.into())),
            },
        }
        // A replica may not have the commit that won yet.
        self.client = self.client.at_least(Version(self.client.least_version())).on_writer();
        self.backoff.pause().await;
        None
    }
}
