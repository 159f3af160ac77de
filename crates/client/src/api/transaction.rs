//! Serializable transactions, by optimistic concurrency control.

use std::ops::RangeBounds;

use bytes::Bytes;
use foldhash::HashMap;
use futures::future::join_all;

use super::page_ranges::{PageRanges, page_range};
use crate::{
    Access, Client, Commit, Durability, Error, Page, Pages, Result, Snapshot, Table, TableId,
    Version,
};

type PageKey = (TableId, u64);

/// A serializable transaction. Dropping it rolls it back.
///
/// A transaction reads from one snapshot, fetches each page at most once, and buffers its writes
/// until [`commit`](Self::commit). The commit succeeds only if every page and table size that was
/// read is unchanged, so the transaction behaves as if it had run alone at that moment. It also
/// fails if a table that it uses was [replaced](Client::fork_replacing) after it began.
#[must_use = "nothing is written until `commit`"]
pub struct Transaction {
    snapshot: Snapshot,
    fetched: HashMap<PageKey, (Version, Bytes)>,
    /// Pages of the snapshot that the commit does not depend on.
    peeked: HashMap<PageKey, (Version, Bytes)>,
    written: HashMap<PageKey, Bytes>,
    lengths: HashMap<TableId, TableLength>,
    /// A page in `written` was written after any discard of it.
    discarded: HashMap<TableId, PageRanges>,
    durability: Durability,
    hits: u64,
    cached: u64,
    /// Whether a read found the snapshot expired, whatever the caller did with the error.
    pub(super) expired: bool,
    /// Whether `transact` has run this transaction before.
    pub(super) is_retry: bool,
    /// The partition of the last page that was allocated or freed.
    pub(super) partition: Option<u16>,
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
    /// The length in bytes, if that was set and `end` has not changed since.
    bytes: Option<u64>,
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
            peeked: HashMap::default(),
            written: HashMap::default(),
            lengths: HashMap::default(),
            discarded: HashMap::default(),
            durability: Durability::default(),
            hits: 0,
            cached: 0,
            expired: false,
            is_retry: false,
            partition: None,
        })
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
        if page >= length.end {
            length.end = page.saturating_add(1);
            length.bytes = None;
        }
        self.written.insert((table, page), data.into());
    }

    /// Sets a table's page count, as [`Commit::resize`] does.
    pub fn resize(&mut self, table: TableId, page_count: u64) {
        let length = self.lengths.entry(table).or_default();
        if page_count < length.end {
            self.written.retain(|&(owner, page), _| owner != table || page < page_count);
        }
        length.shortest = Some(length.shortest.unwrap_or(page_count).min(page_count));
        length.end = page_count;
        length.bytes = None;
    }

    /// Sets a table's length in bytes, as [`Commit::set_length`] does.
    pub fn set_length(&mut self, table: TableId, bytes: u64) {
        self.resize(table, bytes.div_ceil(self.snapshot.page_size() as u64));
        self.lengths.entry(table).or_default().bytes = Some(bytes);
    }

    /// Makes a range of pages unwritten, as [`Commit::discard`] does. That includes pages that this
    /// transaction has written so far.
    pub fn discard(&mut self, table: TableId, pages: impl RangeBounds<u64>) {
        let pages = page_range(pages);
        if pages.is_empty() {
            return;
        }
        if pages.end - pages.start < self.written.len() as u64 {
            for page in pages.clone() {
                self.written.remove(&(table, page));
            }
        } else {
            self.written.retain(|(owner, page), _| *owner != table || !pages.contains(page));
        }
        self.discarded.entry(table).or_default().insert(pages);
    }

    /// Chooses when the commit is acknowledged. It is synced by default.
    pub fn set_durability(&mut self, durability: Durability) {
        self.durability = durability;
    }

    /// How many pages the transaction has fetched from the server.
    pub fn pages_fetched(&self) -> u64 {
        (self.fetched.len() + self.peeked.len()) as u64 - self.cached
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
        let has_resized = self.lengths.values().any(|length| length.shortest.is_some());
        if self.written.is_empty() && self.discarded.is_empty() && !has_resized {
            return Ok(self.version());
        }
        let client = self.client().clone();
        // `into_commit` closes the snapshot, so the server needn't keep the pages being replaced.
        client.commit(self.into_commit()).await
    }

    fn into_commit(self) -> Commit {
        let mut commit = Commit::new();
        commit.durability(self.durability).began_at(self.version());
        for (&(table, page), &(version, _)) in &self.fetched {
            commit.if_page_version(table, page, version);
        }
        for (&table, length) in &self.lengths {
            if let Some(in_snapshot) = length.in_snapshot {
                commit.if_page_count(table, in_snapshot);
            }
            let Some(shortest) = length.shortest else {
                self.keep_growth(table, &mut commit);
                continue;
            };
            commit.resize(table, shortest);
            match length.bytes {
                Some(bytes) => commit.set_length(table, bytes),
                None => commit.resize(table, length.end),
            };
        }
        for (&table, ranges) in &self.discarded {
            for pages in ranges.iter() {
                commit.discard(table, pages);
            }
        }
        let mut written: Vec<_> = self.written.into_iter().collect();
        written.sort_unstable_by_key(|&(id, _)| id);
        for ((table, page), data) in written {
            commit.write(table, page, data);
        }
        commit
    }

    /// A write that grew the table must still do so if its page was then discarded.
    fn keep_growth(&self, table: TableId, commit: &mut Commit) {
        let length = self.length(table);
        let Some(last) = length.end.checked_sub(1) else { return };
        // The commit's condition on a written page proves that the table reaches that far.
        let exists = self.fetched.get(&(table, last)).is_some_and(|(version, _)| version.0 != 0);
        if exists || self.written.contains_key(&(table, last)) {
            return;
        }
        match length.in_snapshot {
            Some(in_snapshot) if last < in_snapshot => {}
            Some(_) => _ = commit.resize(table, length.end),
            // A resize could truncate a table whose length is unknown.
            None => _ = commit.write(table, last, self.zeros()),
        }
    }

    pub(super) fn client(&self) -> &Client {
        self.snapshot.view().client
    }

    /// The pages as this transaction has left them, with zeros for those past the end. The commit
    /// depends neither on the pages nor on the table's length.
    pub(super) async fn peek(&mut self, table: TableId, pages: &[u64]) -> Result<Vec<Bytes>> {
        let is_missing = |&page: &u64| {
            self.needs_fetch((table, page)) && !self.peeked.contains_key(&(table, page))
        };
        let missing = Vec::from_iter(pages.iter().copied().filter(is_missing));
        if !missing.is_empty() {
            let found = self.read_existing(table, &missing).await;
            let found = found.map_err(|error| self.note_error(error))?;
            self.hits += found.hits;
            self.cached += found.cached;
            let unwritten = (Version(0), self.zeros());
            self.peeked.extend(missing.iter().map(|&page| ((table, page), unwritten.clone())));
            let entry = |page: Page| ((table, page.number), (page.version, page.data));
            self.peeked.extend(found.pages.into_iter().map(entry));
        }
        let local = |&page: &u64| {
            let id = (table, page);
            match self.peeked.get(&id) {
                Some((_, data)) if self.needs_fetch(id) && !self.is_discarded(id) => data.clone(),
                _ => self.local_page(id).unwrap_or_else(|_| self.zeros()),
            }
        };
        Ok(pages.iter().map(local).collect())
    }

    /// Makes the commit depend on a page from [`peek`](Self::peek), even one past the end.
    pub(super) fn depend_on_peeked(&mut self, table: TableId, page: u64) {
        if let Some(peeked) = self.peeked.remove(&(table, page)) {
            self.fetched.insert((table, page), peeked);
        }
    }

    /// Those of the pages that the snapshot's table reaches.
    async fn read_existing(&self, table: TableId, pages: &[u64]) -> Result<Pages> {
        match self.snapshot.read(table, pages, Access::Get).await {
            Err(Error::OutOfRange(_)) if pages.len() == 1 => Ok(Pages::default()),
            Err(Error::OutOfRange(_)) => {
                let page_count = self.snapshot.view().table_by_id(table).await?.page_count;
                let pages = Vec::from_iter(pages.iter().copied().filter(|&page| page < page_count));
                self.snapshot.read(table, &pages, Access::Get).await
            }
            read => read,
        }
    }

    fn length(&self, table: TableId) -> TableLength {
        self.lengths.get(&table).copied().unwrap_or_default()
    }

    fn zeros(&self) -> Bytes {
        vec![0; self.snapshot.page_size()].into()
    }

    fn is_discarded(&self, (table, page): PageKey) -> bool {
        self.discarded.get(&table).is_some_and(|ranges| ranges.contains(page))
    }

    /// Whether the table is known to reach this page, without a read of the page.
    fn is_in_table(&self, (table, page): PageKey) -> bool {
        let length = self.length(table);
        page < length.page_count().unwrap_or(length.end)
    }

    /// The page as this transaction has left it. Call `fetch` first.
    fn local_page(&self, id @ (table, page): PageKey) -> Result<Bytes> {
        if let Some(data) = self.written.get(&id) {
            return Ok(data.clone());
        }
        let inherited =
            if self.length(table).inherits(page) { self.fetched.get(&id) } else { None };
        match inherited {
            Some((_, data)) if !self.is_discarded(id) => Ok(data.clone()),
            None if !self.is_in_table(id) => {
                Err(Error::OutOfRange(format!("page {page} is past the end of table {table}")))
            }
            _ => Ok(self.zeros()),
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
        // A discarded page is fetched only to learn whether the table reaches it.
        let is_zeros = self.is_discarded(id) && self.is_in_table(id);
        !is_known && !is_zeros && self.length(table).inherits(page)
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
