//! Blocking snapshots, scans, commit streams, leases and transactions.

use std::time::Duration;

use bytes::Bytes;

use super::runner::{FlushOnDrop, Runner};
use crate::{Access, Commit, Durability, Page, Pages, Result, ScanRange, Table, TableId, Version};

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
        self.runner.0.run(self.inner.read(table, pages, access))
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
        self.runner.0.run(self.inner.write(table, page, data))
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

    /// See [`crate::Transaction::hits`].
    pub fn hits(&self) -> u64 {
        self.inner.hits()
    }

    /// See [`crate::Transaction::commit`].
    pub fn commit(self) -> Result<Version> {
        self.runner.0.run(self.inner.commit())
    }
}
