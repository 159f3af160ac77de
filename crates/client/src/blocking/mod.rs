//! The same calls, for programs without an async runtime.
//!
//! No thread runs in the background: a call drives the connection on the caller's own thread.
//! Don't call these from async code, and don't use or drop them in the child of a `fork`, which
//! shares the socket with its parent. There, [`forget`](std::mem::forget) them and connect anew.
//!
//! ```no_run
//! use eeva_client::{Commit, blocking::Client};
//!
//! let client = Client::connect("127.0.0.1:7411")?;
//! let table = client.create_table("notes")?;
//! let mut commit = Commit::new();
//! commit.write(table.id, 0, vec![7; client.page_size()]);
//! let version = client.commit(commit)?;
//! assert_eq!(client.read_page(table.id, 0)?.version, version);
//! # Ok::<(), eeva_client::Error>(())
//! ```

mod handles;
mod runner;

use std::time::Duration;

pub use handles::{CommitStream, Lease, Scan, Snapshot, StartedRead, Transaction, Watch};
use runner::Runner;

use crate::{
    Access, Begun, Commit, Compaction, Error, Info, Lookup, NamedSnapshot, Options, Page, Pages,
    Promotion, Result, ScanRange, Stats, Table, TableId, Usage, Version, transaction::Attempts,
};

/// A blocking [`crate::Client`]. Clones share the connection, also between threads.
#[derive(Clone, Debug)]
pub struct Client {
    inner: crate::Client,
    runner: Runner,
}

impl Client {
    /// Connects to an address, or as [`Options`] say. Fails at once if no server is there.
    pub fn connect(options: impl Into<Options>) -> Result<Self> {
        let options = options.into();
        let runner = Runner::new(options.hooks)?;
        Ok(Self { inner: runner.run(crate::Client::connect(options))?, runner })
    }

    /// See [`crate::Client::with_timeout`].
    #[must_use]
    pub fn with_timeout(&self, timeout: Duration) -> Self {
        Self { inner: self.inner.with_timeout(timeout), runner: self.runner.clone() }
    }

    /// The length of every page, in bytes.
    pub fn page_size(&self) -> usize {
        self.inner.page_size()
    }

    /// See [`crate::Client::info`].
    pub fn info(&self) -> Info {
        self.inner.info()
    }

    /// See [`crate::Client::current_info`].
    pub fn current_info(&self) -> Result<Info> {
        self.runner.run(self.inner.current_info())
    }

    /// See [`crate::Client::at_least`].
    #[must_use]
    pub fn at_least(&self, version: Version) -> Self {
        Self { inner: self.inner.at_least(version), runner: self.runner.clone() }
    }

    /// See [`crate::Client::promote`].
    pub fn promote(&self) -> Result<Promotion> {
        self.runner.run(self.inner.promote())
    }

    /// See [`crate::Client::create_table`].
    pub fn create_table(&self, name: &str) -> Result<Table> {
        self.runner.run(self.inner.create_table(name))
    }

    /// See [`crate::Client::create_table_if_missing`].
    pub fn create_table_if_missing(&self, name: &str) -> Result<Table> {
        self.runner.run(self.inner.create_table_if_missing(name))
    }

    /// See [`crate::Client::rename_table`].
    pub fn rename_table(&self, table: TableId, name: &str) -> Result<Table> {
        self.runner.run(self.inner.rename_table(table, name))
    }

    /// See [`crate::Client::drop_table`].
    pub fn drop_table(&self, table: TableId) -> Result<()> {
        self.runner.run(self.inner.drop_table(table))
    }

    /// See [`crate::Client::table`].
    pub fn table(&self, name: &str) -> Result<Table> {
        self.runner.run(self.inner.table(name))
    }

    /// See [`crate::Client::tables`].
    pub fn tables(&self) -> Result<Vec<Table>> {
        self.runner.run(self.inner.tables())
    }

    /// See [`crate::Client::read`].
    pub fn read(&self, table: TableId, pages: &[u64], access: Access) -> Result<Pages> {
        self.runner.run(self.inner.read(table, pages, access))
    }

    /// See [`crate::Client::read_page`].
    pub fn read_page(&self, table: TableId, page: u64) -> Result<Page> {
        self.runner.run(self.inner.read_page(table, page))
    }

    /// See [`crate::Client::scan`].
    pub fn scan(&self, table: TableId, range: impl Into<ScanRange>) -> Scan {
        Scan::new(self.inner.scan(table, range), &self.runner)
    }

    /// See [`crate::Client::commit`].
    pub fn commit(&self, commit: Commit) -> Result<Version> {
        self.runner.run(self.inner.commit(commit))
    }

