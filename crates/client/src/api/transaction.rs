//! Serializable transactions, by optimistic concurrency control.

use bytes::Bytes;
use foldhash::HashMap;
use futures::future::join_all;

use crate::{
    Access, Client, Commit, Durability, Error, Page, Result, Snapshot, Table, TableId, Version,
    connection::Backoff,
};

type PageKey = (TableId, u64);

/// A serializable transaction. Dropping it rolls it back.
///
/// A transaction reads from one snapshot, fetches each page at most once, and buffers its writes
/// until [`commit`](Self::commit). The commit succeeds only if every page and table size that was
/// read is unchanged, so the transaction behaves as if it had run alone at that moment.
#[must_use = "nothing is written until `commit`"]
pub struct Transaction {
    snapshot: Snapshot,
    fetched: HashMap<PageKey, (Version, Bytes)>,
    written: HashMap<PageKey, Bytes>,
    lengths: HashMap<TableId, TableLength>,
    durability: Durability,
    hits: u64,
    cached: u64,
    /// Whether a read found the snapshot expired, whatever the caller did with the error.
    expired: bool,
}

/// What a transaction has read of a table's length, and how it has changed the length.
#[derive(Clone, Copy, Default)]
struct TableLength {
    /// The length in the snapshot, if the transaction has read it.
    in_snapshot: Option<u64>,
    /// The shortest length set by a resize. Pages from there on do not come from the snapshot.
    shortest: Option<u64>,
    /// The last resize, or the end of the furthest write since.
    end: u64,
}

impl TableLength {
    fn page_count(self) -> Option<u64> {
        match self.shortest {
            Some(_) => Some(self.end),
            None => self.in_snapshot.map(|in_snapshot| in_snapshot.max(self.end)),
        }
    }

    /// Whether the page may exist in the snapshot, and has not been truncated away.
    fn inherits(self, page: u64) -> bool {
        self.in_snapshot.is_none_or(|length| page < length)
            && self.shortest.is_none_or(|length| page < length)
    }
}

impl Client {
    /// Starts a transaction.
    pub async fn begin(&self) -> Result<Transaction> {
        Ok(Transaction {
            snapshot: self.snapshot_for_transaction().await?,
            fetched: HashMap::default(),
            written: HashMap::default(),
            lengths: HashMap::default(),
            durability: Durability::default(),
            hits: 0,
            cached: 0,
            expired: false,
        })
    }

    /// Runs `body` in a transaction and commits. After a conflict or an expired snapshot, backs off
    /// and retries, up to [`max_attempts`](crate::Options::max_attempts) times in all, so `body`
    /// should have no other effects. Any other error from `body` rolls back and is returned.
    ///
    /// Within a spawned task, write `async move |transaction|` and let the closure own what it
    /// uses. The compiler can't prove that an async closure which borrows is `Send`.
    pub async fn transact<T, E: From<Error>>(
        &self,
        mut body: impl AsyncFnMut(&mut Transaction) -> Result<T, E>,
    ) -> Result<T, E> {
        let mut attempts = TransactionRetry::new(self);
        loop {
            let mut transaction = attempts.client.begin().await?;
            let outcome = body(&mut transaction).await;
            if let Some(result) = attempts.finish_attempt(transaction, outcome).await {
                return result;
            }
        }
    }
}

impl Transaction {
    /// The last commit that the transaction's reads show.
    pub fn version(&self) -> Version {
        self.snapshot.version()
    }

    /// Reads one page, as this transaction has left it.
    pub async fn read(&mut self, table: TableId, page: u64, access: Access) -> Result<Bytes> {
        self.fetch(&[(table, page)], access).await?;
        self.local_page((table, page))
    }

    /// Reads pages of any tables in one round trip.
    pub async fn read_many(
        &mut self,
        pages: &[(TableId, u64)],
        access: Access,
    ) -> Result<Vec<Bytes>> {
        self.fetch(pages, access).await?;
        pages.iter().map(|&id| self.local_page(id)).collect()
    }

    /// Reads one page without a round trip, if this transaction or the client's
    /// [cache](crate::Cache) has the page. The commit depends on this read as on any other.
    pub fn read_cached(&mut self, table: TableId, page: u64) -> Option<Bytes> {
        if self.needs_fetch((table, page)) {
            let found = self.snapshot.cached(table, page)?;
            self.fetched.insert((table, page), (found.version, found.data));
            self.cached += 1;
        }
        self.local_page((table, page)).ok()
    }

    /// The table's length, as this transaction has left it. The commit then depends on the length.
    pub async fn page_count(&mut self, table: &Table) -> Result<u64> {
        if self.length(table.id).page_count().is_none() {
            // Only a look-up by name is a pipeline call, but another table may have the name.
            match self.snapshot.table(&table.name).await {
                Ok(found) if found.id == table.id => self.note_length(&found),
                Ok(_) | Err(Error::NotFound(_)) => self.look_up_length(table.id).await?,
                Err(error) => return Err(self.note_error(error)),
            }
        }
        Ok(self.length(table.id).page_count().unwrap_or_default())
    }

    /// Replaces a page with exactly one page of data. Writing past the end grows the table.
    pub fn write(&mut self, table: TableId, page: u64, data: impl Into<Bytes>) {
        let length = self.lengths.entry(table).or_default();
        length.end = length.end.max(page.saturating_add(1));
        self.written.insert((table, page), data.into());
    }

    /// Sets a table's length. Truncated pages count as never written.
    pub fn resize(&mut self, table: TableId, page_count: u64) {
        let length = self.lengths.entry(table).or_default();
        if page_count < length.end {
            self.written.retain(|&(owner, page), _| owner != table || page < page_count);
        }
        length.shortest = Some(length.shortest.unwrap_or(page_count).min(page_count));
        length.end = page_count;
    }

