//! The methods of the VFS: what each kind of file is, and where it lives.

use std::{
    ffi::{CStr, c_char, c_int, c_void},
    ptr::{null, null_mut},
    sync::{
        Mutex,
        atomic::{AtomicPtr, Ordering},
    },
    time::Duration,
};

use super::{
    api::{Api, c_str, guard, uri_parameters},
    database_file::DatabaseFile,
    io_methods::{Handle, Kind},
    schema::database_of_journal,
    sys::{self, Text, Vfs},
};
use crate::{
    Error, Result,
    config::{IS_DEFAULT_VFS, VFS_NAME, full_name},
    database::{busy, journal::Journal, multi_db},
};

/// The operating system's VFS, which has the temporary files.
static LOCAL_VFS: AtomicPtr<Vfs> = AtomicPtr::new(null_mut());

/// Registers the VFS, unless that has been done.
pub fn register(api: &Api) -> Result<c_int> {
    static REGISTERING: Mutex<()> = Mutex::new(());
    let _guard = REGISTERING.lock()?;
    // SAFETY: the names are C strings, and SQLite's own VFS is static and of version 2 or later.
    // Its methods for libraries, time and randomness ignore which VFS they are called on.
    unsafe {
        if !(api.vfs_find)(VFS_NAME.as_ptr()).is_null() {
            return Ok(sys::OK);
        }
        let local = (api.vfs_find)(c"unix".as_ptr());
        if local.is_null() {
            return Err(Error::refused("this SQLite has no unix VFS for temporary files"));
        }
        LOCAL_VFS.store(local, Ordering::Release);
        let vfs = Vfs {
            version: 2,
            file_bytes: (*local).file_bytes.max(size_of::<Handle>() as c_int),
            next: null_mut(),
            name: VFS_NAME.as_ptr(),
            app_data: null_mut(),
            open,
            delete: Some(delete),
            access,
            full_pathname,
            sleep,
            get_last_error: None,
            ..*local
        };
        Ok((api.vfs_register)(Box::leak(Box::new(vfs)), (*IS_DEFAULT_VFS).into()))
    }
}

/// Makes every statement fail if a URI that was meant for a table has opened a local file.
///
/// # Safety
/// `connection` is open.
pub unsafe fn refuse_if_missing_from_uri(api: &Api, connection: *mut sys::Connection) {
    extern "C" fn deny(_: *mut c_void, _: c_int, _: Text, _: Text, _: Text, _: Text) -> c_int {
        guard(c"main", sys::ERROR, || Err(Error::refused("the URI lacks vfs=eeva")));
        sys::DENY
    }
    let main = c"main".as_ptr();
    let mut vfs = null_mut::<Vfs>();
    // SAFETY: the operation sets a pointer, and a name that is not empty was given to a VFS.
    unsafe {
        (api.file_control)(connection, main, sys::FCNTL_VFS_POINTER, (&raw mut vfs).cast());
        let name = (api.db_filename)(connection, main);
        let is_local = vfs == LOCAL_VFS.load(Ordering::Acquire);
        let is_named = c_str(name).is_some_and(|name| !name.is_empty());
        if is_local && is_named && uri_parameters(name).lacks_vfs() {
            (api.set_authorizer)(connection, deny, null_mut());
        }
    }
}

unsafe extern "C" fn open(
    _: *mut Vfs,
    name: *const c_char,
    file: *mut sys::File,
    flags: c_int,
    out_flags: *mut c_int,
) -> c_int {
    // SAFETY: the name is null or a C string.
    let text = unsafe { c_str(name) }.unwrap_or_default();
    if name.is_null() || flags & sys::OPEN_DELETEONCLOSE != 0 {
        let local = LOCAL_VFS.load(Ordering::Acquire);
        // SAFETY: `register` has set `LOCAL_VFS`, and asked for room for either VFS's file.
        return unsafe { ((*local).open)(local, name, file, flags, out_flags) };
    }
    // SAFETY: `file` is writable. Without methods, SQLite won't close it after a failure.
    unsafe { (*file).methods = null() };
    guard(text, sys::CANTOPEN, || {
        let kind = if flags & sys::OPEN_MAIN_DB != 0 {
            // SAFETY: this is the name of a main database, as SQLite passed it.
            Kind::Database(unsafe { DatabaseFile::open(name, flags) }.into())
        } else if flags & sys::OPEN_MAIN_JOURNAL != 0 {
            // SAFETY: this is the name of a journal, as SQLite passed it.
            Kind::Journal(Journal::new(unsafe { database_of_journal(Api::get()?, name) }).into())
        } else if flags & sys::OPEN_SUPER_JOURNAL != 0 {
            multi_db::begin(text.to_bytes());
            Kind::SuperJournal(name.cast_mut())
        } else {
            return Err(Error::refused("WAL mode is not available; open the database again"));
        };
        let flags = match &kind {
            Kind::Database(database) => database.granted_flags(flags),
            _ => flags,
        };
        // SAFETY: `file` has room for a handle, and `out_flags` is null or writable.
        unsafe {
            Handle::install(file, text, kind);
            if !out_flags.is_null() {
                *out_flags = flags;
            }
        }
        Ok(sys::OK)
    })
}

/// Journals vanish when they are closed, and a table is never deleted from here.
unsafe extern "C" fn delete(_: *mut Vfs, name: *const c_char, sync: c_int) -> c_int {
    // SAFETY: the name is a C string.
    let name = unsafe { c_str(name) }.unwrap_or_default();
    guard(name, sys::IOERR_WRITE, || {
        multi_db::file_deleted(name.to_bytes(), sync != 0).map(|()| sys::OK)
    })
}

/// SQLite asks only about journals that a crash left behind, and there are none.
unsafe extern "C" fn access(_: *mut Vfs, _: *const c_char, _: c_int, found: *mut c_int) -> c_int {
    // SAFETY: `found` is writable.
    unsafe { *found = 0 };
    sys::OK
}

unsafe extern "C" fn full_pathname(
    _: *mut Vfs,
    name: *const c_char,
    capacity: c_int,
    full: *mut c_char,
) -> c_int {
    guard(VFS_NAME, sys::CANTOPEN, || {
        // SAFETY: SQLite calls this only with the name of a database that it is opening. It then
        // copies the parameters from after that name itself, for `open`.
        let mut text =
            unsafe { full_name::of(CStr::from_ptr(name).to_bytes(), &uri_parameters(name)) };
        text.push(0);
        if text.len() > capacity as usize {
            return Ok(sys::CANTOPEN);
        }
        // SAFETY: `full` has `capacity` bytes.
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
