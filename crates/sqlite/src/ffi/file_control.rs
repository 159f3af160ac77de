//! File controls, through which SQLite announces commits, pragmas and its busy handler.

use std::ffi::{c_char, c_int, c_void};

use super::{
    api::{Api, c_str},
    database_file::DatabaseFile,
    schema::GET_DATABASE,
    sys,
};
use crate::{Result, config::VFS_NAME, database::SharedDatabase};

/// The extension's own file control: says that this is a new connection's main database. Sets an
/// `Option<usize>` to the page size that the database must be given, if any.
pub const OPENED_AS_MAIN: c_int = c_int::from_be_bytes(*b"eeva");
/// SQLite takes any prefix of a mode, and tries the modes in this order.
const JOURNAL_MODES: [&str; 6] = ["delete", "persist", "off", "truncate", "memory", "wal"];

/// # Safety
/// `argument` is what sqlite3.h, or the extension's constant, says that `operation` takes.
pub unsafe fn run(file: &DatabaseFile, operation: c_int, argument: *mut c_void) -> Result<c_int> {
    // SAFETY: as the caller promises.
    unsafe {
        match operation {
            sys::FCNTL_SYNC => file.prepare(c_str(argument.cast()))?,
            sys::FCNTL_COMMIT_PHASETWO => file.finish()?,
            sys::FCNTL_BUSYHANDLER => {
                file.busy_handler.set(Some(argument.cast::<sys::BusyHandler>().read()))
            }
            sys::FCNTL_PDB => file.add_connection(argument.cast()),
            sys::FCNTL_PRAGMA => return pragma(file, &mut *argument.cast()),
            sys::FCNTL_VFSNAME => {
                *argument.cast::<*mut c_char>() = Api::get()?.string(&VFS_NAME.to_string_lossy());
            }
            OPENED_AS_MAIN => *argument.cast::<Option<usize>>() = file.open_as_main()?,
            GET_DATABASE => {
                *argument.cast::<Option<SharedDatabase>>() = file.shared().ok().cloned()
            }
            _ => return Ok(sys::NOTFOUND),
        }
    }
    Ok(sys::OK)
}

/// The VFS sees each pragma first. Returns `NOTFOUND` for SQLite to run it, or `OK` if it is answered.
///
/// # Safety
/// The name and the value are null or C strings, and the value is SQLite's own copy.
unsafe fn pragma(file: &DatabaseFile, pragma: &mut sys::Pragma) -> Result<c_int> {
    // SAFETY: as the caller promises.
    let text =
        |text| unsafe { c_str(text) }.map(|text| text.to_string_lossy().to_ascii_lowercase());
    let is_wal =
        |prefix: &str| JOURNAL_MODES.iter().find(|mode| mode.starts_with(prefix)) == Some(&"wal");
    match (text(pragma.name).as_deref(), text(pragma.value).as_deref()) {
        // In exclusive mode SQLite would answer from its cache and never call the VFS, even once the
        // lease is lost. So SQLite stays in normal mode, and the extension keeps the lease.
        (Some("locking_mode"), mode) => {
            let wanted = match mode {
                Some("exclusive") => Some(true),
                Some("normal") => Some(false),
                _ => None,
            };
            if file.locking_mode(wanted)? {
                pragma.result = Api::get()?.string("exclusive");
                return Ok(sys::OK);
            }
        }
        (Some("eeva_last_error"), None) => {
            // The result also names the column, and Python takes no name for a lack of memory.
            pragma.result = Api::get()?.string(&file.last_error()?.unwrap_or_default());
            return Ok(sys::OK);
        }
        // Under exclusive locking, SQLite would enter WAL mode without the VFS's help. It answers an
        // unknown mode with the present mode. An answer from here would name its column after its value.
        (Some("journal_mode"), Some(mode)) if is_wal(mode) => {
            // SAFETY: the value is not empty, since an empty string is a prefix of an earlier mode.
            unsafe { pragma.value.write(b'?' as c_char) }
        }
        _ => {}
    }
    Ok(sys::NOTFOUND)
}
