//! Loading by `LD_PRELOAD`, for programs that open their database before they load any extension.

use std::{
    env,
    ffi::{c_char, c_int},
    mem,
    ptr::null_mut,
};

use super::{
    sqlite3_extension_init,
    sys::{self, Connection, EntryPoint, Routine},
    vfs,
};

#[used]
#[unsafe(link_section = ".init_array")]
static ON_LOAD: extern "C" fn() = on_load;

/// Loads the extension into the system's SQLite.
extern "C" fn on_load() {
    let preloaded = env::var_os("LD_PRELOAD").unwrap_or_default();
    if !vfs::is_default() || !preloaded.to_string_lossy().contains("eeva_sqlite") {
        return;
    }
    // SAFETY: these are the functions' types in sqlite3.h, and a null pointer is a `None`.
    unsafe {
        let library = libc::dlopen(c"libsqlite3.so.0".as_ptr(), libc::RTLD_NOW);
        if library.is_null() {
            return;
        }
        type Register = Option<unsafe extern "C" fn(EntryPoint) -> c_int>;
        type Open = Option<unsafe extern "C" fn(*const c_char, *mut *mut Connection) -> c_int>;
        type Close = Option<unsafe extern "C" fn(*mut Connection) -> c_int>;
        let register: Register =
            mem::transmute(libc::dlsym(library, c"sqlite3_auto_extension".as_ptr()));
        let open: Open = mem::transmute(libc::dlsym(library, c"sqlite3_open".as_ptr()));
        let close: Close = mem::transmute(libc::dlsym(library, c"sqlite3_close".as_ptr()));
        if let (Some(register), Some(open), Some(close)) = (register, open, close) {
            // Only a connection hands an extension the table of routines.
            let mut connection = null_mut();
            register(load);
            open(c":memory:".as_ptr(), &mut connection);
            close(connection);
        }
    }
}

unsafe extern "C" fn load(
    connection: *mut Connection,
    message: *mut *mut c_char,
    routines: *const Routine,
) -> c_int {
    // SAFETY: SQLite calls this as it would the entry point.
    match unsafe { sqlite3_extension_init(connection, message, routines) } {
        sys::OK_LOAD_PERMANENTLY => sys::OK,
        code => code,
    }
}
