//! Blocking snapshots, scans, watches, commit streams, leases and transactions.

use std::{
    ops::{Range, RangeBounds},
    time::{Duration, SystemTime},
};

use bytes::Bytes;
use futures::future::join_all;
use tokio_util::task::AbortOnDropHandle;

use super::runner::{FlushOnDrop, Runner};
use crate::{
    Access, Begun, Commit, Durability, Error, Lookup, Notice, Page, Pages, Result, ScanRange,
    Table, TableId, Version,
};

/// Declares a blocking handle that wraps the async handle of the same name.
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
    forward! {
        self: Snapshot;
        fn version(&self) -> Version;
        fn time(&self) -> Option<SystemTime>;
        fn cached(&self, table: TableId, page: u64) -> Option<Page>;
    }

    forward! {
        self: Snapshot;
        async fn table(&self, name: &str) -> Result<Table>;
        async fn tables(&self) -> Result<Vec<Table>>;
        async fn look_up(&self, tables: &[Lookup]) -> Result<Vec<Option<Table>>>;
        async fn read_page(&self, table: TableId, page: u64) -> Result<Page>;
        async fn fork(&self, forks: &[(TableId, &str)]) -> Result<Vec<Table>>;
        async fn fork_replacing(&self, forks: &[(TableId, &str)]) -> Result<Vec<Table>>;
    }

    pub(crate) fn page_size(&self) -> usize {
        self.inner.page_size()
    }

    /// See [`crate::Snapshot::read`].
    pub fn read(&self, table: TableId, pages: &[u64], access: Access) -> Result<Pages> {
        self.runner.run_spinning(self.inner.read(table, pages, access))
    }

    /// Like [`read`](Self::read), but returns without waiting for the pages.
    pub fn start_read(&self, table: TableId, pages: Vec<u64>, access: Access) -> StartedRead {
        let snapshot = self.inner.clone();
        let task = self.runner.start(async move { snapshot.read(table, &pages, access).await });
        StartedRead { task, runner: self.runner.clone() }
    }

    /// See [`crate::Snapshot::scan`].
    pub fn scan(&self, table: TableId, range: impl Into<ScanRange>) -> Scan {
        Scan::new(self.inner.scan(table, range), &self.runner)
    }

    /// See [`crate::Snapshot::diff`].
    pub fn diff(
        &self,
        table: &Table,
        other: (&Snapshot, &Table),
        progress: impl FnMut(u64),
    ) -> Result<Vec<Range<u64>>> {
        self.runner.run_local(self.inner.diff(table, (&other.0.inner, other.1), progress))
    }

    /// See [`crate::Snapshot::scan_unlike`].
    pub fn scan_unlike(
        &self,
        table: TableId,
        other: (&Snapshot, TableId),
        range: impl Into<ScanRange>,
    ) -> Scan {
        Scan::new(self.inner.scan_unlike(table, (&other.0.inner, other.1), range), &self.runner)
    }
}

impl Begun {
    pub(super) fn blocking(self, runner: &Runner) -> Begun<Snapshot> {
        let Self { snapshot, tables, run_id, holds_lease } = self;
        Begun { snapshot: Snapshot::new(snapshot, runner), tables, run_id, holds_lease }
    }
}

/// A read that the server works on while the caller does other work. Dropping abandons the read.
#[derive(Debug)]
#[must_use = "the pages come from `wait`"]
pub struct StartedRead {
    task: AbortOnDropHandle<Result<Pages>>,
    runner: FlushOnDrop,
}

impl StartedRead {
    /// Waits for the pages. The client's timeout has been running since the read was started.
    pub fn wait(self) -> Result<Pages> {
        self.runner.run(self.task).map_err(|error| Error::Internal(error.to_string()))?
    }
}

handle! {
    /// A blocking [`crate::Watch`]. The iterator never ends, and resumes after an error.
    #[must_use = "a watch starts with the first call of `next`"]
    Watch
}

impl Iterator for Watch {
    type Item = Result<Notice>;

    fn next(&mut self) -> Option<Self::Item> {
        Some(self.runner.run(self.inner.next()))
    }
}

handle! {
    /// A blocking [`crate::Scan`]. After an error, the next call retries from the same page.
    #[must_use = "a scan starts with the first call of `next`"]
    Scan
}

impl Scan {
    /// Like `next`, but ends the scan early once `is_cancelled`, even while the server is silent.
    pub(crate) fn next_unless(
        &mut self,
        is_cancelled: impl Fn() -> bool + Sync,
    ) -> Result<Option<Pages>> {
        const POLL_INTERVAL: Duration = Duration::from_millis(50);
        self.runner.run(async {
            let mut next = std::pin::pin!(self.inner.next());
            while !is_cancelled() {
                if let Ok(batch) = tokio::time::timeout(POLL_INTERVAL, &mut next).await {
                    return batch;
                }
            }
            Ok(None)
        })
    }
}

impl Iterator for Scan {
    type Item = Result<Pages>;

    fn next(&mut self) -> Option<Self::Item> {
        self.runner.run(self.inner.next()).transpose()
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
        self.runner.run(self.inner.write(table, page, data.into()))
    }

    /// See [`crate::CommitStream::finish`].
    pub fn finish(self, rest: Commit) -> Result<Version> {
        self.runner.run(self.inner.finish(rest))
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
        self.runner.run(self.inner.acquire(wait))
    }

    /// Renews the claims, in one round trip for each client that made them. A failure is not
    /// reported: the next call on each claim will find it.
    pub fn renew_all(mut leases: Vec<&Self>) {
        while let Some(runner) = leases.first().map(|lease| lease.runner.0.clone()) {
            let batch = leases.extract_if(.., |lease| lease.runner.ptr_eq(&runner));
            runner.run(join_all(batch.map(|lease| lease.inner.acquire(Duration::ZERO))));
        }
    }

    /// See [`crate::Lease::begin`].
    pub fn begin(&self, wait: Duration, tables: &[Lookup]) -> Result<Begun<Snapshot>> {
        Ok(self.runner.run(self.inner.begin(wait, tables))?.blocking(&self.runner))
    }

    /// See [`crate::Lease::release`].
    pub fn release(self) {
        self.runner.run(self.inner.release());
    }
}

handle! {
    /// A blocking [`crate::Transaction`].
    #[must_use = "nothing is written until `commit`"]
    Transaction
}

impl Transaction {
    forward! {
        self: Transaction;
        fn version(&self) -> Version;
        fn read_cached(&mut self, table: TableId, page: u64) -> Option<Bytes>;
        fn write(&mut self, table: TableId, page: u64, data: impl Into<Bytes>);
        fn resize(&mut self, table: TableId, page_count: u64);
        fn set_length(&mut self, table: TableId, bytes: u64);
        fn discard(&mut self, table: TableId, pages: impl RangeBounds<u64>);
        fn set_durability(&mut self, durability: Durability);
        fn pages_fetched(&self) -> u64;
        fn pages_cached(&self) -> u64;
        fn hits(&self) -> u64;
    }

    forward! {
        self: Transaction;
        async fn read(&mut self, table: TableId, page: u64, access: Access) -> Result<Bytes>;
        async fn read_many(&mut self, pages: &[(TableId, u64)], access: Access) -> Result<Vec<Bytes>>;
        async fn page_count(&mut self, table: &Table) -> Result<u64>;
        async fn allocate(&mut self, table: TableId) -> Result<u64>;
        async fn free(&mut self, table: TableId, page: u64) -> Result<()>;
    }

    /// See [`crate::Transaction::commit`].
    pub fn commit(self) -> Result<Version> {
        self.runner.run(self.inner.commit())
    }
}
