//! An open database: what SQLite's locks, cache check and commit phases mean on the server.
//!
//! A read lock opens a snapshot, and a write lock takes the table's lease. *Siblings* are the other
//! tables that the same SQLite connection has open. Those on one server commit together.
//!
//! SQLite's cache must never hold a page that neither the server nor the write buffer has. After any
//! failure that might break this, the database is *poisoned*: it makes SQLite's rollback fail, which is
//! the only thing that makes SQLite empty its cache even under an open cursor or exclusive locking.

pub(crate) mod busy;
pub(crate) mod journal;
pub(crate) mod multi_db;
mod schema_cookie;
mod write_lock;

use std::{
    mem,
    sync::{Arc, Mutex},
};

use eeva_client::{Error as ServerError, Version};
use eeva_connections::LeaseClaim;
use schema_cookie::SchemaCookie;
use write_lock::WriteLock;

use crate::{
    Error, Result,
    config::Settings,
    file::File,
    format::{DATABASE_HEADER_BYTES, DatabaseHeader, FORMAT_VERSIONS, ROLLBACK_FORMAT, WAL_FORMAT},
    table::{self, OpenMode, TableView, WriteBuffer},
};

/// The offset and length of the read with which SQLite starts a transaction. If the bytes differ
/// from those it remembers, it empties its cache.
const CACHE_CHECK: (u64, usize) = (24, 16);
/// No real header is filled with this byte: every page would be free. SQLite itself uses `0xff`.
const INVALID_HEADER_BYTE: u8 = 0xfe;

pub(crate) type SharedDatabase = Arc<Mutex<Database>>;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Lock {
    None,
    Read,
    /// SQLite's reserved, pending and exclusive locks, since readers never block a writer.
    Write,
}

/// Why SQLite wants a read lock, as far as it shows.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Intent {
    /// The running statements only read, and no other database has to be seen at the same commit.
    Read,
    /// A running statement writes, and this is the only database that it could write.
    Write,
    Unknown,
}

/// How far a transaction has come.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Open,
    /// The first phase has ended, and the write buffer is complete. A rollback ends the same way.
    Prepared,
    /// The server has the commit, and SQLite has yet to run this database's second phase.
    Committed,
    /// SQLite is about to roll back, and the rollback must fail.
    Poisoned,
    /// The rollback or the commit has failed. SQLite may still replay its journal before it starts over.
    Aborted,
}

pub(crate) struct Database {
    buffer: WriteBuffer,
    write_lock: WriteLock,
    schema_cookie: SchemaCookie,
    is_writable: bool,
    /// The VFS of a connection's main database sees every `locking_mode` pragma that affects it.
    pub is_main: bool,

    lock: Lock,
    phase: Phase,
    has_committed_since_unlock: bool,
    /// The store's version in the snapshot that last held the view back from a write.
    last_held_back_at: Option<Version>,

    /// The next cache check must fail. SQLite's change counter can't be trusted for that: it stands still
    /// under exclusive locking, and may repeat after a replacement, or a crash that lost a visible commit.
    must_clear_cache: bool,
    /// The next cache check must begin anew, since after a failure the view may be behind the server.
    must_refresh_view: bool,
}

/// What a transaction commits on one server.
struct ServerCommit<'a> {
    buffers: Vec<&'a mut WriteBuffer>,
    has_real_changes: bool,
}

impl Database {
    /// `lock` is the lock that the database starts with, which is not [`Lock::Write`].
    pub fn open(name: &str, mode: OpenMode, settings: &Arc<Settings>, lock: Lock) -> Result<Self> {
        let view = TableView::open(name, mode, settings, lock == Lock::Read)?;
        Ok(Self {
            schema_cookie: SchemaCookie::new(view.table().replaced_at),
            buffer: WriteBuffer::new(view),
            write_lock: WriteLock::default(),
            is_writable: mode != OpenMode::ReadOnly,
            is_main: false,
            lock,
            phase: Phase::Open,
            has_committed_since_unlock: false,
            last_held_back_at: None,
            must_clear_cache: false,
            must_refresh_view: false,
        })
    }

    pub fn page_size(&self) -> usize {
        self.buffer.view.page_size()
    }

    pub fn has_write_lock(&self) -> bool {
        self.lock == Lock::Write
    }

    pub fn is_held_back(&self) -> bool {
        self.buffer.view.is_held_back
    }

