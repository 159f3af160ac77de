//! The VFSs `faulty-eeva` and `faulty-unix`, which fail one chosen operation of this thread.

#![allow(unsafe_code)]

use std::{
    cell::Cell,
    ffi::{CStr, c_char, c_int, c_void},
    sync::{Mutex, Once},
};

use rusqlite::ffi::{self, sqlite3_file, sqlite3_io_methods, sqlite3_vfs};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    None,
    /// Fails a write, a truncation or an open with `code`, after letting `after` of them through.
    Armed {
        after: u32,
        code: c_int,
    },
    Injected,
    /// The fault hit SQLite's cleanup at the end of a commit, which may have been made by then.
    InjectedInCleanup,
}

thread_local! {
    pub static FAULT: Cell<Fault> = const { Cell::new(Fault::None) };
}

fn next_failure(is_cleanup: bool) -> Option<c_int> {
    let Fault::Armed { after, code } = FAULT.get() else { return None };
    FAULT.set(match after {
        1.. => Fault::Armed { after: after - 1, code },
        0 if is_cleanup => Fault::InjectedInCleanup,
        0 => Fault::Injected,
    });
    (after == 0).then_some(code)
}

#[repr(C)]
struct Methods {
    faulty: sqlite3_io_methods,
    real: &'static sqlite3_io_methods,
}

/// Registers both VFSs. The extension must be loaded first.
pub fn register() {
    static ONCE: Once = Once::new();
    let wrap = |real: &CStr, name: &'static CStr| {
        // SAFETY: both VFSs exist, and are never freed.
        unsafe {
            let real = ffi::sqlite3_vfs_find(real.as_ptr());
            let faulty = sqlite3_vfs {
                zName: name.as_ptr(),
                pAppData: real.cast(),
                xOpen: Some(open),
                ..*real
            };
            ffi::sqlite3_vfs_register(Box::leak(Box::new(faulty)), 0)
        }
    };
    ONCE.call_once(|| {
        assert_eq!([wrap(c"eeva", c"faulty-eeva"), wrap(c"unix", c"faulty-unix")], [0, 0])
    });
}

unsafe extern "C" fn open(
    vfs: *mut sqlite3_vfs,
    name: *const c_char,
    file: *mut sqlite3_file,
    flags: c_int,
    granted: *mut c_int,
) -> c_int {
    static KNOWN: Mutex<Vec<&Methods>> = Mutex::new(Vec::new());
    // SAFETY: the arguments are SQLite's, and a file's methods are static.
    unsafe {
        (*file).pMethods = std::ptr::null();
        let vfs = (*vfs).pAppData.cast::<sqlite3_vfs>();
        let code = next_failure(false)
            .unwrap_or_else(|| (*vfs).xOpen.unwrap()(vfs, name, file, flags, granted));
        if let Some(real) = (*file).pMethods.as_ref() {
            let mut known = KNOWN.lock().unwrap();
            let index = known.iter().position(|methods| std::ptr::eq(methods.real, real));
            let index = index.unwrap_or_else(|| {
                let faulty =
                    sqlite3_io_methods { xWrite: Some(write), xTruncate: Some(truncate), ..*real };
                known.push(Box::leak(Box::new(Methods { faulty, real })));
                known.len() - 1
            });
            (*file).pMethods = std::ptr::from_ref(known[index]).cast();
        }
        code
    }
}

/// # Safety
/// `open` has opened the file.
unsafe fn real(file: *mut sqlite3_file) -> &'static sqlite3_io_methods {
    // SAFETY: as the caller promises.
    unsafe { (*(*file).pMethods.cast::<Methods>()).real }
}

unsafe extern "C" fn write(
    file: *mut sqlite3_file,
    data: *const c_void,
    len: c_int,
    at: i64,
) -> c_int {
    let zeroes_a_journal_header = (at, len) == (0, 28);
    // SAFETY: the arguments are SQLite's.
    next_failure(zeroes_a_journal_header)
        .unwrap_or_else(|| unsafe { real(file).xWrite.unwrap()(file, data, len, at) })
}

unsafe extern "C" fn truncate(file: *mut sqlite3_file, len: i64) -> c_int {
    // SAFETY: the arguments are SQLite's.
    next_failure(true).unwrap_or_else(|| unsafe { real(file).xTruncate.unwrap()(file, len) })
}
