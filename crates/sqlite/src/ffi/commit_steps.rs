//! The calls that SQLite makes on a table's file during a commit, and the checks of other databases.
//!
//! Nothing can make a local file and a table commit as one, so a transaction that changes both must be
//! refused before either commits. SQLite goes through a connection's databases in order three times:
//!
//! | Pass | What commits in it |
//! |---|---|
//! | Exclusive locks, where not yet held | Nothing |
//! | The first phase | A file in WAL mode |
//! | The second phase | A file with a rollback journal |

use std::{
    ffi::{CStr, OsString},
    os::unix::ffi::OsStringExt,
    path::Path,
};

use super::{database_file::DatabaseFile, schema::Schema, sys};
use crate::{
    Error, Result,
    database::multi_db,
    format::{DatabaseHeader, JournalHeader},
};

impl DatabaseFile {
    fn other_writers(&self) -> OtherWriters<'_> {
        self.schema().map(OtherWriters::beside).unwrap_or_default()
    }

    /// The exclusive lock is the last call before an earlier file in WAL mode commits.
    pub fn refuse_after_wal_file(&self) -> Result<()> {
        let Some(schema) = self.schema() else { return Ok(()) };
        if !OtherWriters::beside(schema).earlier.iter().any(is_wal_file) {
            return Ok(());
        }
        // BEGIN EXCLUSIVE takes the lock before its changes, and so never asks again.
        let is_beginning = schema.transaction() != Some(sys::TXN_WRITE);
        if is_beginning || journal_header(&schema)?.is_some() {
            return Err(Error::BesideWalFile);
        }
        Ok(())
    }

    fn refuse_if_file_changed(&self, commits_now: bool) -> Result<()> {
        let Some(reason) = self.other_writers().conflict(commits_now)? else { return Ok(()) };
        multi_db::refuse_changes(self.shared()?, &self.siblings(sys::TXN_WRITE), reason)
    }

    /// SQLite has finished the first phase of a commit, or a rollback.
    pub fn prepare(&self, super_journal: Option<&CStr>) -> Result<()> {
        let is_in_transaction =
            if super_journal.is_some() { Some(true) } else { self.is_in_transaction() };
        self.database()?.prepare(is_in_transaction)?;
        match super_journal.map(CStr::to_bytes) {
            Some(name) if !multi_db::is_in_this_vfs(name) => self.commit_if_last(name),
            Some(_) => {
                let file = std::ptr::from_ref(self);
                // SAFETY: the check runs within this commit or never, and the file stays open that long.
                let check = move || unsafe { &*file }.refuse_if_file_changed(false);
                multi_db::add_prepared(self.shared()?, Box::new(check));
                self.refuse_if_file_changed(false)
            }
            // COMMIT turns autocommit on before it starts, and ROLLBACK only afterwards.
            None if is_in_transaction == Some(true) && self.is_autocommit() => {
                self.refuse_if_file_changed(false)
            }
            None => Ok(()),
        }
    }

    fn commit_if_last(&self, super_journal: &[u8]) -> Result<()> {
        // Before 3.39, only the super-journal shows what else is to commit.
        if self.schema().is_none() && !multi_db::lists_only_one_table(super_journal) {
            multi_db::refuse_changes(self.shared()?, &[], Error::NotAtomic)?;
        }
        if self.other_writers().has_later_changed_table()? {
            return Ok(());
        }
        self.refuse_if_file_changed(true)?;
        multi_db::commit_prepared(self.shared()?, &self.siblings(sys::TXN_WRITE))
    }

    pub fn finish(&self) -> Result<()> {
        // A later file that was empty shows its changes only after its first phase.
        if self.is_autocommit() {
            self.refuse_if_file_changed(false)?;
        }
        multi_db::finish(self.shared()?, &self.siblings(sys::TXN_WRITE))
    }
}

/// The write-locked databases before and after one table, in the connection's order. None is temporary
/// or in memory.
#[derive(Default)]
struct OtherWriters<'a> {
    earlier: Vec<Schema<'a>>,
    later: Vec<Schema<'a>>,
}

impl<'a> OtherWriters<'a> {
    fn beside(table: Schema<'a>) -> Self {
        let is_writer = |other: &Schema<'_>| {
            other.transaction() == Some(sys::TXN_WRITE) && other.path().is_some()
        };
        let mut all = table.all();
        let earlier = all.by_ref().take_while(|other| !other.is(&table));
        Self {
            earlier: earlier.filter(is_writer).collect(),
            later: all.filter(is_writer).collect(),
        }
    }

    /// Whether the first phase will come to another table after this one.
    fn has_later_changed_table(&self) -> Result<bool> {
        for table in self.later.iter().filter(|schema| schema.database().is_some()) {
            if journal_header(table)?.is_some() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Why no table may commit, if a local file that has not committed yet has changes.
    ///
    /// Any write lock gives an empty file its first page. Whether it has more shows only after its
    /// first phase, so it counts as changed if the tables commit before that.
    fn conflict(&self, commits_before_later: bool) -> Result<Option<Error>> {
        // A WAL file's changes are only in SQLite's cache, so its write lock counts as a change.
        if self.later.iter().any(is_wal_file) {
            return Ok(Some(Error::BesideWalFile));
        }
        let earlier = self.earlier.iter().map(|file| (file, false));
        let later = self.later.iter().map(|file| (file, commits_before_later));
        for (file, must_assume_changed) in earlier.chain(later) {
            if !file.is_local_file() || is_wal_file(file) {
                continue;
            }
            let Some(journal) = journal_header(file)? else { continue };
            let header = || file.read_start(sys::FCNTL_FILE_POINTER).map(DatabaseHeader);
            if must_assume_changed || !journal.is_of_empty_file() || !header()?.is_blank() {
                return Ok(Some(Error::NotAtomic));
            }
        }
        Ok(None)
    }
}

fn is_wal_file(schema: &Schema<'_>) -> bool {
    let wal_of = |path: &CStr| OsString::from_vec([path.to_bytes(), b"-wal"].concat());
    schema.is_local_file() && schema.path().is_some_and(|path| Path::new(&wal_of(path)).exists())
}

/// SQLite writes the header just before it first changes a page, also to a journal in memory.
fn journal_header(schema: &Schema<'_>) -> Result<Option<JournalHeader>> {
    let header = JournalHeader(schema.read_start(sys::FCNTL_JOURNAL_POINTER)?);
    Ok(header.is_live().then_some(header))
}
