//! Calls the SQLite that loaded the extension, and reports failures to it.

use std::{
    ffi::{CStr, CString, c_char, c_int, c_void},
    panic::{AssertUnwindSafe, catch_unwind},
    ptr::null_mut,
    sync::OnceLock,
};

use super::sys::{self, Connection, EntryPoint, Routine, Statement, Vfs};
use crate::{
    Error, Result,
    config::{Parameters, full_name},
};

/// 3.8.7 added the last routine that is not optional here.
const OLDEST_VERSION: c_int = 3_008_007;

static API: OnceLock<Api> = OnceLock::new();

type Mprintf = unsafe extern "C" fn(*const c_char, ...) -> *mut c_char;

/// The functions of `sqlite3_api_routines` that the extension calls.
pub struct Api {
    pub exec: unsafe extern "C" fn(
        *mut Connection,
        *const c_char,
        Option<sys::RowCallback>,
        *mut c_void,
        *mut *mut c_char,
    ) -> c_int,
    pub get_autocommit: unsafe extern "C" fn(*mut Connection) -> c_int,
    mprintf: Mprintf,
    pub set_authorizer:
        unsafe extern "C" fn(*mut Connection, sys::Authorizer, *mut c_void) -> c_int,
    pub file_control:
        unsafe extern "C" fn(*mut Connection, *const c_char, c_int, *mut c_void) -> c_int,
    pub vfs_find: unsafe extern "C" fn(*const c_char) -> *mut Vfs,
    pub vfs_register: unsafe extern "C" fn(*mut Vfs, c_int) -> c_int,
    log: unsafe extern "C" fn(c_int, *const c_char, ...),
    pub uri_boolean: unsafe extern "C" fn(*const c_char, *const c_char, c_int) -> c_int,
    pub auto_extension: unsafe extern "C" fn(EntryPoint) -> c_int,
    pub db_filename: unsafe extern "C" fn(*mut Connection, *const c_char) -> *const c_char,
    pub next_stmt: unsafe extern "C" fn(*mut Connection, *mut Statement) -> *mut Statement,
    pub stmt_busy: unsafe extern "C" fn(*mut Statement) -> c_int,
    pub stmt_readonly: unsafe extern "C" fn(*mut Statement) -> c_int,
    // An older SQLite lacks these.
    pub filename_journal: Option<unsafe extern "C" fn(*const c_char) -> *const c_char>,
    pub database_file_object: Option<unsafe extern "C" fn(*const c_char) -> *mut sys::File>,
    pub txn_state: Option<unsafe extern "C" fn(*mut Connection, *const c_char) -> c_int>,
    pub db_name: Option<unsafe extern "C" fn(*mut Connection, c_int) -> *const c_char>,
}

impl Api {
    /// On failure, returns a message for the caller to free.
    ///
    /// # Safety
    /// `routines` is the `sqlite3_api_routines` of a SQLite that stays loaded.
    pub unsafe fn install(routines: *const Routine) -> Result<&'static Self, *mut c_char> {
        // SAFETY: as the caller promises. Every SQLite has `mprintf` at this index.
        let mprintf = unsafe { routine::<Mprintf>(routines, 69) };
        let refusal = |text| mprintf.map_or(null_mut(), |mprintf| copy_string(mprintf, text));
        // SAFETY: as the caller promises.
        let api = unsafe { Self::read(routines) }
            .ok_or_else(|| refusal("eeva needs SQLite 3.8.7 or later"))?;
        // Memory from one copy's allocator can't be freed by another's.
        let allocator = api.mprintf as usize;
        let first = API.get_or_init(|| api);
        if first.mprintf as usize != allocator {
            return Err(refusal(
                "eeva is already loaded into another copy of SQLite in this process; give this one \
                 a copy of the library under another name",
            ));
        }
        Ok(first)
    }

    /// # Safety
    /// As for [`install`](Self::install).
    unsafe fn read(routines: *const Routine) -> Option<Self> {
        // SAFETY: these are the routines' indexes and types in sqlite3ext.h, where entries are only
        // ever appended. The version is checked before any entry that an old table lacks is read.
        unsafe {
            let version = routine::<unsafe extern "C" fn() -> c_int>(routines, 67)?();
            if version < OLDEST_VERSION {
                return None;
            }
            Some(Self {
                exec: routine(routines, 55)?,
                get_autocommit: routine(routines, 60)?,
                mprintf: routine(routines, 69)?,
                set_authorizer: routine(routines, 91)?,
                file_control: routine(routines, 127)?,
                vfs_find: routine(routines, 141)?,
                vfs_register: routine(routines, 142)?,
                next_stmt: routine(routines, 152)?,
                log: routine(routines, 167)?,
                db_filename: routine(routines, 180)?,
                stmt_busy: routine(routines, 184)?,
                stmt_readonly: routine(routines, 185)?,
                uri_boolean: routine(routines, 187)?,
                auto_extension: routine(routines, 192)?,
                filename_journal: (version >= 3_031_000).then(|| routine(routines, 247)).flatten(),
                database_file_object: (version >= 3_032_000)
                    .then(|| routine(routines, 251))
                    .flatten(),
                txn_state: (version >= 3_034_000).then(|| routine(routines, 252)).flatten(),
                db_name: (version >= 3_039_000).then(|| routine(routines, 264)).flatten(),
            })
        }
    }

    pub fn get() -> Result<&'static Self> {
        API.get().ok_or(Error::Panicked)
    }

    /// A copy for SQLite to free, or null if memory has run out.
    pub fn string(&self, text: &str) -> *mut c_char {
        copy_string(self.mprintf, text)
    }
}

