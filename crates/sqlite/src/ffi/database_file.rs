//! A database's file, with what SQLite has said about the connection that uses it.

use std::{
    cell::{Cell, OnceCell},
    env,
    ffi::{CStr, c_char, c_int},
    ops::RangeInclusive,
    sync::{
        Arc, Mutex, MutexGuard,
        atomic::{AtomicBool, Ordering},
    },
};

use eeva_connections::process_local;

use super::{
    api::{Api, uri_parameters},
    read_locks::{ReadLock, ReadLocks},
    schema::Schema,
    sys,
};
use crate::{
    Error, Result,
    config::{IS_DEFAULT_VFS, Parameters, Past, Settings, full_name},
    database::{Database, Intent, Lock, SharedDatabase, busy, multi_db},
    file::File,
    table::{KnownTable, OpenMode},
};

/// The page sizes that SQLite picks by itself to match the sector size.
const DEFAULT_PAGE_SIZES: RangeInclusive<usize> = 4096..=8192;

pub struct DatabaseFile {
    /// The pointer that SQLite passed to `open`, which outlives the file.
    name: *const c_char,
    mode: OpenMode,
    /// The table and its settings as they were at the open, or why they can never work.
    target: Result<(String, Arc<Settings>), String>,
    /// False for a plain name, which means a table only if this is a main database.
    names_table: bool,
    is_main: Cell<bool>,
    /// Empty until the table has been reached.
    database: OnceCell<SharedDatabase>,
    /// Set if the process has had the table open before. It is then reached only at the first lock.
    known: Option<KnownTable>,
    /// The cause of the latest failure, for `PRAGMA eeva_last_error`.
    last_error: Mutex<Option<String>>,
    /// Where SQLite keeps the connection that is using the file.
    connection: Cell<*const *mut sys::Connection>,
    /// A second connection has joined through a shared cache.
    is_cache_shared: AtomicBool,
    pub busy_handler: Cell<Option<sys::BusyHandler>>,
    was_locked: Cell<bool>,
    /// These two are used only where SQLite can't name a connection's databases.
    read_locks: Arc<ReadLocks>,
    read_lock: Cell<Option<ReadLock>>,
    /// A pragma that names this database has put SQLite in normal locking mode.
    was_set_to_normal: Cell<bool>,
    /// A write lock was refused with `SQLITE_BUSY_SNAPSHOT`, and there has been no read lock since.
    had_busy_snapshot: Cell<bool>,
}

impl DatabaseFile {
    /// Never fails, since the `sqlite3` shell would go on with a database in memory. Each statement
    /// tries again instead, and reports the cause.
    ///
    /// # Safety
    /// `name` is what SQLite passed to `open` for a main database.
    pub unsafe fn open(name: *const c_char, flags: c_int) -> Self {
        // SAFETY: as the caller promises.
        let parameters = unsafe { uri_parameters(name) };
        let mode = match flags {
            _ if Past::parameters(&parameters).next().is_some() => OpenMode::ReadOnly,
            _ if flags & sys::OPEN_CREATE != 0 => OpenMode::Create,
            _ if flags & sys::OPEN_READWRITE != 0 => OpenMode::ReadWrite,
            _ => OpenMode::ReadOnly,
        };
        // ATTACH and VACUUM INTO hand every name to the main database's VFS, and a backup meant for
        // a local file must not end up on some server. So a plain name waits for the sign that it
        // is a connection's main database, whose VFS somebody has chosen.
        let names_table =
            *IS_DEFAULT_VFS || parameters.get("vfs").or(parameters.get("server")).is_some();
        // SAFETY: as the caller promises.
        let target = unsafe { target(name, &parameters) }.map_err(|error| error.to_string());
        let known =
            target.as_ref().ok().and_then(|(table, settings)| KnownTable::find(table, settings));
        let file = Self {
            name,
            mode,
            target,
            known,
            last_error: Mutex::default(),
            names_table,
            is_main: Cell::new(false),
            database: OnceCell::new(),
            connection: Cell::new(std::ptr::null()),
            is_cache_shared: AtomicBool::new(false),
            busy_handler: Cell::new(None),
            was_locked: Cell::new(false),
            read_locks: process_local(),
            read_lock: Cell::new(None),
            was_set_to_normal: Cell::new(false),
            had_busy_snapshot: Cell::new(false),
        };
        if names_table {
            file.connect_unless_known();
        }
        file
    }

    fn connect_unless_known(&self) {
        if self.known.is_none()
            && let Err(error) = self.connect(Lock::None)
        {
            self.note_error(&error);
        }
    }

    /// A rollback's failure is not noted, since it would hide the failure that caused the rollback.
    pub fn note_error(&self, error: &Error) {
        if !matches!(error, Error::Poisoned)
            && let Ok(mut last_error) = self.last_error.lock()
        {
            *last_error = Some(error.to_string());
        }
    }

    pub fn last_error(&self) -> Result<Option<String>> {
        Ok(self.last_error.lock()?.clone())
    }

