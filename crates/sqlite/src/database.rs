//! An open database: what SQLite's locks, cache check and commit steps mean on the server.
//!
//! SQLite's cache must never hold a page that neither the server nor the draft has. After any
//! failure that might break this, the database is *spoiled*: it makes SQLite's rollback fail, which
//! is the one thing that has SQLite empty its cache even under an open cursor or exclusive locking.

use std::{
    mem,
    sync::{Arc, Mutex},
};

use eeva_client::{Error as ServerError, Version};

use crate::{
    busy, commit,
    draft::Draft,
    error::{Error, Result},
    header::{self, FORMAT, Header, ROLLBACK_FORMAT, WAL_FORMAT},
    hub::Claim,
    opening,
    scratch::File,
    server::Server,
    settings::Settings,
    turn::Turn,
    view::View,
};

/// The offset and length of the read with which SQLite starts a transaction. If the bytes differ
/// from those it remembers, it empties its cache.
const CACHE_CHECK: (u64, usize) = (24, 16);
/// No header is filled with this: every page would be free. SQLite itself uses `0xff`.
const NO_HEADER: u8 = 0xfe;

pub(crate) type Shared = Arc<Mutex<Database>>;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Lock {
    None,
    Read,
    /// SQLite's reserved, pending and exclusive locks, since readers are never in the way.
    Write,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum OpenMode {
    ReadOnly,
    ReadWrite,
    Create,
}

/// What a read lock is wanted for, as far as SQLite shows.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    /// The running statements only read, and no other database has to be seen at the same commit.
    Read,
    /// A running statement writes, and this is the only database that it could mean.
    Write,
    Unknown,
}

/// How far a transaction has come.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Phase {
    Open,
    /// The first phase has ended, and the draft is whole. A rollback ends the same way.
    Prepared,
    /// It was committed together with another database, and SQLite has yet to finish.
    Committed,
    /// SQLite is about to roll back, and that must fail.
    Spoiled,
    /// That has happened. SQLite may still replay its journal before it starts over.
    Abandoned,
}

pub(crate) struct Database {
    pub server: Server,
    draft: Draft,
    turn: Turn,
    mode: OpenMode,
    /// It is its connection's main database, so SQLite is never put in exclusive mode unseen.
    pub is_main: bool,
    /// There has been no unlock since the last commit.
    has_committed_under_lock: bool,
    /// A restore from a WAL database has left that mark in SQLite's cache.
    pub has_cached_wal_mark: bool,
    lock: Lock,
    phase: Phase,
    /// SQLite's change counter can't be trusted to say this: it stands still under exclusive
    /// locking, and repeats after a crash has lost a commit that was already visible.
    cache_is_stale: bool,
    /// Something failed, so the view may be behind the server.
    view_is_stale: bool,
    /// The snapshot that last held the view back from a write.
    last_held_back_at: Option<Version>,
}

/// What a transaction commits on one server.
struct Batch<'a> {
    server: &'a Server,
    drafts: Vec<&'a mut Draft>,
    has_real_changes: bool,
}

impl Database {
    pub fn open(name: &str, mode: OpenMode, settings: &Settings) -> Result<Self> {
        let (server, look) = opening::find(name, mode, settings)?;
        let (table, is_named) = (look.table.id, settings.snapshot.is_some());
        let kept = server.hub.keeper.admit(table, settings.lease_timeout);
        let recent =
            settings.max_staleness.filter(|_| !is_named).map(|it| server.recent(table, it));
        let view = View::open(server.clone(), kept.clone(), look, is_named, recent)?;
        Ok(Self {
            draft: Draft::new(view, server.client.info().max_commit_bytes),
            turn: Turn::new(server.clone(), kept),
            server,
            is_main: false,
            has_committed_under_lock: false,
            mode,
            has_cached_wal_mark: false,
            lock: Lock::None,
            phase: Phase::Open,
            cache_is_stale: false,
            view_is_stale: false,
            last_held_back_at: None,
        })
    }