    /// Chooses when the commit is acknowledged. It is synced by default.
    pub fn set_durability(&mut self, durability: Durability) {
        self.durability = durability;
    }

    /// How many pages the transaction has fetched from the server.
    pub fn pages_fetched(&self) -> u64 {
        self.fetched.len() as u64 - self.cached
    }

    /// How many pages the transaction has taken from the client's [cache](crate::Cache).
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
        if self.written.is_empty() && self.lengths.values().all(|length| length.shortest.is_none())
        {
            return Ok(self.version());
        }
        let client = self.snapshot.view().client.clone();
        // `into_commit` closes the snapshot, so the server needn't keep the pages being replaced.
        client.commit(self.into_commit()).await
    }

    fn into_commit(self) -> Commit {
        let mut commit = Commit::new();
        commit.durability(self.durability);
        for ((table, page), (version, _)) in self.fetched {
            commit.if_page_version(table, page, version);
        }
        for (table, length) in self.lengths {
            if let Some(in_snapshot) = length.in_snapshot {
                commit.if_page_count(table, in_snapshot);
            }
            if let Some(shortest) = length.shortest {
                commit.resize(table, shortest).resize(table, length.end);
            }
        }
        let mut written: Vec<_> = self.written.into_iter().collect();
        written.sort_unstable_by_key(|&(id, _)| id);
        for ((table, page), data) in written {
            commit.write(table, page, data);
        }
        commit
    }

    fn length(&self, table: TableId) -> TableLength {
        self.lengths.get(&table).copied().unwrap_or_default()
    }

    /// The page as this transaction has left it. Call `fetch` first.
    fn local_page(&self, id @ (table, page): PageKey) -> Result<Bytes> {
        let length = self.length(table);
        let inherited = || if length.inherits(page) { self.fetched.get(&id) } else { None };
        match self.written.get(&id).or_else(|| inherited().map(|(_, data)| data)) {
            Some(data) => Ok(data.clone()),
            None if page < length.end => {
                Ok(vec![0; self.snapshot.view().client.page_size()].into())
            }
            None => Err(Error::OutOfRange(format!("page {page} is past the end of table {table}"))),
        }
    }

    async fn fetch(&mut self, pages: &[PageKey], access: Access) -> Result<()> {
        loop {
            let batches = self.missing(pages);
            if batches.is_empty() {
                return Ok(());
            }
            let reads = batches.iter().map(|(id, pages)| self.snapshot.read(*id, pages, access));
            let replies = join_all(reads).await;
            for ((table, _), reply) in batches.into_iter().zip(replies) {
                match reply {
                    Ok(reply) => {
                        self.hits += reply.hits;
                        self.cached += reply.cached;
                        let entry = |page: Page| ((table, page.number), (page.version, page.data));
                        self.fetched.extend(reply.pages.into_iter().map(entry));
                    }
                    // A page's absence is a read too, which the commit must check.
                    Err(Error::OutOfRange(_)) if self.length(table).in_snapshot.is_none() => {
                        Box::pin(self.look_up_length(table)).await?;
                    }
                    Err(error) => return Err(self.note_error(error)),
                }
            }
        }
    }

    fn needs_fetch(&self, id @ (table, page): PageKey) -> bool {
        let is_known = self.written.contains_key(&id) || self.fetched.contains_key(&id);
        !is_known && self.length(table).inherits(page)
    }

    /// The pages that must come from the snapshot, by table.
    fn missing(&self, pages: &[PageKey]) -> Vec<(TableId, Vec<u64>)> {
        let mut missing: Vec<_> =
            pages.iter().copied().filter(|&id| self.needs_fetch(id)).collect();
        missing.sort_unstable();
        missing.dedup();
        let tables = missing.chunk_by(|a, b| a.0 == b.0);
        tables.map(|ids| (ids[0].0, ids.iter().map(|id| id.1).collect())).collect()
    }

    async fn look_up_length(&mut self, table: TableId) -> Result<()> {
        let found = self.snapshot.view().table_by_id(table).await;
        let found = found.map_err(|error| self.note_error(error))?;
        self.note_length(&found);
        Ok(())
    }

    fn note_length(&mut self, table: &Table) {
        self.lengths.entry(table.id).or_default().in_snapshot = Some(table.page_count);
    }

    fn note_error(&mut self, error: Error) -> Error {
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

/// Retries whole transactions, for both the async and the blocking `transact`.
pub(crate) struct TransactionRetry {
    /// The client on which the next attempt begins.
    pub client: Client,
    attempts_left: u32,
    backoff: Backoff,
}

impl TransactionRetry {
    pub fn new(client: &Client) -> Self {
        let attempts_left = client.manager.options.max_attempts;
        Self { client: client.clone(), attempts_left, backoff: Backoff::default() }
    }

    /// Commits or rolls back. Returns the final result, or backs off and returns `None`.
    pub async fn finish_attempt<T, E: From<Error>>(
        &mut self,
        transaction: Transaction,
        outcome: Result<T, E>,
    ) -> Option<Result<T, E>> {
        self.attempts_left = self.attempts_left.saturating_sub(1);
        match outcome {
            Err(_) if transaction.expired && self.attempts_left > 0 => drop(transaction),
            Err(error) => return Some(Err(error)),
            Ok(value) => match transaction.commit().await {
                Ok(_) => return Some(Ok(value)),
                Err(error) if error.is_retryable() && self.attempts_left > 0 => {}
                Err(error) => return Some(Err(error.into())),
            },
        }
        // Retry on the writer, since a replica may not have the conflicting commit yet.
        self.client = self.client.at_least(Version(self.client.least_version())).on_writer();
        self.backoff.pause().await;
        None
    }
}
