//! The methods of an open file.

use std::{
    cell::RefCell,
    ffi::{CStr, CString, c_char, c_int, c_void},
    process, slice,
};

use super::{
    control::file_control, database_file::DatabaseFile, host::guard, sys, unopened::Unopened,
};
use crate::{
    database::Lock,
    error::{Error, Result},
    joint,
    journal::Journal,
    scratch::File,
};

const MIN_SECTOR_BYTES: c_int = 512;

static METHODS: sys::IoMethods = sys::IoMethods {
    version: 1,
    close,
    read,
    write,
    truncate,
    sync,
    file_size,
    lock,
    unlock,
    check_reserved_lock,
    file_control,
    sector_size,
    device_characteristics,
};

/// What lives in the memory that SQLite gives a file.
#[repr(C)]
pub struct Handle {
    base: sys::File,
    open: *mut Open,
}

struct Open {
    name: CString,
    process_id: u32,
    kind: Kind,
}

pub enum Kind {
    Database(Box<DatabaseFile>),
    Journal(RefCell<Journal>),
    /// It is never read, so it keeps only SQLite's own copy of its name.
    SuperJournal(*mut c_char),
}

impl Handle {
    /// # Safety
    /// `file` has room for a handle.
    pub unsafe fn install(file: *mut sys::File, name: &CStr, kind: Kind) {
        let open = Box::new(Open { name: name.into(), process_id: process::id(), kind });
        let handle = Self { base: sys::File { methods: &METHODS }, open: Box::into_raw(open) };
        // SAFETY: as the caller promises. SQLite aligns a file for pointers.
        unsafe { file.cast::<Self>().write(handle) };
    }
}

impl Kind {
    /// A file that has no bytes to act on gives the default.
    fn as_file<T: Default>(&self, act: impl FnOnce(&mut dyn File) -> Result<T>) -> Result<T> {
        match self {
            Self::Database(file) if file.is_connected() => {
                let outcome = act(&mut *file.database()?);
                outcome.inspect_err(|error| file.start_over_after(error))
            }
            Self::Journal(journal) => act(&mut *journal.borrow_mut()),
            Self::Database(file) => act(&mut Unopened(file)),
            Self::SuperJournal(_) => Ok(T::default()),
        }
    }

    /// Does nothing to a journal.
    fn as_database(&self, act: impl FnOnce(&DatabaseFile) -> Result<()>) -> Result<c_int> {
        if let Self::Database(file) = self {
            act(file)?;
        }
        Ok(sys::OK)
    }
}

/// Runs a method on a file, unless this is the child of a fork. That lacks the parent's socket
/// and threads, and may have inherited a held lock.
///
/// # Safety
/// `file` was installed, and is not closed. Another thread may ask it only for its database.
pub unsafe fn with(
    file: *mut sys::File,
    fallback: c_int,
    method: impl FnOnce(&Kind) -> Result<c_int>,
) -> c_int {
    // SAFETY: as the caller promises.
    let Open { name, process_id, kind } = unsafe { &*(*file.cast::<Handle>()).open };
    guard(name, fallback, || match *process_id == process::id() {
        true => method(kind),
        false => Err(Error::Forked),
    })
}

unsafe extern "C" fn close(file: *mut sys::File) -> c_int {
    // SAFETY: the pointer came from a box, and SQLite closes a file once.
    let Open { name, process_id, kind } = *unsafe { Box::from_raw((*file.cast::<Handle>()).open) };
    guard(&name, sys::IOERR_CLOSE, || {
        match process_id == process::id() {
            true => drop(kind),
            // A drop would use descriptors that are closed, or by now somebody else's.
            false => std::mem::forget(kind),
        }
        Ok(sys::OK)
    })
}

