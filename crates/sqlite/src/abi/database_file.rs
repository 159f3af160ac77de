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
    busy,
    database::{Database, Lock, OpenMode, Purpose, Shared},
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
    /// A write lock was refused as overtaken, and SQLite has not let go of its read lock since.
    was_overtaken: Cell<bool>,
    /// The last read lock was given an old snapshot, to match the connection's other databases.
    was_held_back: Cell<bool>,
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
        let mut file = Self {
            name,
            mode,
            database: OnceCell::new(),
            connection: Cell::new(std::ptr::null()),
            busy_handler: Cell::new(None),
            was_overtaken: Cell::new(false),
            was_held_back: Cell::new(false),
        };
        if file.parameter("snapshot").is_some() {
            // SQLite would hand the file to any connection that names the table, and the reverse.
            if file.parameter("cache").is_some_and(|cache| cache == "shared") {
                return Err(Error::refused(
                    "a snapshot can't have a shared cache; leave out cache=shared",
                ));
            }
            file.mode = OpenMode::ReadOnly;
        }
        // ATTACH and VACUUM INTO hand every name to the main database's VFS, and a backup meant for
        // a local file must not end up on some server. So a plain name waits for the sign that it
        // is a connection's main database, whose VFS somebody has chosen.
        if vfs::is_default() || file.parameter("vfs").or(file.parameter("server")).is_some() {
            file.connect()?;
        }
        Ok(file)
    }

    /// `flags` as SQLite is to take them.
    pub fn granted(&self, flags: c_int) -> c_int {
        match self.mode {
            OpenMode::ReadOnly => {
                flags & !(sys::OPEN_READWRITE | sys::OPEN_CREATE) | sys::OPEN_READONLY
            }
            _ => flags,
        }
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

    fn siblings(&self, level: c_int) -> (Vec<Schema<'_>>, Vec<Shared>) {
        self.schema().into_iter().flat_map(|schema| schema.siblings(level)).unzip()
    }

    fn is_in_transaction(&self) -> Option<bool> {
        Some(self.schema()?.transaction()? != sys::TXN_NONE)
    }

    fn is_autocommit(&self) -> bool {
        let (Ok(host), Some(connection)) = (Host::get(), self.connection()) else { return true };
        // SAFETY: the connection is open.
        unsafe { (host.get_autocommit)(connection) != 0 }
    }

    pub fn lock(&self, wanted: Lock) -> Result<()> {
        let handler = || self.busy_handler.get().is_some_and(|handler| handler.wants_to_wait());
        if wanted != Lock::Write {
            return self.lock_to_read(&handler);
        }
        // SQLite answers `SQLITE_BUSY` by starting over only if it has not read the database yet.
        // Where that is not known, it is left to wait by itself.
        let is_autocommit = self.is_autocommit();
        let can_retry = self.is_in_transaction().map_or(is_autocommit, |has_read| !has_read);
        let locked = self.database()?.lock_to_write(can_retry.then_some(&handler), is_autocommit);
        locked.inspect_err(|error| self.start_over_after(error))
    }

    fn lock_to_read(&self, handler: busy::Handler<'_>) -> Result<()> {
        let (schemas, siblings) = self.siblings(sys::TXN_READ);
        let purpose = self.schema().map_or(Purpose::Unknown, |schema| schema.purpose());
        let locked = joint::with_siblings(self.shared()?, &siblings, |database, mut siblings| {
            database.lock_to_read(&mut siblings, purpose, handler)?;
            Ok((database.is_held_back(), database.is_starting_over))
        });
        if matches!(locked, Err(Error::SnapshotLost)) {
            // It is their snapshot that is lost.
            for (schema, sibling) in schemas.iter().zip(&siblings) {
                schema.start_over_if_exclusive(sibling, true)?;
            }
        }
        let (is_held_back, is_starting_over) = locked?;
        self.was_overtaken.set(false);
        let was_held_back = self.was_held_back.replace(is_held_back);
        if is_held_back {
            // The next transaction must not inherit this one's old snapshot.
            self.start_over_if_exclusive(!was_held_back);
        } else if is_starting_over && let Some(schema) = self.schema() {
            schema.resume_exclusive_locking();
        }
        Ok(())
    }

    pub fn start_over_after(&self, error: &Error) {
        match error {
            Error::SnapshotLost | Error::Spoiled => self.start_over_if_exclusive(true),
            Error::Overtaken => self.start_over_if_exclusive(self.was_overtaken.replace(true)),
            _ => {}
        }
    }

    /// It fails only after a panic, which the next call reports.
    fn start_over_if_exclusive(&self, may_ask: bool) {
        if let (Some(schema), Ok(database)) = (self.schema(), self.shared()) {
            let _ = schema.start_over_if_exclusive(database, may_ask);
        }
    }

    /// SQLite has finished the first phase of a commit, or a rollback.
    pub fn prepare(&self, super_journal: Option<&CStr>) -> Result<()> {
        let is_in_transaction = super_journal.map(|_| true).or_else(|| self.is_in_transaction());
        self.database()?.prepare(is_in_transaction)?;
        let Some(name) = super_journal else { return Ok(()) };
        joint::prepared(self.shared()?, name.to_bytes(), &self.siblings(sys::TXN_WRITE).1)
    }

    pub fn finish(&self) -> Result<()> {
        joint::finish(self.shared()?, &self.siblings(sys::TXN_WRITE).1)?;
        if self.database()?.has_cached_wal_mark {
            self.start_over_if_exclusive(true);
        }
        Ok(())
    }
}

impl sys::BusyHandler {
    fn wants_to_wait(&self) -> bool {
        // SAFETY: SQLite lends the handler to the VFS for as long as the file is open.
        self.call.is_some_and(|call| unsafe { call(self.argument) } != 0)
    }
}