    pub fn is_exclusive(&self) -> bool {
        self.write_lock.is_exclusive
    }

    pub fn set_exclusive(&mut self, is_exclusive: bool) {
        self.write_lock.is_exclusive = is_exclusive;
        if !is_exclusive && self.lock == Lock::None {
            self.write_lock.end_transaction(&self.buffer.view);
        }
    }

    /// `siblings` are those that the transaction has already read.
    pub fn lock_to_read(
        &mut self,
        siblings: &mut [&mut Self],
        intent: Intent,
        handler: busy::Handler<'_>,
    ) -> Result<()> {
        if self.lock != Lock::None {
            return Ok(());
        }
        if self.is_exclusive() && !self.write_lock.is_in_use() && self.is_writable {
            match self.write_lock.acquire(&self.buffer.view, handler) {
                Err(error) if error.is_read_only() => {}
                acquired => acquired?,
            }
        }
        let begun = match intent {
            Intent::Read if siblings.is_empty() => self.buffer.view.begin_stale(),
            Intent::Write if siblings.is_empty() && self.is_writable => self.begin_with_lease(),
            _ => self.begin(siblings),
        };
        self.must_clear_cache |=
            begun.inspect_err(|_| self.write_lock.release(&self.buffer.view))?;
        self.must_refresh_view = false;
        self.lock = Lock::Read;
        Ok(())
    }

    /// Begins at a commit that agrees with `siblings`. Returns whether the table may have changed.
    fn begin(&mut self, siblings: &mut [&mut Self]) -> Result<bool> {
        let mut views = Vec::new();
        for sibling in siblings {
            if self.buffer.view.must_agree_with(&sibling.buffer.view)? {
                views.push(&mut sibling.buffer.view);
            }
        }
        self.buffer.view.begin(&mut views)
    }

    fn begin_with_lease(&mut self) -> Result<bool> {
        let view = &mut self.buffer.view;
        let prefers_replicas = view.server.settings.connection.prefers_replicas;
        match self.write_lock.acquire_early(view) {
            // If the lease is refused, the write lock will report that, should SQLite ask for one.
            Err(Error::Server(
                ServerError::PermissionDenied(_)
                | ServerError::NotFound(_)
                | ServerError::ResourceExhausted(_),
            )) => view.begin(&mut []),
            Err(Error::Server(ServerError::Unavailable(_))) if prefers_replicas => {
                view.begin(&mut [])
            }
            begun => begun,
        }
    }

    /// Without a handler, this fails at once if another connection is writing. `is_autocommit` tells
    /// whether the statement is a transaction of its own.
    pub fn lock_to_write(
        &mut self,
        handler: Option<busy::Handler<'_>>,
        is_autocommit: bool,
    ) -> Result<()> {
        if self.lock == Lock::Write {
            return Ok(());
        }
        if self.is_held_back() {
            return Err(self.refuse_held_back(if is_autocommit { handler } else { None }));
        }
        let view = &mut self.buffer.view;
        view.require_same_run()?;
        let handler = handler.unwrap_or(&|| false);
        let acquired = self.write_lock.acquire_if_unchanged(view, handler);
        acquired.inspect_err(|_| view.discard_stale_snapshot())?;
        self.lock = Lock::Write;
        Ok(())
    }

    /// A restarted statement unlocks the siblings that hold this database back. If an open cursor keeps
    /// them locked, the same snapshot comes again, and the statement is not restarted a second time.
    fn refuse_held_back(&mut self, handler: Option<busy::Handler<'_>>) -> Error {
        let version = self.buffer.view.store_version;
        let is_new_snapshot = self.last_held_back_at.replace(version) != Some(version);
        if is_new_snapshot && let Some(handler) = handler {
            let acquired = self.write_lock.acquire_for_retry(&self.buffer.view, handler);
            return acquired.err().unwrap_or(Error::RestartStatement);
        }
        // No retry can succeed within this transaction, so SQLite should not sleep before one.
        self.write_lock.release(&self.buffer.view);
        busy::skip_next_sleep();
        Error::BusySnapshot
    }

    pub fn unlock(&mut self, kept: Lock) {
        self.discard_changes();
        self.write_lock.end_transaction(&self.buffer.view);
        self.has_committed_since_unlock = false;
        if kept == Lock::None {
            self.buffer.view.end();
        }
        self.lock = self.lock.min(kept);
    }

