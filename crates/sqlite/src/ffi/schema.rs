//! What only the connection knows: which databases it has, and what its transaction has done to each.

use std::{
    ffi::{CStr, c_char, c_int, c_void},
    ptr::null_mut,
};

use super::{
    api::{Api, c_str, c_string},
    sys::{self, Text},
};
use crate::{
    Error, Result,
    database::{Intent, SharedDatabase},
};

const MAIN: &CStr = c"main";
/// The extension's own file control: sets an `Option<SharedDatabase>` to the file's database.
pub const GET_DATABASE: c_int = c_int::from_be_bytes(*b"eevb");

/// One of the databases (SQLite's "schemas") of a connection that is calling the VFS on this thread.
#[derive(Clone, Copy)]
pub struct Schema<'a> {
    api: &'static Api,
    connection: *mut sys::Connection,
    name: &'a CStr,
}

impl<'a> Schema<'a> {
    /// The database that was opened as `file_name`. Before 3.39, SQLite can name only the main database.
    ///
    /// # Safety
    /// `connection` is calling the VFS on this thread, and will be for all of `'a`.
    pub unsafe fn find(connection: *mut sys::Connection, file_name: *const c_char) -> Option<Self> {
        let main = Self { api: Api::get().ok()?, connection, name: MAIN };
        main.all().find(|schema| schema.file_name() == file_name)
    }

    /// The connection's databases in order, except the temporary database.
    pub fn all(self) -> impl Iterator<Item = Self> {
        [Self { name: MAIN, ..self }].into_iter().chain(self.attached())
    }

    pub fn is(&self, other: &Schema<'_>) -> bool {
        self.name == other.name
    }

    /// Numbers 0 and 1 are the main and the temporary database.
    fn attached(self) -> impl Iterator<Item = Self> {
        // SAFETY: the connection is open, and its names outlive the call that it is making.
        let name = move |number| unsafe { c_str(self.api.db_name?(self.connection, number)) };
        (2..).map_while(name).map(move |name| Self { name, ..self })
    }

    fn file_name(&self) -> *const c_char {
        // SAFETY: the connection is open.
        unsafe { (self.api.db_filename)(self.connection, self.name.as_ptr()) }
    }