    /// See [`crate::Client::commit_releasing`].
    pub fn commit_releasing(
        &self,
        commit: Commit,
        lease: &Lease,
    ) -> Result<(Version, Option<Snapshot>)> {
        let (version, snapshot) =
            self.runner.run(self.inner.commit_releasing(commit, &lease.inner))?;
        Ok((version, snapshot.map(|snapshot| Snapshot::new(snapshot, &self.runner))))
    }

    /// See [`crate::Client::commit_stream`].
    pub fn commit_stream(&self) -> Result<CommitStream> {
        Ok(CommitStream::new(self.runner.run(self.inner.commit_stream())?, &self.runner))
    }

    /// See [`crate::Client::snapshot`].
    pub fn snapshot(&self) -> Result<Snapshot> {
        Ok(Snapshot::new(self.runner.run(self.inner.snapshot())?, &self.runner))
    }

    /// See [`crate::Client::snapshot_of`].
    pub fn snapshot_of(&self, tables: &[Lookup]) -> Result<Begun<Snapshot>> {
        Ok(self.runner.run_brief(self.inner.snapshot_of(tables))?.blocking(&self.runner))
    }

    /// See [`crate::Client::watch`].
    pub fn watch(&self, tables: &[TableId], run_id: u64, since: Version) -> Watch {
        Watch::new(self.inner.watch(tables, run_id, since), &self.runner)
    }

    /// See [`crate::Client::lasting_snapshot`].
    pub fn lasting_snapshot(&self) -> Result<Snapshot> {
        Ok(Snapshot::new(self.runner.run(self.inner.lasting_snapshot())?, &self.runner))
    }

    /// See [`crate::Client::fork`].
    pub fn fork(&self, forks: &[(TableId, &str)]) -> Result<Vec<Table>> {
        self.runner.run(self.inner.fork(forks))
    }

    /// See [`crate::Client::create_snapshot`].
    pub fn create_snapshot(&self, name: &str) -> Result<NamedSnapshot> {
        self.runner.run(self.inner.create_snapshot(name))
    }

    /// See [`crate::Client::drop_snapshot`].
    pub fn drop_snapshot(&self, name: &str) -> Result<()> {
        self.runner.run(self.inner.drop_snapshot(name))
    }

    /// See [`crate::Client::named_snapshots`].
    pub fn named_snapshots(&self) -> Result<Vec<NamedSnapshot>> {
        self.runner.run(self.inner.named_snapshots())
    }

    /// See [`crate::Client::named_snapshot`].
    pub fn named_snapshot(&self, name: &str) -> Result<Snapshot> {
        Ok(Snapshot::new(self.runner.run(self.inner.named_snapshot(name))?, &self.runner))
    }

    /// See [`crate::Client::usage`].
    pub fn usage(&self) -> Result<Usage> {
        self.runner.run(self.inner.usage())
    }

    /// See [`crate::Client::compact`].
    pub fn compact(&self, progress: impl FnMut(Compaction)) -> Result<Compaction> {
        self.runner.run_here(self.inner.compact(progress))
    }

    /// See [`crate::Client::lease`].
    pub fn lease(&self, table: TableId, timeout: Duration) -> Lease {
        Lease::new(self.inner.lease(table, timeout), &self.runner)
    }

    /// See [`crate::Client::begin`].
    pub fn begin(&self) -> Result<Transaction> {
        Ok(Transaction::new(self.runner.run(self.inner.begin())?, &self.runner))
    }

    /// See [`crate::Client::transact`].
    pub fn transact<T, E: From<Error>>(
        &self,
        mut body: impl FnMut(&mut Transaction) -> Result<T, E>,
    ) -> Result<T, E> {
        let mut attempts = Attempts::new(&self.inner);
        loop {
            let mut transaction =
                Transaction::new(self.runner.run(attempts.client.begin())?, &self.runner);
            let outcome = body(&mut transaction);
            let conclusion = attempts.conclude(transaction.inner, outcome);
            if let Some(result) = self.runner.run_here(conclusion) {
                return result;
            }
        }
    }

    /// See [`crate::Client::connected_run`]. After a pause, this first looks at the socket.
    pub fn connected_run(&self) -> Option<u64> {
        self.runner.run(async { self.inner.connected_run() })
    }

    /// See [`crate::Client::flush`].
    pub fn flush(&self) {
        self.runner.run(self.inner.flush());
    }

    /// See [`crate::Client::checkpoint`].
    pub fn checkpoint(&self) -> Result<Version> {
        self.runner.run(self.inner.checkpoint())
    }

    /// See [`crate::Client::stats`].
    pub fn stats(&self) -> Result<Stats> {
        self.runner.run(self.inner.stats())
    }

    /// See [`crate::Client::advise`].
    pub fn advise(&self) -> Result<crate::Advice> {
        self.runner.run(self.inner.advise())
    }
}