    pub fn page_size(&self) -> usize {
        self.server.client.page_size()
    }

    pub fn phase(&self) -> Phase {
        self.phase
    }

    pub fn has_write_lock(&self) -> bool {
        self.lock == Lock::Write
    }

    pub fn is_held_back(&self) -> bool {
        self.draft.view.is_held_back()
    }

    pub fn is_exclusive(&self) -> bool {
        self.turn.is_exclusive
    }

    pub fn set_exclusive(&mut self, is_exclusive: bool) {
        self.turn.is_exclusive = is_exclusive;
        if !is_exclusive && self.lock == Lock::None {
            self.turn.end();
        }
    }

    /// `siblings` are the connection's other databases that its transaction has already read.
    pub fn lock_to_read(
        &mut self,
        siblings: &mut [&mut Self],
        purpose: Purpose,
        handler: busy::Handler<'_>,
    ) -> Result<()> {
        if self.lock != Lock::None {
            return Ok(());
        }
        if self.is_exclusive() && !self.turn.is_in_use() && self.mode != OpenMode::ReadOnly {
            match self.turn.take(self.draft.view.table(), handler) {
                Err(error) if error.is_read_only() => {}
                taken => taken?,
            }
        }
        let begun = match purpose {
            _ if !siblings.is_empty() => self.begin(siblings),
            Purpose::Read => self.draft.view.begin_recent().map(|it| self.note_begun(it)),
            Purpose::Write if self.mode != OpenMode::ReadOnly => self.begin_to_write(),
            Purpose::Write | Purpose::Unknown => self.begin(siblings),
        };
        begun.inspect_err(|_| self.turn.give_up())?;
        self.lock = Lock::Read;
        Ok(())
    }

    fn begin_to_write(&mut self) -> Result<()> {
        let (table, view) = (self.draft.view.table().clone(), &mut self.draft.view);
        match self.turn.take_early(&table, |lease| view.begin_claiming(lease)) {
            // A refusal of the lease is for the write lock to report, if it comes to that.
            Err(Error::Server(
                ServerError::PermissionDenied(_)
                | ServerError::NotFound(_)
                | ServerError::ResourceExhausted(_),
            )) => self.begin(&mut []),
            Err(Error::Server(ServerError::Unavailable(_))) if self.server.prefers_replicas => {
                self.begin(&mut [])
            }
            begun => begun.map(|has_changed| self.note_begun(has_changed)),
        }
    }

    /// Without a handler, this fails at once if another is writing. `is_autocommit` tells whether the
    /// statement is a transaction of its own.
    pub fn lock_to_write(
        &mut self,
        handler: Option<busy::Handler<'_>>,
        is_autocommit: bool,
    ) -> Result<()> {
        if self.lock == Lock::Write {
            return Ok(());
        }
        if self.is_held_back() {
            return Err(self.refuse_held_back(handler.filter(|_| is_autocommit)));
        }
        self.draft.view.require_same_run()?;
        let view = &self.draft.view;
        let taken = self.turn.take_if_unchanged(view.table(), handler.unwrap_or(&|| false));
        taken.inspect_err(|_| view.distrust_recent())?;
        self.lock = Lock::Write;
        Ok(())
    }

    /// A statement that can be run anew lets go of the databases that hold this one back, unless an
    /// open cursor keeps them, and then the same snapshot comes round again.
    fn refuse_held_back(&mut self, handler: Option<busy::Handler<'_>>) -> Error {
        let version = self.draft.view.version();
        let is_news = self.last_held_back_at.replace(version) != Some(version);
        if let Some(handler) = handler.filter(|_| is_news) {
            let reserved = self.turn.reserve(self.draft.view.table(), handler);
            return reserved.err().unwrap_or(Error::RunAgain);
        }
        // No retry can succeed within this transaction, so SQLite's should not take long.
        self.turn.give_up();
        busy::skip_next_sleep();
        Error::Overtaken
    }

