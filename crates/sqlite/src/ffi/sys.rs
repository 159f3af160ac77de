//! The part of `sqlite3.h` that a VFS needs. SQLite never changes what it has published.
//!
//! The published bindings for extensions refuse a SQLite older than their own headers, and would turn
//! every other use of SQLite in a workspace into an extension too.

use std::ffi::{c_char, c_int, c_void};

pub const OK: c_int = 0;
pub const ERROR: c_int = 1;
pub const BUSY: c_int = 5;
pub const READONLY: c_int = 8;
pub const IOERR: c_int = 10;
pub const NOTFOUND: c_int = 12;
pub const FULL: c_int = 13;
pub const CANTOPEN: c_int = 14;
pub const SCHEMA: c_int = 17;
pub const OK_LOAD_PERMANENTLY: c_int = OK | 1 << 8;
pub const BUSY_SNAPSHOT: c_int = BUSY | 2 << 8;
pub const IOERR_READ: c_int = IOERR | 1 << 8;
pub const IOERR_SHORT_READ: c_int = IOERR | 2 << 8;
pub const IOERR_WRITE: c_int = IOERR | 3 << 8;
pub const IOERR_TRUNCATE: c_int = IOERR | 6 << 8;
pub const IOERR_FSTAT: c_int = IOERR | 7 << 8;
pub const IOERR_UNLOCK: c_int = IOERR | 8 << 8;
pub const IOERR_LOCK: c_int = IOERR | 15 << 8;
pub const IOERR_CLOSE: c_int = IOERR | 16 << 8;

pub const DENY: c_int = 1;

pub const OPEN_READONLY: c_int = 0x1;
pub const OPEN_READWRITE: c_int = 0x2;
pub const OPEN_CREATE: c_int = 0x4;
pub const OPEN_DELETEONCLOSE: c_int = 0x8;
pub const OPEN_MAIN_DB: c_int = 0x100;
pub const OPEN_MAIN_JOURNAL: c_int = 0x800;
pub const OPEN_SUPER_JOURNAL: c_int = 0x4000;

pub const LOCK_NONE: c_int = 0;
pub const LOCK_SHARED: c_int = 1;
pub const LOCK_EXCLUSIVE: c_int = 4;

pub const FCNTL_FILE_POINTER: c_int = 7;
pub const FCNTL_VFSNAME: c_int = 12;
pub const FCNTL_PRAGMA: c_int = 14;
pub const FCNTL_BUSYHANDLER: c_int = 15;
pub const FCNTL_SYNC: c_int = 21;
pub const FCNTL_COMMIT_PHASETWO: c_int = 22;
pub const FCNTL_VFS_POINTER: c_int = 27;
pub const FCNTL_JOURNAL_POINTER: c_int = 28;
pub const FCNTL_PDB: c_int = 30;

pub const TXN_NONE: c_int = 0;
pub const TXN_READ: c_int = 1;
pub const TXN_WRITE: c_int = 2;

/// A method that is copied from the operating system's VFS and never called here.
pub type Inherited = Option<unsafe extern "C" fn()>;

/// `sqlite3_vfs`, version 2.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Vfs {
    pub version: c_int,
    pub file_bytes: c_int,
    pub max_path_bytes: c_int,
    pub next: *mut Vfs,
    pub name: *const c_char,
    pub app_data: *mut c_void,
    pub open: unsafe extern "C" fn(*mut Vfs, *const c_char, *mut File, c_int, *mut c_int) -> c_int,
    pub delete: Option<unsafe extern "C" fn(*mut Vfs, *const c_char, c_int) -> c_int>,
    pub access: unsafe extern "C" fn(*mut Vfs, *const c_char, c_int, *mut c_int) -> c_int,
    pub full_pathname: unsafe extern "C" fn(*mut Vfs, *const c_char, c_int, *mut c_char) -> c_int,
    pub dl_open: Inherited,
    pub dl_error: Inherited,
    pub dl_sym: Inherited,
    pub dl_close: Inherited,
    pub randomness: Inherited,
    pub sleep: unsafe extern "C" fn(*mut Vfs, c_int) -> c_int,
    pub current_time: Inherited,
    pub get_last_error: Inherited,
    pub current_time_int64: Inherited,
}

/// `sqlite3_file`, which a VFS extends with fields of its own.
#[repr(C)]
pub struct File {
    pub methods: *const IoMethods,
}

/// `sqlite3_io_methods`, version 1: with no shared memory, SQLite keeps out of WAL mode.
#[repr(C)]
pub struct IoMethods {
    pub version: c_int,
    pub close: unsafe extern "C" fn(*mut File) -> c_int,
    pub read: unsafe extern "C" fn(*mut File, *mut u8, c_int, i64) -> c_int,
    pub write: unsafe extern "C" fn(*mut File, *const u8, c_int, i64) -> c_int,
    pub truncate: unsafe extern "C" fn(*mut File, i64) -> c_int,
    pub sync: unsafe extern "C" fn(*mut File, c_int) -> c_int,
    pub file_size: unsafe extern "C" fn(*mut File, *mut i64) -> c_int,
    pub lock: unsafe extern "C" fn(*mut File, c_int) -> c_int,
    pub unlock: unsafe extern "C" fn(*mut File, c_int) -> c_int,
    pub check_reserved_lock: unsafe extern "C" fn(*mut File, *mut c_int) -> c_int,
    pub file_control: unsafe extern "C" fn(*mut File, c_int, *mut c_void) -> c_int,
    pub sector_size: unsafe extern "C" fn(*mut File) -> c_int,
    pub device_characteristics: unsafe extern "C" fn(*mut File) -> c_int,
}

/// What `FCNTL_BUSYHANDLER` points to.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct BusyHandler {
    pub call: Option<unsafe extern "C" fn(*mut c_void) -> c_int>,
    pub argument: *mut c_void,
}

/// What `FCNTL_PRAGMA` points to.
#[repr(C)]
pub struct Pragma {
    pub result: *mut c_char,
    pub name: *const c_char,
    pub value: *mut c_char,
}

/// `sqlite3`.
pub type Connection = c_void;
pub type Statement = c_void;
/// One entry of `sqlite3_api_routines`.
pub type Routine = *const c_void;
pub type EntryPoint =
    unsafe extern "C" fn(*mut Connection, *mut *mut c_char, *const Routine) -> c_int;
/// A C string that SQLite passes to a callback, or null.
pub type Text = *const c_char;
/// Gets its own argument, an action, and four names that describe the action.
pub type Authorizer = extern "C" fn(*mut c_void, c_int, Text, Text, Text, Text) -> c_int;
/// Gets each row from `sqlite3_exec`: its own argument, the count of columns, their values and names.
pub type RowCallback = unsafe extern "C" fn(*mut c_void, c_int, *mut Text, *mut Text) -> c_int;
