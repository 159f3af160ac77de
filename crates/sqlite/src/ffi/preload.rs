//! Support for `LD_PRELOAD`, for programs that open their database before they load any extension.

use std::{
    env,
    ffi::{CStr, c_char, c_int},
    mem,
    ptr::null_mut,
};

use super::{
    sqlite3_extension_init,
    sys::{self, Connection, EntryPoint, Routine},
};
use crate::config::IS_DEFAULT_VFS;

#[used]
#[unsafe(link_section = ".init_array")]
static ON_LOAD: extern "C" fn() = on_load;

/// Loads the extension into the system's SQLite.
extern "C" fn on_load() {
    let preloaded = env::var_os("LD_PRELOAD").unwrap_or_default();
    if !*IS_DEFAULT_VFS || !preloaded.to_string_lossy().contains("eeva_sqlite") {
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
        let symbol = |name: &CStr| libc::dlsym(library, name.as_ptr());
        let register: Register = mem::transmute(symbol(c"sqlite3_auto_extension"));
        let open: Open = mem::transmute(symbol(c"sqlite3_open"));
        let close: Close = mem::transmute(symbol(c"sqlite3_close"));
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