    pub fn unlock(&mut self, kept: Lock) {
        self.forget_changes();
        self.turn.end();
        self.has_committed_under_lock = false;
        if kept == Lock::None {
            self.draft.view.end();
        }
        self.lock = self.lock.min(kept);
    }

    pub fn journal_begun(&mut self) {
        if !self.is_spoiled() {
            self.phase = Phase::Open;
        }
    }

    pub fn journal_ended(&mut self) {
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
        // Where SQLite can't say, the call that follows a failed one is taken for the replay.
        let must_fail = is_in_transaction.unwrap_or(self.phase != Phase::Abandoned);
        (self.phase, self.view_is_stale) = (Phase::Abandoned, true);
        if must_fail { Err(Error::Spoiled) } else { Ok(()) }
    }

    /// The second phase of a commit. `siblings` are those that have finished the first.
    pub fn finish(&mut self, siblings: Vec<&mut Self>) -> Result<()> {
        let outcome = match mem::replace(&mut self.phase, Phase::Open) {
            Phase::Spoiled | Phase::Abandoned => Err(Error::Spoiled),
            Phase::Committed => Ok(()),
            _ if self.draft.is_empty() => Ok(()),
            _ => Self::commit(
                [&mut *self].into_iter().chain(siblings.into_iter().map(|it| &mut *it)).collect(),
            ),
        };
        // An error from here has SQLite empty its cache by itself.
        self.phase = if outcome.is_ok() { Phase::Open } else { Phase::Abandoned };
        outcome
    }

    /// Commits all the changes or none, which is possible only if they are on one server.
    pub fn commit(mut databases: Vec<&mut Self>) -> Result<()> {
        let outcome = Self::commit_by_server(&mut databases);
        for database in databases {
            match outcome {
                Ok(()) => database.phase = Phase::Committed,
                Err(_) => database.spoil(),
            }
        }
        outcome
    }

