//! The calls that SQLite makes on a table's file during a commit.

use std::ffi::CStr;

use super::{
    database_file::DatabaseFile,
    other_writers::{self, OtherWriters},
    sys,
};
use crate::{Error, Result, database::multi_db};

impl DatabaseFile {
    fn other_writers(&self) -> OtherWriters<'_> {
        self.schema().map(OtherWriters::beside).unwrap_or_default()
    }

    /// The exclusive lock is the last call before an earlier file in WAL mode commits.
    pub fn refuse_after_wal_file(&self) -> Result<()> {
        let Some(schema) = self.schema() else { return Ok(()) };
        if !OtherWriters::beside(schema).has_earlier_wal_file() {
            return Ok(());
        }
        // BEGIN EXCLUSIVE takes the lock before its changes, and so never asks again.
        let is_beginning = schema.transaction() != Some(sys::TXN_WRITE);
        if is_beginning || other_writers::journal_header(&schema)?.is_some() {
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
