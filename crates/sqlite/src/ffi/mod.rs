//! The C interface to SQLite, and all of the crate's unsafe code.
//!
//! SQLite's side of every safety argument is its documented contract for a VFS: pointers are valid
//! for the call, buffers have the length given, and one thread uses a file at a time.
//!
//! Every method that can fail runs in [`api::guard`], which turns an error or a panic into a result code
//! and a line in SQLite's log. A file that a forked child has inherited gives only errors.

mod api;
mod commit_steps;
mod database_file;
mod file_control;
mod io_methods;
mod preload;
mod read_locks;
mod schema;
mod sys;
mod vfs;

use std::{
    ffi::{c_char, c_int},
    ptr::null_mut,
};

use api::{Api, c_string};
use file_control::OPENED_AS_MAIN;
use sys::{Connection, Routine};

use crate::config::VFS_NAME;

/// The entry point that SQLite looks for first, whatever the library's file is called.
#[unsafe(no_mangle)]
unsafe extern "C" fn sqlite3_extension_init(
    _: *mut Connection,
    message: *mut *mut c_char,
    routines: *const Routine,
) -> c_int {
    // SAFETY: SQLite passes its routines, which are static.
    let api = match unsafe { Api::install(routines) } {
        Ok(api) => api,
        Err(refusal) => {
            if !message.is_null() {
                // SAFETY: a pointer that SQLite passes for the message is writable.
                unsafe { *message = refusal };
            }
            return sys::ERROR;
        }
    };
    api::guard(VFS_NAME, sys::ERROR, || {
        let mut code = vfs::register(api)?;
        if code == sys::OK {
            // SAFETY: the function is an entry point, and the library is never unloaded.
            code = unsafe { (api.auto_extension)(on_open) };
        }
        Ok(if code == sys::OK { sys::OK_LOAD_PERMANENTLY } else { code })
    })
}

/// Runs for each new connection. Connects a main database that has a plain name, and gives an empty
/// database the server's page size.
unsafe extern "C" fn on_open(db: *mut Connection, _: *mut *mut c_char, _: *const Routine) -> c_int {
    api::guard(VFS_NAME, sys::ERROR, || {
        let api = Api::get()?;
        let mut page_size: Option<usize> = None;
        let argument = (&raw mut page_size).cast();
        // SAFETY: the connection is open. Any other VFS ignores the operation.
        unsafe {
            (api.file_control)(db, c"main".as_ptr(), OPENED_AS_MAIN, argument);
            vfs::refuse_if_missing_from_uri(api, db);
        }
        let Some(page_size) = page_size else { return Ok(sys::OK) };
        let sql = c_string(&format!("PRAGMA page_size = {page_size}"));
        // SAFETY: the other arguments are optional.
        Ok(unsafe { (api.exec)(db, sql.as_ptr(), None, null_mut(), null_mut()) })
    })
}
