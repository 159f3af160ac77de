//! What only the connection knows: which databases it has, and what its transaction has done to each.

use std::{
    ffi::{CStr, c_char, c_int, c_void},
    ptr::null_mut,
};

use super::{
    control::database_in,
    host::{Host, c_str, c_string},
    sys,
};
use crate::{
    database::{Purpose, Shared},
    error::Result,
};

const MAIN: &CStr = c"main";

/// One database of a connection that is within a call on this thread.
#[derive(Clone, Copy)]
pub struct Schema<'a> {
    host: &'static Host,
    connection: *mut sys::Connection,
    name: &'a CStr,
}

impl<'a> Schema<'a> {
    /// The one whose file was opened as `file_name`. Before 3.39, SQLite can name only the main one.
    ///
    /// # Safety
    /// `connection` is calling the VFS on this thread, and will be for all of `'a`.
    pub unsafe fn find(connection: *mut sys::Connection, file_name: *const c_char) -> Option<Self> {
        let main = Self { host: Host::get().ok()?, connection, name: MAIN };
        [main].into_iter().chain(main.attached()).find(|schema| schema.file_name() == file_name)
    }

    /// Numbers 0 and 1 are the main and the temporary database.
    fn attached(self) -> impl Iterator<Item = Self> {
        // SAFETY: the connection is open, and its names outlive the call that it is making.
        let name = move |number| unsafe { c_str(self.host.db_name?(self.connection, number)) };
        (2..).map_while(name).map(move |name| Self { name, ..self })
    }

    fn file_name(&self) -> *const c_char {
        // SAFETY: the connection is open.
        unsafe { (self.host.db_filename)(self.connection, self.name.as_ptr()) }
    }

    /// One of the `TXN_` constants, if SQLite is new enough to say. Unlike a lock, a transaction
    /// begins only once its first lock has been granted, and ends even under exclusive locking.
    pub fn transaction(&self) -> Option<c_int> {
        // SAFETY: the connection is open.
        Some(unsafe { self.host.txn_state?(self.connection, self.name.as_ptr()) })
    }

    /// SQLite asks for a read lock first even if it will write, and does not say for which database a
    /// statement will.
    pub fn purpose(&self) -> Purpose {
        if self.attached().next().is_some() {
            return Purpose::Unknown;
        }
        match self.is_writing() {
            // SQLite is reading the schema to prepare one, or making a backup.
            None => return Purpose::Unknown,
            Some(false) => return Purpose::Read,
            Some(true) => {}
        }
        // The temporary database has no name until it is first used.
        let has_temporary = !Self { name: c"temp", ..*self }.file_name().is_null();
        if has_temporary || self.host.db_name.is_none() { Purpose::Unknown } else { Purpose::Write }
    }

    /// Whether any of the running statements may write. `None` if there is none.
    fn is_writing(&self) -> Option<bool> {
        let Host { next_stmt, stmt_busy, stmt_readonly, .. } = self.host;
        // SAFETY: the connection is open, and no statement is finalized during the call that it is making.
        unsafe {
            let after = |last| Some(next_stmt(self.connection, last)).filter(|it| !it.is_null());
            let statements = std::iter::successors(after(null_mut()), |last| after(*last));
            statements.filter(|it| stmt_busy(*it) != 0).map(|it| stmt_readonly(it) == 0).max()
        }
    }

    /// The connection's other databases in this VFS whose transaction is at least at `level`.
    pub fn siblings(self, level: c_int) -> Vec<(Self, Shared)> {
        let all = [Self { name: MAIN, ..self }].into_iter().chain(self.attached());
        let others =
            all.filter(|other| other.name != self.name && other.transaction() >= Some(level));
        others.filter_map(|other| Some((other, other.database()?))).collect()
    }

    /// `sqlite3_file_control` would take the database's mutex, and under a shared cache it may let
    /// go of the one that SQLite holds for the present call.
    fn database(&self) -> Option<Shared> {
        let name = self.file_name();
        // SAFETY: a name that is not empty is that of an open file, as SQLite gave it to a VFS.
        unsafe {
            c_str(name).filter(|name| !name.is_empty())?;
            database_of_journal(self.host, self.host.filename_journal?(name))
        }
    }

    /// Under exclusive locking SQLite never lets go of its cache, so a connection that another has
    /// overtaken would fail for good. In normal mode, the end of the transaction does it.
    ///
    /// Any pragma restarts the busy timeout, so SQLite may not be asked at each of its retries.
    pub fn start_over_if_exclusive(&self, database: &Shared, may_ask: bool) -> Result<()> {
        let (is_known, is_starting_over) =
            database.lock().map(|it| (it.is_exclusive, it.is_starting_over))?;
        // A pragma that names no database reaches only the main one's file.
        let is_exclusive =
            || is_known || (may_ask && self.name != MAIN && self.locking_mode("") == Some(true));
        if !is_starting_over && is_exclusive() && self.locking_mode("= NORMAL") == Some(false) {
            // The next read lock still takes the lease first, so as not to be overtaken in its turn.
            let mut database = database.lock()?;
            (database.is_exclusive, database.is_starting_over) = (true, true);
        }
        Ok(())
    }

    /// If this fails, the next read lock tries again.
    pub fn resume_exclusive_locking(&self) {
        self.locking_mode("= EXCLUSIVE");
    }

    /// Runs `PRAGMA locking_mode`, which touches no page, and tells whether it is now exclusive.
    /// SQLite will call the file's `file_control`, so no database may be locked. It refuses while it
    /// reads a schema.
    fn locking_mode(&self, assignment: &str) -> Option<bool> {
        unsafe extern "C" fn note(
            answer: *mut c_void,
            _: c_int,
            values: *mut *mut c_char,
            _: *mut *mut c_char,
        ) -> c_int {
            // SAFETY: the row has one column, and `answer` is the variable below.
            unsafe {
                answer.cast::<Option<bool>>().write(Some(c_str(*values) == Some(c"exclusive")))
            };
            sys::OK
        }
        let name = self.name.to_string_lossy().replace('"', "\"\"");
        let sql = c_string(&format!("PRAGMA \"{name}\".locking_mode {assignment}"));
        let mut is_exclusive: Option<bool> = None;
        let answer = (&raw mut is_exclusive).cast();
        // SAFETY: the connection is open, and the answer outlives the call.
        unsafe { (self.host.exec)(self.connection, sql.as_ptr(), Some(note), answer, null_mut()) };
        is_exclusive
    }
}

/// The database that a journal belongs to, if it is in this VFS and SQLite is new enough to say.
///
/// # Safety
/// `name` is a journal's, at the address that SQLite keeps it at.
pub unsafe fn database_of_journal(host: &Host, name: *const c_char) -> Option<Shared> {
    // SAFETY: as the caller promises.
    unsafe { database_in(host.database_file_object?(name)) }
}
