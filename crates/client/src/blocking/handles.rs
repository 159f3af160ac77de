//! Blocking snapshots, scans, watches, commit streams, leases and transactions.

use std::time::Duration;

use bytes::Bytes;
use futures::future::join_all;
use tokio_util::task::AbortOnDropHandle;

use super::runner::{FlushOnDrop, Runner};
use crate::{
    Access, Begun, Commit, Durability, Error, Lookup, Notice, Page, Pages, Result, ScanRange,
    Table, TableId, Version,
};

macro_rules! handle {
    ($(#[$attribute:meta])* $name:ident) => {
        $(#[$attribute])*
        #[derive(Debug)]
        pub struct $name {
            pub(super) inner: crate::$name,
            runner: FlushOnDrop,
        }

        impl $name {
            pub(super) fn new(inner: crate::$name, runner: &Runner) -> Self {
                Self { inner, runner: FlushOnDrop(runner.clone()) }
            }
        }
    };
}

handle! {
    /// A blocking [`crate::Snapshot`].
    #[derive(Clone)]
    Snapshot
}

impl Snapshot {
    /// The last commit that it shows.
    pub fn version(&self) -> Version {
        self.inner.version()
    }

    /// See [`crate::Snapshot::table`].
    pub fn table(&self, name: &str) -> Result<Table> {
        self.runner.0.run(self.inner.table(name))
    }

    /// See [`crate::Snapshot::tables`].
    pub fn tables(&self) -> Result<Vec<Table>> {
        self.runner.0.run(self.inner.tables())
    }

    /// See [`crate::Snapshot::read`].
    pub fn read(&self, table: TableId, pages: &[u64], access: Access) -> Result<Pages> {
        self.runner.0.run_brief(self.inner.read(table, pages, access))
    }

    /// Sends the same request, and returns without waiting for the pages.
    pub fn start_read(&self, table: TableId, pages: Vec<u64>, access: Access) -> StartedRead {
        let snapshot = self.inner.clone();
        let task = self.runner.0.start(async move { snapshot.read(table, &pages, access).await });
        StartedRead { task, runner: self.runner.clone() }
    }

    /// See [`crate::Snapshot::cached`].
    pub fn cached(&self, table: TableId, page: u64) -> Option<Page> {
        self.inner.cached(table, page)
    }

    /// See [`crate::Snapshot::look_up`].
    pub fn look_up(&self, tables: &[Lookup]) -> Result<Vec<Option<Table>>> {
        self.runner.0.run(self.inner.look_up(tables))
    }

    /// See [`crate::Snapshot::read_page`].
    pub fn read_page(&self, table: TableId, page: u64) -> Result<Page> {
        self.runner.0.run(self.inner.read_page(table, page))
    }

    /// See [`crate::Snapshot::scan`].
    pub fn scan(&self, table: TableId, range: impl Into<ScanRange>) -> Scan {
        Scan::new(self.inner.scan(table, range), &self.runner.0)
    }

    /// See [`crate::Snapshot::scan_unlike`].
    pub fn scan_unlike(
        &self,
        table: TableId,
        other: (&Snapshot, TableId),
        range: impl Into<ScanRange>,
    ) -> Scan {
        Scan::new(self.inner.scan_unlike(table, (&other.0.inner, other.1), range), &self.runner.0)
    }

    /// See [`crate::Snapshot::fork`].
    pub fn fork(&self, forks: &[(TableId, &str)]) -> Result<Vec<Table>> {
        self.runner.0.run(self.inner.fork(forks))
    }
}

impl Begun {
    pub(super) fn blocking(self, runner: &Runner) -> Begun<Snapshot> {
        let Self { snapshot, tables, run_id, holds_lease } = self;
        Begun { snapshot: Snapshot::new(snapshot, runner), tables, run_id, holds_lease }
    }
}

/// A read that the server works on while the caller does something else. Dropping it gives it up.
#[derive(Debug)]
#[must_use = "the pages come from `wait`"]
pub struct StartedRead {
    task: AbortOnDropHandle<Result<Pages>>,
    runner: FlushOnDrop,
}

impl StartedRead {
    /// The pages. The client's timeout has been running since the read was started.
    pub fn wait(self) -> Result<Pages> {
        self.runner.0.run(self.task).map_err(|error| Error::Internal(error.to_string()))?
    }
}

handle! {
    /// A blocking [`crate::Watch`]. It never ends, and after an error it goes on where it was.
    #[must_use = "a watch starts with the first call of `next`"]
    Watch
}

impl Iterator for Watch {
    type Item = Result<Notice>;

    fn next(&mut self) -> Option<Self::Item> {
        Some(self.runner.0.run(self.inner.next()))
    }
}

handle! {
    /// A blocking [`crate::Scan`]. After an error, going on tries again from the same page.
    #[must_use = "a scan starts with the first call of `next`"]
    Scan
}

impl Iterator for Scan {
    type Item = Result<Pages>;

    fn next(&mut self) -> Option<Self::Item> {
        self.runner.0.run(self.inner.next()).transpose()
    }
}

handle! {
    /// A blocking [`crate::CommitStream`].
    #[must_use = "nothing is written until `finish`"]
    CommitStream
}

impl CommitStream {
    /// See [`crate::CommitStream::write`].
    pub fn write(&mut self, table: TableId, page: u64, data: impl Into<Bytes>) -> Result<()> {
        self.runner.0.run(self.inner.write(table, page, data.into()))
    }

    /// See [`crate::CommitStream::finish`].
    pub fn finish(self, rest: Commit) -> Result<Version> {
        self.runner.0.run(self.inner.finish(rest))
    }
}

handle! {
    /// A blocking [`crate::Lease`].
    #[must_use = "nothing is claimed until `acquire`"]
    Lease
}

impl Lease {
    /// See [`crate::Lease::acquire`].
    pub fn acquire(&self, wait: Duration) -> Result<Option<Table>> {
        self.runner.0.run(self.inner.acquire(wait))
    }

    /// Renews these claims, in one round trip for each client that they were made by. A failure is left for
    /// each claim's next call to find.
    pub fn renew_all(mut leases: Vec<&Self>) {
        while let Some(runner) = leases.first().map(|lease| lease.runner.0.clone()) {
            let own = leases.extract_if(.., |lease| lease.runner.0.is(&runner));
            runner.run(join_all(own.map(|lease| lease.inner.acquire(Duration::ZERO))));
        }
    }

    /// See [`crate::Lease::begin`].
    pub fn begin(&self, wait: Duration, tables: &[Lookup]) -> Result<Begun<Snapshot>> {
        Ok(self.runner.0.run(self.inner.begin(wait, tables))?.blocking(&self.runner.0))
    }

    /// See [`crate::Lease::release`].
    pub fn release(self) {
        self.runner.0.run(self.inner.release());
    }
}

handle! {
    /// A blocking [`crate::Transaction`].
    #[must_use = "nothing is written until `commit`"]
    Transaction
}

impl Transaction {
    /// The last commit that its reads show.
    pub fn version(&self) -> Version {
        self.inner.version()
    }

    /// See [`crate::Transaction::read`].
    pub fn read(&mut self, table: TableId, page: u64, access: Access) -> Result<Bytes> {
        self.runner.0.run(self.inner.read(table, page, access))
    }

    /// See [`crate::Transaction::read_many`].
    pub fn read_many(&mut self, pages: &[(TableId, u64)], access: Access) -> Result<Vec<Bytes>> {
        self.runner.0.run(self.inner.read_many(pages, access))
    }

    /// See [`crate::Transaction::read_cached`].
    pub fn read_cached(&mut self, table: TableId, page: u64) -> Option<Bytes> {
        self.inner.read_cached(table, page)
    }

    /// See [`crate::Transaction::page_count`].
    pub fn page_count(&mut self, table: &Table) -> Result<u64> {
        self.runner.0.run(self.inner.page_count(table))
    }

    /// See [`crate::Transaction::write`].
    pub fn write(&mut self, table: TableId, page: u64, data: impl Into<Bytes>) {
        self.inner.write(table, page, data);
    }

    /// See [`crate::Transaction::resize`].
    pub fn resize(&mut self, table: TableId, page_count: u64) {
        self.inner.resize(table, page_count);
    }

    /// See [`crate::Transaction::set_durability`].
    pub fn set_durability(&mut self, durability: Durability) {
        self.inner.set_durability(durability);
    }

    /// See [`crate::Transaction::pages_fetched`].
    pub fn pages_fetched(&self) -> u64 {
        self.inner.pages_fetched()
    }

    /// See [`crate::Transaction::pages_cached`].
    pub fn pages_cached(&self) -> u64 {
        self.inner.pages_cached()
    }

    /// See [`crate::Transaction::hits`].
    pub fn hits(&self) -> u64 {
        self.inner.hits()
    }

    /// See [`crate::Transaction::commit`].
    pub fn commit(self) -> Result<Version> {
        self.runner.0.run(self.inner.commit())
    }
}