unsafe extern "C" fn read(file: *mut sys::File, into: *mut c_void, len: c_int, at: i64) -> c_int {
    // SAFETY: the buffer has `len` bytes. They are zeroed first, since they may be uninitialised,
    // and a short read must leave zeros.
    let buffer = unsafe {
        into.write_bytes(0, len as usize);
        slice::from_raw_parts_mut(into.cast(), len as usize)
    };
    let method = |kind: &Kind| {
        let whole = kind.as_file(|file| file.read(at as u64, buffer))? == len as usize;
        Ok(if whole { sys::OK } else { sys::IOERR_SHORT_READ })
    };
    // SAFETY: SQLite passes an open file.
    unsafe { with(file, sys::IOERR_READ, method) }
}

unsafe extern "C" fn write(
    file: *mut sys::File,
    from: *const c_void,
    len: c_int,
    at: i64,
) -> c_int {
    // SAFETY: the buffer has `len` bytes.
    let data = unsafe { slice::from_raw_parts(from.cast(), len as usize) };
    let method = |kind: &Kind| {
        if let Kind::SuperJournal(name) = kind
            && joint::enlist(data)
        {
            // A local journal that named this super-journal would never be rolled back, since no
            // other VFS can find it. With an empty name, it is an ordinary journal.
            // SAFETY: SQLite made the name on its heap for this one commit, and nothing borrows it.
            unsafe { name.write(0) };
        }
        kind.as_file(|file| file.write(at as u64, data)).map(|()| sys::OK)
    };
    // SAFETY: SQLite passes an open file.
    unsafe { with(file, sys::IOERR_WRITE, method) }
}

unsafe extern "C" fn truncate(file: *mut sys::File, len: i64) -> c_int {
    let method = |kind: &Kind| kind.as_file(|file| file.truncate(len as u64)).map(|()| sys::OK);
    // SAFETY: SQLite passes an open file.
    unsafe { with(file, sys::IOERR_TRUNCATE, method) }
}

unsafe extern "C" fn file_size(file: *mut sys::File, size: *mut i64) -> c_int {
    // SAFETY: SQLite passes an open file, and `size` is writable.
    unsafe {
        with(file, sys::IOERR_FSTAT, |kind| {
            *size = kind.as_file(|file| Ok(file.len()))? as i64;
            Ok(sys::OK)
        })
    }
}

fn lock_level(level: c_int) -> Lock {
    match level {
        sys::LOCK_NONE => Lock::None,
        sys::LOCK_SHARED => Lock::Read,
        _ => Lock::Write,
    }
}

unsafe extern "C" fn lock(file: *mut sys::File, level: c_int) -> c_int {
    let method = |kind: &Kind| {
        kind.as_database(|file| {
            if level == sys::LOCK_EXCLUSIVE {
                file.refuse_after_wal_file()?;
            }
            file.lock(lock_level(level))
        })
    };
    // SAFETY: SQLite passes an open file.
    unsafe { with(file, sys::IOERR_LOCK, method) }
}

unsafe extern "C" fn unlock(file: *mut sys::File, level: c_int) -> c_int {
    let method = |kind: &Kind| kind.as_database(|file| file.unlock(lock_level(level)));
    // SAFETY: SQLite passes an open file.
    unsafe { with(file, sys::IOERR_UNLOCK, method) }
}

/// SQLite sizes a new database's pages to match.
unsafe extern "C" fn sector_size(file: *mut sys::File) -> c_int {
    let mut bytes = MIN_SECTOR_BYTES;
    let method = |kind: &Kind| {
        kind.as_database(|file| {
            bytes = file.database().map_or(bytes, |database| database.page_size() as c_int);
            Ok(())
        })
    };
    // SAFETY: SQLite passes an open file.
    unsafe { with(file, sys::IOERR, method) };
    bytes
}

/// Every commit is synced, whether or not SQLite calls this.
extern "C" fn sync(_: *mut sys::File, _flags: c_int) -> c_int {
    sys::OK
}

/// Only asked about a journal that was left behind, and there is none.
unsafe extern "C" fn check_reserved_lock(_: *mut sys::File, reserved: *mut c_int) -> c_int {
    // SAFETY: `reserved` is writable.
    unsafe { *reserved = 0 };
    sys::OK
}

extern "C" fn device_characteristics(_: *mut sys::File) -> c_int {
    0
}