    fn journal_begun(&mut self) {
        if !self.is_poisoned() {
            self.phase = Phase::Open;
        }
    }

    fn journal_ended(&mut self) {
        if self.phase == Phase::Prepared {
            self.phase = Phase::Open;
        }
    }

    /// SQLite has finished the first phase of a commit, or a rollback. Outside a transaction, it is
    /// replaying an old journal, and will check its cache next.
    pub fn prepare(&mut self, is_in_transaction: Option<bool>) -> Result<()> {
        if matches!(self.phase, Phase::Open | Phase::Prepared) {
            self.phase = Phase::Prepared;
            return Ok(());
        }
        // Where SQLite can't say, the call that follows a failed call is taken for the replay.
        let must_fail = is_in_transaction.unwrap_or(self.phase != Phase::Aborted);
        self.phase = Phase::Aborted;
        self.must_refresh_view = true;
        if must_fail { Err(Error::Poisoned) } else { Ok(()) }
    }

    /// The second phase of a commit. The siblings that have finished the first phase commit too.
    fn finish<'a>(&'a mut self, siblings: Vec<&'a mut Self>) -> Result<()> {
        let outcome = match mem::replace(&mut self.phase, Phase::Open) {
            Phase::Poisoned | Phase::Aborted => Err(Error::Poisoned),
            Phase::Committed => Ok(()),
            _ if self.buffer.is_empty() => Ok(()),
            _ => Self::commit([&mut *self].into_iter().chain(Self::prepared(siblings)).collect()),
        };
        // After an error from here, SQLite empties its cache by itself.
        self.phase = if outcome.is_ok() { Phase::Open } else { Phase::Aborted };
        outcome
    }

    fn prepared(databases: Vec<&mut Self>) -> impl Iterator<Item = &mut Self> {
        databases.into_iter().filter(|database| database.phase == Phase::Prepared)
    }

    /// Commits all the changes or none, which is possible only if they are on one server.
    fn commit(mut databases: Vec<&mut Self>) -> Result<()> {
        let outcome = Self::commit_by_server(&mut databases);
        for database in databases {
            match outcome {
                Ok(()) => database.phase = Phase::Committed,
                Err(_) => database.poison(),
            }
        }
        outcome
    }

    fn commit_by_server(databases: &mut [&mut Self]) -> Result<()> {
        if databases.iter().any(|database| database.is_poisoned()) {
            return Err(Error::Poisoned);
        }
        for database in databases.iter_mut().filter(|database| database.phase == Phase::Prepared) {
            database.truncate_if_shrunk()?;
        }
        let claim = if let [alone] = databases { alone.claim_to_release() } else { None };
        let mut commits: Vec<ServerCommit<'_>> = Vec::new();
        'databases: for database in databases.iter_mut() {
            let has_real_changes = database.has_real_changes()?;
            let buffer = &mut database.buffer;
            for commit in &mut commits {
                if commit.buffers[0].view.server.is_same(&buffer.view.server)? {
                    commit.buffers.push(buffer);
                    commit.has_real_changes |= has_real_changes;
                    continue 'databases;
                }
            }
            commits.push(ServerCommit { buffers: vec![buffer], has_real_changes });
        }
        if commits.iter().filter(|commit| commit.has_real_changes).count() > 1 {
            return Err(Error::NotAtomic);
        }
        // The real changes go last, so that no failure can follow their commit.
        commits.sort_by_key(|commit| commit.has_real_changes);
        let lease = claim.as_ref().map(|claim| &claim.lease);
        commits.into_iter().try_for_each(|commit| table::commit(commit.buffers, lease))
    }

    /// The claim, if SQLite will unlock after this commit. A build of SQLite that locks exclusively by
    /// default shows that only by not unlocking, and the keepalive thread then claims the lease again.
    fn claim_to_release(&mut self) -> Option<Arc<LeaseClaim>> {
        let keeps_lock =
            mem::replace(&mut self.has_committed_since_unlock, true) || self.is_exclusive();
        if self.is_main && !keeps_lock { self.buffer.view.registration.claim() } else { None }
    }

    /// Whether the buffer has more than the first page that any write lock gives an empty database.
    fn has_real_changes(&mut self) -> Result<bool> {
        if self.buffer.is_empty() {
            return Ok(false);
        }
        Ok(self.buffer.view.table().page_count > 0 || !self.header()?.is_blank())
    }

    fn header(&mut self) -> Result<DatabaseHeader> {
        let mut header = [0; DATABASE_HEADER_BYTES];
        self.buffer.read(0, &mut header).map(|_| DatabaseHeader(header))
    }

    /// SQLite truncates a database that has shrunk only in the second phase, which may follow the commit.
    /// A file that merely has unused pages at its end must keep them, since SQLite relies on its length.
    fn truncate_if_shrunk(&mut self) -> Result<()> {
        if self.buffer.view.table().page_count == 0 {
            return Ok(());
        }
        let old_page = self.buffer.view.page(0, None)?;
        let before = old_page.first_chunk().and_then(|old| DatabaseHeader(*old).database_bytes());
        let shrunk = self.header()?.database_bytes().filter(|bytes| Some(*bytes) < before);
        match shrunk.map(|bytes| bytes.next_multiple_of(self.page_size() as u64)) {
            Some(bytes) if bytes < self.buffer.len() => self.buffer.truncate(bytes),
            _ => Ok(()),
        }
    }

    fn is_poisoned(&self) -> bool {
        matches!(self.phase, Phase::Poisoned | Phase::Aborted)
    }

    fn poison(&mut self) {
        self.buffer.discard();
        self.phase = Phase::Poisoned;
        self.must_refresh_view = true;
    }

    fn discard_changes(&mut self) {
        self.must_clear_cache |= self.buffer.discard() || self.is_poisoned();
        self.phase = Phase::Open;
    }

    /// Returns whether SQLite may keep its cache. Under exclusive locking, the cache check is the only
    /// sign that SQLite starts over after an error.
    fn check_cache(&mut self) -> Result<bool> {
        self.discard_changes();
        if self.must_refresh_view {
            self.write_lock.renew(&self.buffer.view);
            self.must_clear_cache |= self.buffer.view.begin(&mut [])?;
            self.must_refresh_view = false;
        }
        Ok(!mem::take(&mut self.must_clear_cache))
    }

    fn change(&mut self, change: impl FnOnce(&mut WriteBuffer) -> Result<()>) -> Result<()> {
        // Only a rollback writes to a poisoned database, and the rollback must get as far as `prepare`.
        if self.is_poisoned() {
            return Ok(());
        }
        change(&mut self.buffer).inspect_err(|_| self.poison())
    }
}