    /// `None` for a database that is temporary or in memory.
    pub fn path(&self) -> Option<&'a CStr> {
        // SAFETY: the name lasts as long as the file is open.
        unsafe { c_str(self.file_name()) }.filter(|name| !name.is_empty())
    }

    /// The first bytes of the file that `FCNTL_FILE_POINTER` or `FCNTL_JOURNAL_POINTER` gives. Missing
    /// bytes are zeros. Under a shared cache this may briefly release the calling database's mutex, so ask
    /// about another only between statements.
    pub fn read_start<const N: usize>(&self, operation: c_int) -> Result<[u8; N]> {
        let mut file: *mut sys::File = null_mut();
        let mut bytes = [0; N];
        // SAFETY: the connection is open, both operations set a pointer, a file that has methods is
        // open, and the buffer has `N` bytes.
        let code = unsafe {
            let argument = (&raw mut file).cast();
            (self.api.file_control)(self.connection, self.name.as_ptr(), operation, argument);
            let methods = file.as_ref().and_then(|file| file.methods.as_ref());
            methods.map_or(sys::OK, |io| (io.read)(file, bytes.as_mut_ptr(), N as c_int, 0))
        };
        match code {
            sys::OK | sys::IOERR_SHORT_READ => Ok(bytes),
            _ => Err(Error::refused(format!("cannot read a local file: SQLite's error {code}"))),
        }
    }

    /// One of the `TXN_` constants, if SQLite is new enough to say. Unlike a lock, a transaction
    /// begins only once its first lock has been granted, and ends even under exclusive locking.
    pub fn transaction(&self) -> Option<c_int> {
        // SAFETY: the connection is open.
        Some(unsafe { self.api.txn_state?(self.connection, self.name.as_ptr()) })
    }

    /// SQLite asks for a read lock first even if it will write, and does not say which database a
    /// statement will write.
    pub fn intent(&self) -> Intent {
        if self.attached().next().is_some() {
            return Intent::Unknown;
        }
        // The temporary database has no name until it is first used.
        let has_temporary = || !Self { name: c"temp", ..*self }.file_name().is_null();
        match self.has_writing_statement() {
            Some(false) => Intent::Read,
            Some(true) if !has_temporary() && self.api.db_name.is_some() => Intent::Write,
            _ => Intent::Unknown,
        }
    }

    /// Whether any of the running statements may write. `None` if none is running, as when SQLite
    /// reads the schema to prepare a statement, or makes a backup.
    fn has_writing_statement(&self) -> Option<bool> {
        let Api { next_stmt, stmt_busy, stmt_readonly, .. } = self.api;
        // SAFETY: the connection is open, and no statement is finalized during the call that it is making.
        unsafe {
            let after =
                |last| Some(next_stmt(self.connection, last)).filter(|next| !next.is_null());
            let statements = std::iter::successors(after(null_mut()), |last| after(*last));
            let running = statements.filter(|statement| stmt_busy(*statement) != 0);
            running.map(|statement| stmt_readonly(statement) == 0).max()
        }
    }

    /// The connection's other databases in this VFS whose transaction is at least at `level`.
    pub fn siblings(self, level: c_int) -> Vec<SharedDatabase> {
        let others =
            self.all().filter(|other| !other.is(&self) && other.transaction() >= Some(level));
        others.filter_map(|other| other.database()).collect()
    }

    /// `None` unless this is a table. Avoids `sqlite3_file_control`, which takes the database's mutex,
    /// and under a shared cache may release the mutex that SQLite holds for the present call.
    pub fn database(&self) -> Option<SharedDatabase> {
        let name = self.path()?.as_ptr();
        // SAFETY: the name is that of an open file, as SQLite gave it to a VFS.
        unsafe { database_of_journal(self.api, self.api.filename_journal?(name)) }
    }

    /// A `locking_mode` pragma that names no database is shown only to the main database's VFS, yet sets
    /// all databases. This undoes it for an attached table, whose database must not be locked.
    ///
    /// Returns false if it can't. While SQLite reads a schema, it refuses a pragma that names a
    /// database, and a pragma that names none would take local files out of exclusive mode too.
    pub fn leave_exclusive_mode(&self, is_reading_schema: bool) -> bool {
        let main = Self { name: MAIN, ..*self };
        if main.database().is_some() || self.locking_mode("locking_mode") != Some(true) {
            return true;
        }
        if !self.all().any(|schema| schema.is_local_file()) {
            return self.locking_mode("locking_mode = NORMAL").is_some();
        }
        let name = self.name.to_string_lossy().replace('"', "\"\"");
        !is_reading_schema
            && self.locking_mode(&format!("\"{name}\".locking_mode = NORMAL")).is_some()
    }

    pub fn is_local_file(&self) -> bool {
        self.path().is_some() && self.database().is_none()
    }

    /// Runs the pragma, which touches no page, and tells whether the mode is now exclusive.
    fn locking_mode(&self, pragma: &str) -> Option<bool> {
        let sql = c_string(&format!("PRAGMA {pragma}"));
        let mut is_exclusive: Option<bool> = None;
        let answer = (&raw mut is_exclusive).cast();
        // SAFETY: the connection is open, and the answer outlives the call.
        unsafe { (self.api.exec)(self.connection, sql.as_ptr(), Some(on_row), answer, null_mut()) };
        is_exclusive
    }
}

/// The database that a journal belongs to, if it is in this VFS and SQLite is new enough to say.
///
/// # Safety
/// `name` is a journal's, at the address that SQLite keeps it at.
pub unsafe fn database_of_journal(api: &Api, name: *const c_char) -> Option<SharedDatabase> {
    let mut database: Option<SharedDatabase> = None;
    // SAFETY: as the caller promises, and a file that has methods is open. Another VFS ignores the
    // operation, or passes it on if it wraps this VFS.
    unsafe {
        let file = api.database_file_object?(name);
        let file_control = file.as_ref()?.methods.as_ref()?.file_control;
        file_control(file, GET_DATABASE, (&raw mut database).cast());
    }
    database
}

unsafe extern "C" fn on_row(out: *mut c_void, _: c_int, row: *mut Text, _: *mut Text) -> c_int {
    // SAFETY: the row has one column, and `out` is the answer in `locking_mode`.
    unsafe { *out.cast::<Option<bool>>() = Some(c_str(*row) == Some(c"exclusive")) };
    sys::OK
}
