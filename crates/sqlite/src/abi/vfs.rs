//! The methods of the VFS: what each kind of file is, and where it lives.

use std::{
    ffi::{CStr, c_char, c_int},
    ptr::{null, null_mut},
    sync::{
        LazyLock, Mutex,
        atomic::{AtomicPtr, Ordering},
    },
    time::Duration,
};

use super::{
    connection::database_of_journal,
    database_file::DatabaseFile,
    file::{Handle, Kind},
    host::{Host, c_str, guard},
    sys::{self, Vfs},
    uri,
};
use crate::{
    busy,
    error::{Error, Result},
    full_name, joint,
    journal::Journal,
};

pub const NAME: &CStr = c"eeva";

/// The operating system's VFS, for temporary files.
static LOCAL: AtomicPtr<Vfs> = AtomicPtr::new(null_mut());

/// Whether every plain name is to mean a table.
pub fn is_default() -> bool {
    static IS_DEFAULT: LazyLock<bool> = LazyLock::new(|| {
        let value = std::env::var("EEVA_DEFAULT_VFS").unwrap_or_default().to_ascii_lowercase();
        matches!(value.trim(), "1" | "true" | "yes" | "on")
    });
    *IS_DEFAULT
}

pub fn is_local(vfs: *mut Vfs) -> bool {
    vfs == LOCAL.load(Ordering::Acquire)
}

/// Registers the VFS, unless that has been done.
pub fn register(host: &Host) -> Result<c_int> {
    static REGISTERING: Mutex<()> = Mutex::new(());
    let _alone = REGISTERING.lock()?;
    // SAFETY: the names are C strings, and SQLite's own VFS is static and of version 2 or later.
    // Its methods for libraries, time and randomness ignore which VFS they are called on.
    unsafe {
        if !(host.vfs_find)(NAME.as_ptr()).is_null() {
            return Ok(sys::OK);
        }
        let local = (host.vfs_find)(c"unix".as_ptr());
        if local.is_null() {
            return Err(Error::refused("this SQLite has no unix VFS for temporary files"));
        }
        LOCAL.store(local, Ordering::Release);
        let vfs = Vfs {
            version: 2,
            file_bytes: (*local).file_bytes.max(size_of::<Handle>() as c_int),
            next: null_mut(),
            name: NAME.as_ptr(),
            app_data: null_mut(),
            open,
            delete: Some(delete),
            access,
            full_pathname,
            sleep,
            get_last_error: None,
            ..*local
        };
        Ok((host.vfs_register)(Box::leak(Box::new(vfs)), is_default().into()))
    }
}

unsafe extern "C" fn open(
    _: *mut Vfs,
    name: *const c_char,
    file: *mut sys::File,
    flags: c_int,
    granted: *mut c_int,
) -> c_int {
    // SAFETY: the name is null or a C string.
    let named = unsafe { c_str(name) }.filter(|_| flags & sys::OPEN_DELETEONCLOSE == 0);
    let Some(text) = named else {
        let local = LOCAL.load(Ordering::Acquire);
        // SAFETY: `register` has set `LOCAL`, and asked for room for either VFS's file.
        return unsafe { ((*local).open)(local, name, file, flags, granted) };
    };
    // SAFETY: `file` is writable. Without methods, SQLite won't close it after a failure.
    unsafe { (*file).methods = null() };
    guard(text, sys::CANTOPEN, || {
        let kind = if flags & sys::OPEN_MAIN_DB != 0 {
            // SAFETY: this is the name of a main database, as SQLite passed it.
            Kind::Database(unsafe { DatabaseFile::open(name, flags) }.into())
        } else if flags & sys::OPEN_MAIN_JOURNAL != 0 {
            // SAFETY: this is the name of a journal, as SQLite passed it.
            Kind::Journal(Journal::new(unsafe { database_of_journal(Host::get()?, name) }).into())
        } else if flags & sys::OPEN_SUPER_JOURNAL != 0 {
            joint::begin(text.to_bytes());
            Kind::SuperJournal(name.cast_mut())
        } else {
            return Err(Error::refused("WAL mode is not available; open the database again"));
        };
        let flags = match &kind {
            Kind::Database(database) => database.granted(flags),
            _ => flags,
        };
        // SAFETY: `file` has room for a handle, and `granted` is null or writable.
        unsafe {
            Handle::install(file, text, kind);
            granted.as_mut().into_iter().for_each(|granted| *granted = flags);
        }
        Ok(sys::OK)
    })
}

/// Journals vanish when they are closed, and a table is never deleted from here.
unsafe extern "C" fn delete(_: *mut Vfs, name: *const c_char, sync: c_int) -> c_int {
    // SAFETY: the name is a C string.
    let name = unsafe { c_str(name) }.unwrap_or_default();
    guard(name, sys::IOERR_WRITE, || {
        joint::file_deleted(name.to_bytes(), sync != 0).map(|()| sys::OK)
    })
}

/// SQLite asks only after journals that others left behind, and there are none.
unsafe extern "C" fn access(_: *mut Vfs, _: *const c_char, _: c_int, found: *mut c_int) -> c_int {
    // SAFETY: `found` is writable.
    unsafe { *found = 0 };
    sys::OK
}

unsafe extern "C" fn full_pathname(
    _: *mut Vfs,
    name: *const c_char,
    room: c_int,
    full: *mut c_char,
) -> c_int {
    guard(NAME, sys::CANTOPEN, || {
        // SAFETY: SQLite calls this only with the name of a database that it is opening. It then
        // copies the parameters from after that name itself, for `open`.
        let (name, parameters) = unsafe { (CStr::from_ptr(name), uri::parameters(name)) };
        let mut text = full_name::of(name.to_bytes(), &parameters);
        text.push(0);
        if text.len() > room as usize {
            return Ok(sys::CANTOPEN);
        }
        // SAFETY: `full` has `room` bytes.
        unsafe { full.copy_from_nonoverlapping(text.as_ptr().cast(), text.len()) };
        Ok(sys::OK)
    })
}

unsafe extern "C" fn sleep(_: *mut Vfs, micros: c_int) -> c_int {
    let time = Duration::from_micros(micros.max(0) as u64);
    if busy::should_sleep(time) {
        std::thread::sleep(time);
    }
    micros
}
