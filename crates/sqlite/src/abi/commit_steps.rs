//! The calls that SQLite makes on a table's file during a commit.

use std::ffi::CStr;

use super::{
    database_file::DatabaseFile,
    sys,
    writers::{self, Writers},
};
use crate::{
    error::{Error, Result},
    joint,
};

impl DatabaseFile {
    fn writers(&self) -> Writers<'_> {
        self.schema().map(Writers::beside).unwrap_or_default()
    }

    /// The exclusive lock is the last call before an earlier file in WAL mode commits.
    pub fn refuse_after_wal_file(&self) -> Result<()> {
        let Some(schema) = self.schema() else { return Ok(()) };
        if !Writers::beside(schema).has_earlier_wal_file() {
            return Ok(());
        }
        // BEGIN EXCLUSIVE takes the lock before its changes, and so never asks again.
        let is_beginning = schema.transaction() != Some(sys::TXN_WRITE);
        if is_beginning || writers::journal_header(&schema)?.is_some() {
            return Err(Error::BesideWalFile);
        }
        Ok(())
    }

    fn refuse_beside_changed_file(&self, commits_now: bool) -> Result<()> {
        let Some(reason) = self.writers().conflict(commits_now)? else { return Ok(()) };
        joint::refuse_changes(self.shared()?, &self.siblings(sys::TXN_WRITE), reason)
    }

    /// SQLite has finished the first phase of a commit, or a rollback.
    pub fn prepare(&self, super_journal: Option<&CStr>) -> Result<()> {
        let is_in_transaction = super_journal.map(|_| true).or_else(|| self.is_in_transaction());
        self.database()?.prepare(is_in_transaction)?;
        match super_journal.map(CStr::to_bytes) {
            Some(name) if joint::is_elsewhere(name) => self.commit_if_last(name),
            Some(_) => {
                let file = std::ptr::from_ref(self);
                // SAFETY: the check runs within this commit or never, and the file stays open that long.
                let check = move || unsafe { &*file }.refuse_beside_changed_file(false);
                joint::prepared(self.shared()?, Box::new(check));
                self.refuse_beside_changed_file(false)
            }
            // COMMIT turns autocommit on before it starts, and ROLLBACK only afterwards.
            None if is_in_transaction == Some(true) && self.is_autocommit() => {
                self.refuse_beside_changed_file(false)
            }
            None => Ok(()),
        }
    }

    fn commit_if_last(&self, super_journal: &[u8]) -> Result<()> {
        // Before 3.39, only the super-journal shows what else is to commit.
        if self.schema().is_none() && !joint::lists_only_one_table(super_journal) {
            joint::refuse_changes(self.shared()?, &[], Error::Split)?;
        }
        if self.writers().has_later_changed_table()? {
            return Ok(());
        }
        self.refuse_beside_changed_file(true)?;
        joint::commit_prepared(self.shared()?, &self.siblings(sys::TXN_WRITE))
    }

    pub fn finish(&self) -> Result<()> {
        // Only now does a later file that was empty show its changes.
        if self.is_autocommit() {
            self.refuse_beside_changed_file(false)?;
        }
        joint::finish(self.shared()?, &self.siblings(sys::TXN_WRITE))
    }
}
