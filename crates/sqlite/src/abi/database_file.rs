//! A database's file, with what SQLite has said about the connection that uses it.

use std::{
    cell::{Cell, OnceCell},
    ffi::{CStr, CString, c_char, c_int},
    sync::{Arc, Mutex, MutexGuard},
};

use super::{
    connection::Schema,
    host::{Host, c_str},
    process::ProcessHooks,
    sys, vfs,
};
use crate::{
    database::{Database, Lock, OpenMode, Shared},
    error::{Error, Result},
    joint,
    settings::Settings,
};

pub struct DatabaseFile {
    /// As SQLite passed it to `open`, so the URI's parameters follow it. It outlives the file.
    name: *const c_char,
    mode: OpenMode,
    /// Empty while it is not known that a plain name means a table.
    database: OnceCell<Shared>,
    /// Where SQLite keeps the connection that is using the file. A shared cache has several.
    pub connection: Cell<*const *mut sys::Connection>,
    pub busy_handler: Cell<Option<sys::BusyHandler>>,
    /// Exclusive locking was turned off so that SQLite would start over, and is to be put back.
    pub is_starting_over: Cell<bool>,
    /// A write lock was refused as overtaken, and SQLite has not let go of its read lock since.
    was_overtaken: Cell<bool>,
}

impl DatabaseFile {
    /// # Safety
    /// `name` is what SQLite passed to `open` for a main database.
    pub unsafe fn open(name: *const c_char, flags: c_int) -> Result<Self> {
        let mode = match flags {
            _ if flags & sys::OPEN_CREATE != 0 => OpenMode::Create,
            _ if flags & sys::OPEN_READWRITE != 0 => OpenMode::ReadWrite,
            _ => OpenMode::ReadOnly,
        };
        let file = Self {
            name,
            mode,
            database: OnceCell::new(),
            connection: Cell::new(std::ptr::null()),
            busy_handler: Cell::new(None),
            is_starting_over: Cell::new(false),
            was_overtaken: Cell::new(false),
        };
        // ATTACH and VACUUM INTO hand every name to the main database's VFS, and a backup meant for
        // a local file must not end up on some server. So a plain name waits for the sign that it
        // is a connection's main database, whose VFS somebody has chosen.
        if vfs::is_default() || file.parameter("vfs").or(file.parameter("server")).is_some() {
            file.connect()?;
        }
        Ok(file)
    }

    fn parameter(&self, key: &str) -> Option<String> {
        let (host, key) = (Host::get().ok()?, CString::new(key).ok()?);
        // SAFETY: the value is null or lives as long as the name.
        let value = unsafe { c_str((host.uri_parameter)(self.name, key.as_ptr())) };
        value.map(|value| value.to_string_lossy().into_owned())
    }

    pub fn connect(&self) -> Result<()> {
        let host = Host::get()?;
        // SAFETY: the name is a main database's.
        let is_set = |key: &CStr| unsafe { (host.uri_boolean)(self.name, key.as_ptr(), 0) } != 0;
        if is_set(c"nolock") || is_set(c"immutable") {
            return Err(Error::refused("transactions need locks; leave out nolock and immutable"));
        }
        let mut settings =
            Settings::read(|key| self.parameter(key), |name| std::env::var(name).ok())?;
        settings.options = settings.options.hooks(&ProcessHooks);
        // SAFETY: the name is a C string.
        let table = unsafe { CStr::from_ptr(self.name) }.to_str();
        let table = table.map_err(|_| Error::refused("a table name must be UTF-8"))?;
        let database = Database::open(table, self.mode, &settings)?;
        self.database.get_or_init(|| Arc::new(Mutex::new(database)));
        Ok(())
    }

    pub fn is_connected(&self) -> bool {
        self.database.get().is_some()
    }

    pub fn shared(&self) -> Result<&Shared> {
        self.database.get().ok_or(Error::Unplaced)
    }