/// # Safety
/// The table has an entry at `index`, which is null or a function of type `F`.
unsafe fn routine<F>(routines: *const Routine, index: usize) -> Option<F> {
    // SAFETY: as the caller promises. An optional function is laid out as a nullable pointer.
    unsafe { routines.add(index).cast::<Option<F>>().read() }
}

fn copy_string(mprintf: Mprintf, text: &str) -> *mut c_char {
    // SAFETY: the format takes one C string.
    unsafe { mprintf(c"%s".as_ptr(), c_string(text).as_ptr()) }
}

pub fn c_string(text: &str) -> CString {
    CString::new(text.replace('\0', " ")).unwrap_or_default()
}

/// # Safety
/// `text` is null, or a C string that lives for `'a`.
pub unsafe fn c_str<'a>(text: *const c_char) -> Option<&'a CStr> {
    // SAFETY: as the caller promises.
    (!text.is_null()).then(|| unsafe { CStr::from_ptr(text) })
}

/// The URI's parameters. `sqlite3_uri_key` gives them too, but only from 3.31 on.
///
/// # Safety
/// `name` is a database's, as SQLite passes it to a VFS: keys and values follow it as C strings, up
/// to an empty key.
pub unsafe fn uri_parameters(name: *const c_char) -> Parameters {
    let mut at = name;
    let mut next = || {
        // SAFETY: as the caller promises.
        let text = unsafe { CStr::from_ptr(at) };
        at = at.wrapping_add(text.count_bytes() + 1);
        text.to_string_lossy().into_owned()
    };
    next();
    let mut pairs = Vec::new();
    loop {
        let key = next();
        if key.is_empty() {
            return Parameters(pairs);
        }
        pairs.push((key, next()));
    }
}

/// Runs a method for SQLite. A failure or a panic is logged under `name`, and becomes a code:
/// `fallback`, unless SQLite has a more exact code.
pub fn guard(name: &CStr, fallback: c_int, method: impl FnOnce() -> Result<c_int>) -> c_int {
    let outcome = catch_unwind(AssertUnwindSafe(method));
    eeva_connections::restore_sigpipe();
    let error = match outcome {
        Ok(Ok(code)) => return code,
        Ok(Err(error)) => error,
        Err(_) => Error::Panicked,
    };
    // A failed commit must give IOERR or FULL. After any other code, SQLite would keep the pages
    // that it failed to commit in its cache.
    let code = match (fallback, &error) {
        (sys::IOERR_LOCK, Error::Busy) => return sys::BUSY,
        (sys::IOERR_LOCK, Error::BusySnapshot) => return sys::BUSY_SNAPSHOT,
        // SQLite answers this by preparing the statement again and running it from its start.
        (sys::IOERR_LOCK, Error::RestartStatement) => return sys::SCHEMA,
        (sys::IOERR_LOCK, error) if error.is_read_only() => sys::READONLY,
        (_, Error::AmbiguousName | Error::OpenFailed(_)) => sys::CANTOPEN,
        (sys::IOERR_WRITE, error) if error.is_out_of_space() => sys::FULL,
        _ => fallback,
    };
    if let Ok(api) = Api::get() {
        let name = String::from_utf8_lossy(full_name::strip_suffixes(name.to_bytes()));
        let message = c_string(&format!("eeva: {name}: {error}"));
        // SAFETY: the format takes one C string.
        unsafe { (api.log)(code, c"%s".as_ptr(), message.as_ptr()) };
    }
    code
}
