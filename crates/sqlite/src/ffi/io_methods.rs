//! The methods of an open file.

use std::{
    cell::RefCell,
    ffi::{CStr, CString, c_char, c_int, c_void},
    slice,
};

use eeva_connections::ForkGuard;

use super::{api::guard, database_file::DatabaseFile, file_control, sys};
use crate::{
    Error, Result,
    database::{Lock, journal::Journal, multi_db},
    file::File,
    format::DATABASE_HEADER_BYTES,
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

/// The contents of the memory that SQLite allocates for a file.
#[repr(C)]
pub struct Handle {
    base: sys::File,
    open: *mut OpenFile,
}

struct OpenFile {
    name: CString,
    kind: ForkGuard<Kind>,
}

pub enum Kind {
    Database(Box<DatabaseFile>),
    Journal(RefCell<Journal>),
    /// A super-journal is never read, so only SQLite's own copy of its name is kept.
    SuperJournal(*mut c_char),
}

impl Handle {
    /// # Safety
    /// `file` has room for a handle.
    pub unsafe fn install(file: *mut sys::File, name: &CStr, kind: Kind) {
        let open = Box::new(OpenFile { name: name.into(), kind: ForkGuard::new(kind) });
        let handle = Self { base: sys::File { methods: &METHODS }, open: Box::into_raw(open) };
        // SAFETY: as the caller promises. SQLite aligns a file for pointers.
        unsafe { file.cast::<Self>().write(handle) };
    }
}

impl Kind {
    /// For a super-journal, which has no bytes, returns the default.
    fn with_bytes<T: Default>(&self, method: impl FnOnce(&mut dyn File) -> Result<T>) -> Result<T> {
        match self {
            Self::Database(file) if file.is_connected() => {
                let outcome = method(&mut *file.database()?);
                outcome.inspect_err(|error| file.recover_from(error))
            }
            Self::Journal(journal) => method(&mut *journal.borrow_mut()),
            Self::Database(file) => method(&mut Unopened(file)),
            Self::SuperJournal(_) => Ok(T::default()),
        }
    }

    /// Does nothing to a journal.
    fn with_database(&self, method: impl FnOnce(&DatabaseFile) -> Result<()>) -> Result<c_int> {
        if let Self::Database(file) = self {
            method(file)?;
        }
        Ok(sys::OK)
    }
}

/// A database whose table has not been reached. SQLite reads the header as it opens a file, and that
/// must succeed. It reads more without a lock only for `nolock` and `immutable`.
struct Unopened<'a>(&'a DatabaseFile);

impl File for Unopened<'_> {
    fn read(&mut self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        let is_header = offset == 0 && buffer.len() == DATABASE_HEADER_BYTES;
        if is_header { Ok(0) } else { Err(self.0.failure()) }
    }

    fn write(&mut self, _: u64, _: &[u8]) -> Result<()> {
        Err(self.0.failure())
    }

    fn truncate(&mut self, _: u64) -> Result<()> {
        Err(self.0.failure())
    }

    /// Not zero, or SQLite would take it for an empty database and read nothing.
    fn len(&self) -> u64 {
        DATABASE_HEADER_BYTES as u64
    }
}

/// Runs a method on a file, unless this process is a forked child of the one that opened it.
///
/// # Safety
/// `file` was installed, and is not closed. Another thread may ask it only for its database.
unsafe fn with_file(
    file: *mut sys::File,
    fallback: c_int,
    method: impl FnOnce(&Kind) -> Result<c_int>,
) -> c_int {
    // SAFETY: as the caller promises.
    let OpenFile { name, kind } = unsafe { &*(*file.cast::<Handle>()).open };
    guard(name, fallback, || {
        let kind = kind.get().ok_or(Error::Forked)?;
        let outcome = method(kind);
        if let (Kind::Database(file), Err(error)) = (kind, &outcome) {
            file.note_error(error);
        }
        outcome
    })
}

unsafe extern "C" fn close(file: *mut sys::File) -> c_int {
    // SAFETY: the pointer came from a box, and SQLite closes a file once.
    let OpenFile { name, kind } = *unsafe { Box::from_raw((*file.cast::<Handle>()).open) };
    guard(&name, sys::IOERR_CLOSE, || {
        drop(kind);
        Ok(sys::OK)
    })
}

