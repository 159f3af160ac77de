//! The same calls, for programs without an async runtime.
//!
//! Each call has the guarantees and the errors of its async counterpart. No thread runs in the
//! background: a call drives the connection on the caller's own thread.
//!
//! Don't use these types from async code. Don't use or drop them in the child of a `fork`, which
//! shares the socket with its parent: [`forget`](std::mem::forget) them and reconnect.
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

/// Declares methods that call the wrapped type's methods of the same name, and link to their docs.
/// A method listed as `async` blocks until the call ends. `self` is passed in for macro hygiene.
macro_rules! forward {
    ($this:ident: $owner:ident;
     $(fn $name:ident(&$($receiver:ident)+ $(, $arg:ident: $type:ty)*) $(-> $output:ty)?;)*
    ) => {$(
        #[doc = concat!("See [`crate::", stringify!($owner), "::", stringify!($name), "`].")]
        pub fn $name(&$($receiver)+ $(, $arg: $type)*) $(-> $output)? {
            $this.inner.$name($($arg),*)
        }
    )*};
    ($this:ident: $owner:ident;
     $(async fn $name:ident(&$($receiver:ident)+ $(, $arg:ident: $type:ty)*) $(-> $output:ty)?;)*
    ) => {$(
        #[doc = concat!("See [`crate::", stringify!($owner), "::", stringify!($name), "`].")]
        pub fn $name(&$($receiver)+ $(, $arg: $type)*) $(-> $output)? {
            $this.runner.run($this.inner.$name($($arg),*))
        }
    )*};
}

mod handles;
mod runner;

use std::time::Duration;

pub use handles::{CommitStream, Lease, Scan, Snapshot, StartedRead, Transaction, Watch};
pub use runner::Runner;

use crate::{
    Access, Advice, Begun, Commit, Compaction, Error, History, Info, Lookup, Moment, NamedSnapshot,
    Options, Page, Pages, Promotion, Result, ScanRange, Stats, Table, TableId, TransactionRetry,
    Usage, Version,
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

    forward! {
        self: Client;
        fn page_size(&self) -> usize;
        fn info(&self) -> Info;
    }

    forward! {
        self: Client;
        async fn current_info(&self) -> Result<Info>;
        async fn promote(&self) -> Result<Promotion>;
        async fn create_table(&self, name: &str) -> Result<Table>;
        async fn create_table_if_missing(&self, name: &str) -> Result<Table>;
        async fn rename_table(&self, table: TableId, name: &str) -> Result<Table>;
        async fn drop_table(&self, table: TableId) -> Result<()>;
        async fn table(&self, name: &str) -> Result<Table>;
        async fn tables(&self) -> Result<Vec<Table>>;
        async fn read(&self, table: TableId, pages: &[u64], access: Access) -> Result<Pages>;
        async fn read_page(&self, table: TableId, page: u64) -> Result<Page>;
        async fn commit(&self, commit: Commit) -> Result<Version>;
        async fn sync(&self) -> Result<()>;
        async fn fork(&self, forks: &[(TableId, &str)]) -> Result<Vec<Table>>;
        async fn fork_replacing(&self, forks: &[(TableId, &str)]) -> Result<Vec<Table>>;
        async fn history(&self) -> Result<History>;
        async fn create_snapshot(&self, name: &str) -> Result<NamedSnapshot>;
        async fn drop_snapshot(&self, name: &str) -> Result<()>;
        async fn named_snapshots(&self) -> Result<Vec<NamedSnapshot>>;
        async fn usage(&self) -> Result<Usage>;
        async fn checkpoint(&self) -> Result<Version>;
        async fn stats(&self) -> Result<Stats>;
        async fn advise(&self) -> Result<Advice>;
        async fn flush(&self);
    }

    /// See [`crate::Client::with_timeout`].
    #[must_use]
    pub fn with_timeout(&self, timeout: Duration) -> Self {
        Self { inner: self.inner.with_timeout(timeout), runner: self.runner.clone() }
    }

    /// See [`crate::Client::at_least`].
    #[must_use]
    pub fn at_least(&self, version: Version) -> Self {
        Self { inner: self.inner.at_least(version), runner: self.runner.clone() }
    }

    /// See [`crate::Client::scan`].
    pub fn scan(&self, table: TableId, range: impl Into<ScanRange>) -> Scan {
        Scan::new(self.inner.scan(table, range), &self.runner)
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

    /// See [`crate::Client::snapshot_at`].
    pub fn snapshot_at(&self, moment: Moment) -> Result<Snapshot> {
        Ok(Snapshot::new(self.runner.run(self.inner.snapshot_at(moment))?, &self.runner))
    }

    /// See [`crate::Client::snapshot_of`].
    pub fn snapshot_of(&self, tables: &[Lookup]) -> Result<Begun<Snapshot>> {
        Ok(self.runner.run_spinning(self.inner.snapshot_of(tables))?.blocking(&self.runner))
    }

    /// See [`crate::Client::watch`].
    pub fn watch(&self, tables: &[TableId], run_id: u64, since: Version) -> Watch {
        Watch::new(self.inner.watch(tables, run_id, since), &self.runner)
    }

    /// See [`crate::Client::lasting_snapshot`].
    pub fn lasting_snapshot(&self) -> Result<Snapshot> {
        Ok(Snapshot::new(self.runner.run(self.inner.lasting_snapshot())?, &self.runner))
    }

    /// See [`crate::Client::named_snapshot`].
    pub fn named_snapshot(&self, name: &str) -> Result<Snapshot> {
        Ok(Snapshot::new(self.runner.run(self.inner.named_snapshot(name))?, &self.runner))
    }

    /// See [`crate::Client::compact`].
    pub fn compact(&self, progress: impl FnMut(Compaction)) -> Result<Compaction> {
        self.runner.run_local(self.inner.compact(progress))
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
        let mut attempts = TransactionRetry::new(&self.inner);
        loop {
            let mut transaction =
                Transaction::new(self.runner.run(attempts.begin())?, &self.runner);
            let outcome = body(&mut transaction);
            let finishing = attempts.finish_attempt(transaction.inner, outcome);
            if let Some(result) = self.runner.run_local(finishing) {
                return result;
            }
        }
    }

    /// See [`crate::Client::connected_run`]. After an idle time, first checks the socket.
    pub fn connected_run(&self) -> Option<u64> {
        self.runner.run(async { self.inner.connected_run() })
    }
}
