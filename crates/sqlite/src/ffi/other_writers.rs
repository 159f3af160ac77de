//! The other databases that a transaction has locked for writing, and whether it has changed them.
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
    ffi::{CStr, OsString, c_int},
    os::unix::ffi::OsStringExt,
    path::Path,
};

use super::{schema::Schema, sys};
use crate::{
    Error, Result,
    format::{DatabaseHeader, JournalHeader},
};

/// The write-locked databases before and after one table, in the connection's order. None is temporary
/// or in memory.
#[derive(Default)]
pub struct OtherWriters<'a> {
    earlier: Vec<Schema<'a>>,
    later: Vec<Schema<'a>>,
}

impl<'a> OtherWriters<'a> {
    pub fn beside(table: Schema<'a>) -> Self {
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

    /// Whether a file may commit before the table's first phase.
    pub fn has_earlier_wal_file(&self) -> bool {
        self.earlier.iter().any(is_wal_file)
    }

    /// Whether the first phase will come to another table after this one.
    pub fn has_later_changed_table(&self) -> Result<bool> {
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
    pub fn conflict(&self, commits_before_later: bool) -> Result<Option<Error>> {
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
            let header = || read_start(file, sys::FCNTL_FILE_POINTER).map(DatabaseHeader);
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
pub fn journal_header(schema: &Schema<'_>) -> Result<Option<JournalHeader>> {
    let header = JournalHeader(read_start(schema, sys::FCNTL_JOURNAL_POINTER)?);
    Ok(header.is_live().then_some(header))
}

/// The first bytes of the file that the file control `pointer` gives. Missing bytes are zeros.
fn read_start<const N: usize>(schema: &Schema<'_>, pointer: c_int) -> Result<[u8; N]> {
    let file = schema.file(pointer);
    let mut bytes = [0; N];
    // SAFETY: a file that has methods is open, and the buffer has `N` bytes.
    let code = unsafe {
        match file.as_ref().and_then(|file| file.methods.as_ref()) {
            Some(methods) => (methods.read)(file, bytes.as_mut_ptr().cast(), N as c_int, 0),
            None => sys::OK,
        }
    };
    match code {
        sys::OK | sys::IOERR_SHORT_READ => Ok(bytes),
        _ => Err(Error::refused(format!("cannot read a local file: SQLite's error {code}"))),
    }
}
