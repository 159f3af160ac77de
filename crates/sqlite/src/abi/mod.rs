//! The boundary with SQLite, and all of the crate's unsafe code.
//!
//! SQLite's side of every safety argument is its documented contract for a VFS: pointers are valid
//! for the call, buffers have the length given, and one thread uses a file at a time.

mod commit_steps;
mod connection;
mod control;
mod database_file;
mod file;
mod host;
mod preload;
mod process;
mod read_locks;
mod signals;
mod sys;
mod unopened;
mod uri;
mod vfs;
mod writers;

use std::{
    ffi::{c_char, c_int},
    ptr::null_mut,
};

use control::{OPENED_AS_MAIN, Opening};
use host::{Host, c_string};
pub use process::commons;
pub use signals::without_signals;

/// The entry point that SQLite looks for first, whatever the library's file is called.
#[unsafe(no_mangle)]
unsafe extern "C" fn sqlite3_extension_init(
    _: *mut sys::Connection,
    message: *mut *mut c_char,
    routines: *const sys::Routine,
) -> c_int {
    // SAFETY: SQLite passes its routines, which are static.
    let host = match unsafe { Host::adopt(routines) } {
        Ok(host) => host,
        Err(refusal) => {
            // SAFETY: SQLite passes a place for a message, or null.
            unsafe { message.as_mut() }.into_iter().for_each(|message| *message = refusal);
            return sys::ERROR;
        }
    };
    host::guard(vfs::NAME, sys::ERROR, || {
        let mut code = vfs::register(host)?;
        if code == sys::OK {
            // SAFETY: the function is an entry point, and the library is never unloaded.
            code = unsafe { (host.auto_extension)(on_open) };
        }
        Ok(if code == sys::OK { sys::OK_LOAD_PERMANENTLY } else { code })
    })
}

/// Runs for each new connection. Connects a main database that has a plain name, and gives an empty
/// one the server's page size.
unsafe extern "C" fn on_open(
    connection: *mut sys::Connection,
    _: *mut *mut c_char,
    _: *const sys::Routine,
) -> c_int {
    host::guard(vfs::NAME, sys::ERROR, || {
        let (host, mut opening) = (Host::get()?, Opening::default());
        // SAFETY: the connection is open. Any other VFS ignores the operation.
        unsafe {
            (host.file_control)(
                connection,
                c"main".as_ptr(),
                OPENED_AS_MAIN,
                (&raw mut opening).cast(),
            )
        };
        // SAFETY: the connection is open.
        unsafe { uri::refuse_if_vfs_is_missing(host, connection) };
        let Some(page_size) = opening.page_size else { return Ok(sys::OK) };
        let sql = c_string(&format!("PRAGMA page_size = {page_size}"));
        // SAFETY: the other arguments are optional.
        Ok(unsafe { (host.exec)(connection, sql.as_ptr(), None, null_mut(), null_mut()) })
    })
}