    pub fn database(&self) -> Result<MutexGuard<'_, Database>> {
        Ok(self.shared()?.lock()?)
    }

    fn connection(&self) -> Option<*mut sys::Connection> {
        // SAFETY: SQLite keeps this place for as long as the file is open.
        unsafe { self.connection.get().as_ref() }
            .copied()
            .filter(|connection| !connection.is_null())
    }

    fn schema(&self) -> Option<Schema<'_>> {
        // SAFETY: the methods that ask are called by that connection, and the result ends with them.
        unsafe { Schema::find(self.connection()?, self.name) }
    }

    fn siblings(&self, level: c_int) -> Vec<Shared> {
        self.schema().map(|schema| schema.siblings(level)).unwrap_or_default()
    }

    fn is_in_transaction(&self) -> Option<bool> {
        Some(self.schema()?.transaction()? != sys::TXN_NONE)
    }

    pub fn lock(&self, wanted: Lock) -> Result<()> {
        let handler = || self.busy_handler.get().is_some_and(|handler| handler.wants_to_wait());
        if wanted == Lock::Write {
            let locked = self.database()?.lock_to_write(self.can_retry().then_some(&handler));
            return locked.inspect_err(|error| self.start_over_after(error));
        }
        joint::with_all(&self.siblings(sys::TXN_READ), |mut siblings| {
            self.database()?.lock_to_read(&mut siblings, &handler)
        })?;
        self.was_overtaken.set(false);
        if self.is_starting_over.get()
            && !self.database()?.is_held_back()
            && let Some(schema) = self.schema()
        {
            schema.locking_mode("= EXCLUSIVE");
        }
        Ok(())
    }

    /// Whether SQLite would answer `SQLITE_BUSY` by starting over, which it can't once it has read.
    /// If that is not known, it waits by itself where it can.
    fn can_retry(&self) -> bool {
        match (self.is_in_transaction(), self.connection(), Host::get()) {
            (Some(is_in_transaction), ..) => !is_in_transaction,
            // SAFETY: the connection is open.
            (None, Some(connection), Ok(host)) => {
                (unsafe { (host.get_autocommit)(connection) }) != 0
            }
            _ => true,
        }
    }

    /// Under exclusive locking SQLite never lets go of its cache, so a connection that another has
    /// overtaken would fail for good. In normal mode, the end of the transaction does it.
    pub fn start_over_after(&self, error: &Error) {
        // Any pragma restarts the busy timeout, so none may run at each of SQLite's retries.
        let may_ask = match error {
            Error::SnapshotLost => true,
            Error::Overtaken => self.was_overtaken.replace(true),
            _ => return,
        };
        let Some(schema) = self.schema().filter(|_| !self.is_starting_over.get()) else { return };
        let is_known = self.database().is_ok_and(|database| database.is_exclusive);
        // A pragma that names no database reaches only the main one's file.
        if is_known || (may_ask && !schema.is_main() && schema.locking_mode("")) {
            schema.locking_mode("= NORMAL");
            self.is_starting_over.set(true);
            // So that the next read lock takes the lease first, and is not overtaken in its turn.
            if let Ok(mut database) = self.database() {
                database.is_exclusive = true;
            }
        }
    }

    /// SQLite has finished the first phase of a commit, or a rollback.
    pub fn prepare(&self, super_journal: Option<&CStr>) -> Result<()> {
        self.database()?.prepare(self.is_in_transaction().unwrap_or(true))?;
        let Some(name) = super_journal else { return Ok(()) };
        joint::prepared(self.shared()?, name.to_bytes(), &self.siblings(sys::TXN_WRITE))
    }

    pub fn finish(&self) -> Result<()> {
        joint::finish(self.shared()?, &self.siblings(sys::TXN_WRITE))
    }
}

impl sys::BusyHandler {
    fn wants_to_wait(&self) -> bool {
        // SAFETY: SQLite lends the handler to the VFS for as long as the file is open.
        self.call.is_some_and(|call| unsafe { call(self.argument) } != 0)
    }
}