    /// SQLite sizes a new database's pages to match, and until its first lock any other's too.
    pub fn sector_size(&self) -> Option<usize> {
        match self.database() {
            Ok(database) => Some(database.page_size()),
            Err(_) => self.known.map(|known| known.page_size),
        }
    }

    /// Returns the page size that the database must be given, if any.
    pub fn open_as_main(&self) -> Result<Option<usize>> {
        // SQLite has already asked for the sector size, which only a connected file knows.
        let knew_page_size = self.is_connected();
        if !self.is_main.replace(true) && !self.names_table {
            self.connect_unless_known();
        }
        if !self.is_connected() {
            let page_size = self.known.map(|known| known.page_size);
            return Ok(page_size.filter(|size| !DEFAULT_PAGE_SIZES.contains(size)));
        }
        let mut database = self.database()?;
        database.is_main = true;
        let is_already_right = knew_page_size && DEFAULT_PAGE_SIZES.contains(&database.page_size());
        Ok((database.len() == 0 && !is_already_right).then(|| database.page_size()))
    }

    pub fn add_connection(&self, slot: *const *mut sys::Connection) {
        if !self.connection.replace(slot).is_null() {
            self.is_cache_shared.store(true, Ordering::Relaxed);
        }
    }

    /// The open flags to report back to SQLite.
    pub fn granted_flags(&self, flags: c_int) -> c_int {
        let read_only = flags & !(sys::OPEN_READWRITE | sys::OPEN_CREATE) | sys::OPEN_READONLY;
        if self.mode == OpenMode::ReadOnly { read_only } else { flags }
    }

    /// If this reaches the table, the database starts with `lock`.
    fn connect(&self, lock: Lock) -> Result<()> {
        if self.is_connected() {
            return Ok(());
        }
        if !self.names_table && !self.is_main.get() {
            return Err(Error::AmbiguousName);
        }
        let (table, settings) =
            self.target.as_ref().map_err(|why| Error::OpenFailed(why.clone()))?;
        let mut database = Database::open(table, self.mode, settings, lock)
            .map_err(|error| Error::OpenFailed(error.to_string()))?;
        database.is_main = self.is_main.get();
        self.database.get_or_init(|| Arc::new(Mutex::new(database)));
        Ok(())
    }

    /// Why there is no database. Does not try to connect.
    pub fn failure(&self) -> Error {
        match &self.target {
            Err(reason) => Error::OpenFailed(reason.clone()),
            Ok(_) => Error::AmbiguousName,
        }
    }

    pub fn is_connected(&self) -> bool {
        self.database.get().is_some()
    }

    pub fn shared(&self) -> Result<&SharedDatabase> {
        self.database.get().ok_or(Error::AmbiguousName)
    }