impl Drop for Database {
    fn drop(&mut self) {
        self.write_lock.release(&self.buffer.view);
        self.buffer.view.remember();
    }
}

impl File for Database {
    fn read(&mut self, offset: u64, bytes: &mut [u8]) -> Result<usize> {
        if (offset, bytes.len()) == CACHE_CHECK && !self.check_cache()? {
            bytes.fill(INVALID_HEADER_BYTE);
            return Ok(bytes.len());
        }
        if self.is_poisoned() {
            return Err(Error::Poisoned);
        }
        let len = self.buffer.read(offset, bytes).inspect_err(|_| self.must_refresh_view = true)?;
        if offset == 0 {
            self.schema_cookie.show(&mut bytes[..len], self.buffer.view.table().replaced_at);
            // An imported file may be marked as WAL. Once checkpointed, it differs in nothing else.
            if bytes[..len].get(FORMAT_VERSIONS) == Some(&WAL_FORMAT) {
                bytes[FORMAT_VERSIONS].copy_from_slice(&ROLLBACK_FORMAT);
            }
        }
        Ok(len)
    }

    fn write(&mut self, offset: u64, data: &[u8]) -> Result<()> {
        // A restore from a database in WAL mode leaves that mark in SQLite's cache.
        self.must_clear_cache |= offset == 0 && data.get(FORMAT_VERSIONS) == Some(&WAL_FORMAT);
        match self.phase {
            // SQLite is rolling back what the server already has.
            Phase::Committed => self.poison(),
            Phase::Prepared => self.phase = Phase::Open,
            _ => {}
        }
        let data = match offset {
            0 => self.schema_cookie.store(data, self.buffer.view.table().replaced_at),
            _ => data.into(),
        };
        self.change(|buffer| buffer.write(offset, &data))
    }

    fn truncate(&mut self, len: u64) -> Result<()> {
        if self.phase == Phase::Committed {
            return Ok(());
        }
        self.change(|buffer| buffer.truncate(len))
    }

    fn len(&self) -> u64 {
        self.buffer.len()
    }
}