    fn commit_by_server(databases: &mut [&mut Self]) -> Result<()> {
        if databases.iter().any(|database| database.is_spoiled()) {
            return Err(Error::Spoiled);
        }
        let mut early = databases.iter_mut().filter(|database| database.phase == Phase::Prepared);
        early.try_for_each(|database| database.cut_to_size())?;
        let claim = if let [alone] = databases { alone.claim_to_release() } else { None };
        let mut batches: Vec<Batch<'_>> = Vec::new();
        'databases: for database in databases.iter_mut() {
            let has_real_changes = database.has_real_changes()?;
            let Self { server, draft, .. } = &mut **database;
            for batch in &mut batches {
                if batch.server.is(server)? {
                    batch.drafts.push(draft);
                    batch.has_real_changes |= has_real_changes;
                    continue 'databases;
                }
            }
            batches.push(Batch { server, drafts: vec![draft], has_real_changes });
        }
        if batches.iter().filter(|batch| batch.has_real_changes).count() > 1 {
            return Err(Error::Split);
        }
        // The real changes go last, so that no failure can follow their commit.
        batches.sort_by_key(|batch| batch.has_real_changes);
        let lease = claim.as_ref().map(|claim| &claim.lease);
        batches.into_iter().try_for_each(|batch| commit::commit(batch.server, batch.drafts, lease))
    }

    /// The claim, if SQLite will unlock after this commit. A build that locks exclusively by default
    /// shows that only by not doing so, and then the keeper claims the lease again.
    fn claim_to_release(&mut self) -> Option<Arc<Claim>> {
        let keeps_lock =
            mem::replace(&mut self.has_committed_under_lock, true) || self.is_exclusive();
        if self.is_main && !keeps_lock { self.turn.lend() } else { None }
    }

    /// Whether the draft has more than the first page that any write lock gives an empty database.
    pub fn has_real_changes(&mut self) -> Result<bool> {
        if self.draft.is_empty() {
            return Ok(false);
        }
        Ok(self.draft.view.table().page_count > 0 || !self.header()?.is_blank())
    }

    fn header(&mut self) -> Result<Header> {
        let mut header = [0; header::BYTES];
        self.draft.read(0, &mut header).map(|_| Header(header))
    }

    /// SQLite cuts a database that has shrunk only in the second phase, which may follow the commit.
    /// One that merely has a spare tail must keep it, since SQLite counts on it being there.
    fn cut_to_size(&mut self) -> Result<()> {
        if self.draft.view.table().page_count == 0 {
            return Ok(());
        }
        let before =
            self.draft.view.page(0)?.first_chunk().and_then(|it| Header(*it).database_bytes());
        let shrunk = self.header()?.database_bytes().filter(|bytes| Some(*bytes) < before);
        match shrunk.map(|bytes| bytes.next_multiple_of(self.page_size() as u64)) {
            Some(bytes) if bytes < self.draft.len() => self.draft.truncate(bytes),
            _ => Ok(()),
        }
    }

    fn begin(&mut self, siblings: &mut [&mut Self]) -> Result<()> {
        let mut views = Vec::new();
        for sibling in siblings {
            // A named snapshot never moves, and so has no bearing on the others.
            let is_fixed =
                self.draft.view.is_of_named_snapshot() || sibling.draft.view.is_of_named_snapshot();
            if !is_fixed && self.server.is(&sibling.server)? {
                views.push(&mut sibling.draft.view);
            }
        }
        self.draft.view.begin(&mut views).map(|has_changed| self.note_begun(has_changed))
    }

    fn note_begun(&mut self, has_changed: bool) {
        self.cache_is_stale |= has_changed;
        self.view_is_stale = false;
    }

    fn is_spoiled(&self) -> bool {
        matches!(self.phase, Phase::Spoiled | Phase::Abandoned)
    }

    pub fn spoil(&mut self) {
        self.draft.discard();
        (self.phase, self.view_is_stale) = (Phase::Spoiled, true);
    }

    fn forget_changes(&mut self) {
        self.cache_is_stale |= self.draft.discard() || self.is_spoiled();
        self.phase = Phase::Open;
    }

    /// Under exclusive locking, this is the only sign that SQLite starts over after an error.
    fn check_cache(&mut self) -> Result<bool> {
        self.forget_changes();
        if self.view_is_stale {
            self.turn.renew();
            self.begin(&mut [])?;
        }
        Ok(!(mem::take(&mut self.cache_is_stale) | mem::take(&mut self.has_cached_wal_mark)))
    }

    fn change(&mut self, change: impl FnOnce(&mut Draft) -> Result<()>) -> Result<()> {
        // Only a rollback writes now, and it must get as far as `prepare`.
        if self.is_spoiled() {
            return Ok(());
        }
        change(&mut self.draft).inspect_err(|_| self.spoil())
    }
}

impl File for Database {
    fn read(&mut self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        if (offset, buffer.len()) == CACHE_CHECK && !self.check_cache()? {
            buffer.fill(NO_HEADER);
            return Ok(buffer.len());
        }
        if self.is_spoiled() {
            return Err(Error::Spoiled);
        }
        let len = self.draft.read(offset, buffer).inspect_err(|_| self.view_is_stale = true)?;
        // An imported file may be marked as WAL. Once checkpointed, it differs in nothing else.
        if offset == 0 && buffer[..len].get(FORMAT) == Some(&WAL_FORMAT) {
            buffer[FORMAT].copy_from_slice(&ROLLBACK_FORMAT);
        }
        Ok(len)
    }

    fn write(&mut self, offset: u64, data: &[u8]) -> Result<()> {
        self.has_cached_wal_mark |= offset == 0 && data.get(FORMAT) == Some(&WAL_FORMAT);
        match self.phase {
            // SQLite is rolling back what the server already has.
            Phase::Committed => self.spoil(),
            Phase::Prepared => self.phase = Phase::Open,
            _ => {}
        }
        self.change(|draft| draft.write(offset, data))
    }

    fn truncate(&mut self, len: u64) -> Result<()> {
        if self.phase == Phase::Committed {
            return Ok(());
        }
        self.change(|draft| draft.truncate(len))
    }

    fn len(&self) -> u64 {
        self.draft.len()
    }
}