    pub fn database(&self) -> Result<MutexGuard<'_, Database>> {
        Ok(self.shared()?.lock()?)
    }

    fn connection(&self) -> Option<*mut sys::Connection> {
        // SAFETY: SQLite keeps the slot for as long as the file is open.
        let connection = *unsafe { self.connection.get().as_ref() }?;
        (!connection.is_null()).then_some(connection)
    }

    pub fn schema(&self) -> Option<Schema<'_>> {
        // SAFETY: the connection is calling the VFS, and the result does not outlive that call.
        unsafe { Schema::find(self.connection()?, self.name) }
    }

    /// The connection's other tables whose transaction is at least at `level`.
    pub fn siblings(&self, level: c_int) -> Vec<SharedDatabase> {
        let Some(connection) = self.tracked_connection() else {
            return self.schema().map(|schema| schema.siblings(level)).unwrap_or_default();
        };
        let mut others = self.read_locks.held_by(connection);
        others.retain(|other| !self.database.get().is_some_and(|own| Arc::ptr_eq(own, other)));
        if level == sys::TXN_WRITE {
            others.retain(|other| other.lock().is_ok_and(|other| other.has_write_lock()));
        }
        others
    }

    pub fn is_in_transaction(&self) -> Option<bool> {
        Some(self.schema()?.transaction()? != sys::TXN_NONE)
    }

    pub fn is_autocommit(&self) -> bool {
        let (Ok(api), Some(connection)) = (Api::get(), self.connection()) else { return true };
        // SAFETY: the connection is open.
        unsafe { (api.get_autocommit)(connection) != 0 }
    }

    /// Sets the mode if one is `wanted`, and tells whether it is exclusive.
    pub fn locking_mode(&self, wanted: Option<bool>) -> Result<bool> {
        if wanted == Some(false) {
            self.was_set_to_normal.set(true);
        }
        if wanted != Some(true) && !self.is_connected() {
            return Ok(false);
        }
        self.connect(Lock::None)?;
        let mut database = self.database()?;
        if let Some(is_exclusive) = wanted {
            database.set_exclusive(is_exclusive);
        }
        Ok(database.is_exclusive())
    }

    pub fn lock(&self, wanted: Lock) -> Result<()> {
        let handler = || self.busy_handler.get().is_some_and(|handler| handler.wants_to_wait());
        if wanted != Lock::Write {
            return self.lock_to_read(&handler);
        }
        // SQLite answers `SQLITE_BUSY` by starting over only if it has not read the database yet.
        // Where that is not known, SQLite is left to wait by itself.
        let is_autocommit = self.is_autocommit();
        let can_retry = self.is_in_transaction().map_or(is_autocommit, |has_read| !has_read);
        let locked = self.database()?.lock_to_write(can_retry.then_some(&handler), is_autocommit);
        locked.inspect_err(|error| self.recover_from(error))
    }

    pub fn unlock(&self, kept: Lock) -> Result<()> {
        if kept == Lock::None {
            self.read_lock.take();
        }
        if self.is_connected() {
            self.database()?.unlock(kept);
        }
        Ok(())
    }

    /// The connection's key in [`ReadLocks`], if SQLite can't name its databases. `None` under a shared
    /// cache, whose lock belongs to no single connection.
    fn tracked_connection(&self) -> Option<usize> {
        let can_name_databases = Api::get().ok()?.db_name.is_some();
        if can_name_databases || self.is_cache_shared.load(Ordering::Relaxed) {
            return None;
        }
        Some(self.connection()?.addr())
    }

    fn lock_to_read(&self, handler: busy::Handler<'_>) -> Result<()> {
        let siblings = self.siblings(sys::TXN_READ);
        let intent = self.schema().map_or(Intent::Unknown, |schema| schema.intent());
        // The look-up that reaches the table can serve this lock too, if the lock needs no more than
        // the latest snapshot.
        let has_staleness =
            self.target.as_ref().is_ok_and(|(_, settings)| settings.max_staleness.is_some());
        let is_plain = siblings.is_empty() && intent != Intent::Write && !has_staleness;
        self.connect(if is_plain { Lock::Read } else { Lock::None })?;
        let is_held_back =
            multi_db::with_siblings(self.shared()?, &siblings, |database, mut siblings| {
                database.lock_to_read(&mut siblings, intent, handler)?;
                Ok(database.is_held_back())
            })?;
        // Any pragma restarts the busy timeout, so a retry that can't succeed would never end.
        let is_futile_retry = self.had_busy_snapshot.replace(false) && is_held_back;
        if !is_futile_retry && !self.leave_exclusive_mode() && !self.was_set_to_normal.get() {
            self.database()?.unlock(Lock::None);
            return Err(Error::refused(
                "a table can't follow a locking_mode pragma that names no database; set the mode \
                 back to NORMAL, and name each: PRAGMA main.locking_mode = EXCLUSIVE",
            ));
        }
        // A second entry would have the same key, and be removed when the first is dropped.
        self.read_lock.take();
        if let Some(connection) = self.tracked_connection() {
            self.read_lock.set(Some(self.read_locks.clone().insert(connection, self.shared()?)));
        }
        self.was_locked.set(true);
        Ok(())
    }

    /// In an exclusive mode that this VFS has not seen, SQLite would keep its cache and fail for ever.
    pub fn recover_from(&self, error: &Error) {
        let is_stuck = match error {
            Error::SnapshotLost | Error::Poisoned => true,
            Error::BusySnapshot => self.had_busy_snapshot.replace(true),
            _ => false,
        };
        if is_stuck {
            self.leave_exclusive_mode();
        }
    }

    /// Returns false if SQLite may still be in exclusive mode, and nothing could be done.
    fn leave_exclusive_mode(&self) -> bool {
        // A pragma may release a shared cache's mutex, and show another thread a half-locked file.
        if self.is_main.get() || self.is_cache_shared.load(Ordering::Relaxed) {
            return true;
        }
        let (Some(schema), Ok(is_exclusive)) = (self.schema(), self.locking_mode(None)) else {
            return true;
        };
        // The first lock is taken by ATTACH, which is reading the schema.
        let has_left = schema.leave_exclusive_mode(!self.was_locked.get());
        // This file saw that pragma too, and took it for the program's.
        if is_exclusive {
            let _ = self.locking_mode(Some(true));
        }
        has_left
    }
}

/// # Safety
/// `name` is what SQLite passed to `open` for a main database.
unsafe fn target(name: *const c_char, parameters: &Parameters) -> Result<(String, Arc<Settings>)> {
    parameters.check()?;
    let api = Api::get()?;
    // SAFETY: as the caller promises.
    let is_set = |key: &CStr| unsafe { (api.uri_boolean)(name, key.as_ptr(), 0) } != 0;
    if is_set(c"nolock") || is_set(c"immutable") {
        return Err(Error::refused("transactions need locks; leave out nolock and immutable"));
    }
    let settings = Settings::read(parameters, |name| env::var(name).ok())?;
    // SAFETY: the name is a C string.
    let table = full_name::table(unsafe { CStr::from_ptr(name) }.to_bytes())?;
    Ok((table.to_owned(), Arc::new(settings)))
}

impl sys::BusyHandler {
    fn wants_to_wait(&self) -> bool {
        // SAFETY: SQLite lends the handler to the VFS for as long as the file is open.
        self.call.is_some_and(|call| unsafe { call(self.argument) } != 0)
    }
}