unsafe extern "C" fn read(file: *mut sys::File, into: *mut u8, len: c_int, at: i64) -> c_int {
    // SAFETY: the buffer has `len` bytes. They are zeroed first, since they may be uninitialised,
    // and a short read must leave zeros.
    let buffer = unsafe {
        into.write_bytes(0, len as usize);
        slice::from_raw_parts_mut(into, len as usize)
    };
    let method = |kind: &Kind| {
        let whole = kind.with_bytes(|file| file.read(at as u64, buffer))? == len as usize;
        Ok(if whole { sys::OK } else { sys::IOERR_SHORT_READ })
    };
    // SAFETY: SQLite passes an open file.
    unsafe { with_file(file, sys::IOERR_READ, method) }
}

unsafe extern "C" fn write(file: *mut sys::File, from: *const u8, len: c_int, at: i64) -> c_int {
    // SAFETY: the buffer has `len` bytes.
    let data = unsafe { slice::from_raw_parts(from, len as usize) };
    let method = |kind: &Kind| {
        if let Kind::SuperJournal(name) = kind
            && multi_db::add_journal(data)
        {
            // A local journal that named this super-journal would never be rolled back, since no
            // other VFS can find it. With an empty name, it is an ordinary journal.
            // SAFETY: SQLite made the name on its heap for this one commit, and nothing borrows it.
            unsafe { name.write(0) };
        }
        kind.with_bytes(|file| file.write(at as u64, data)).map(|()| sys::OK)
    };
    // SAFETY: SQLite passes an open file.
    unsafe { with_file(file, sys::IOERR_WRITE, method) }
}

unsafe extern "C" fn truncate(file: *mut sys::File, len: i64) -> c_int {
    let method = |kind: &Kind| kind.with_bytes(|file| file.truncate(len as u64)).map(|()| sys::OK);
    // SAFETY: SQLite passes an open file.
    unsafe { with_file(file, sys::IOERR_TRUNCATE, method) }
}

unsafe extern "C" fn file_size(file: *mut sys::File, size: *mut i64) -> c_int {
    // SAFETY: SQLite passes an open file, and `size` is writable.
    unsafe {
        with_file(file, sys::IOERR_FSTAT, |kind| {
            *size = kind.with_bytes(|file| Ok(file.len()))? as i64;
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
        kind.with_database(|file| {
            if level == sys::LOCK_EXCLUSIVE {
                file.refuse_after_wal_file()?;
            }
            file.lock(lock_level(level))
        })
    };
    // SAFETY: SQLite passes an open file.
    unsafe { with_file(file, sys::IOERR_LOCK, method) }
}

unsafe extern "C" fn unlock(file: *mut sys::File, level: c_int) -> c_int {
    let method = |kind: &Kind| kind.with_database(|file| file.unlock(lock_level(level)));
    // SAFETY: SQLite passes an open file.
    unsafe { with_file(file, sys::IOERR_UNLOCK, method) }
}

unsafe extern "C" fn file_control(file: *mut sys::File, op: c_int, argument: *mut c_void) -> c_int {
    // SAFETY: SQLite passes an open file, and the argument that the operation calls for.
    unsafe {
        with_file(file, sys::IOERR_WRITE, |kind| match kind {
            Kind::Database(file) => file_control::run(file, op, argument),
            _ => Ok(sys::NOTFOUND),
        })
    }
}

unsafe extern "C" fn sector_size(file: *mut sys::File) -> c_int {
    let mut bytes = MIN_SECTOR_BYTES;
    let method = |kind: &Kind| {
        kind.with_database(|file| {
            bytes = file.sector_size().map_or(bytes, |size| size as c_int);
            Ok(())
        })
    };
    // SAFETY: SQLite passes an open file.
    unsafe { with_file(file, sys::IOERR, method) };
    bytes
}

/// Every commit is synced, whether or not SQLite calls this.
extern "C" fn sync(_: *mut sys::File, _flags: c_int) -> c_int {
    sys::OK
}

/// SQLite asks this only if a crash left a journal behind, which never happens.
unsafe extern "C" fn check_reserved_lock(_: *mut sys::File, reserved: *mut c_int) -> c_int {
    // SAFETY: `reserved` is writable.
    unsafe { *reserved = 0 };
    sys::OK
}

extern "C" fn device_characteristics(_: *mut sys::File) -> c_int {
    0
}
