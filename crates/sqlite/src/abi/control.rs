//! File controls, through which SQLite announces commits, pragmas and its busy handler.

use std::ffi::{c_char, c_int, c_void};

use super::{
    database_file::DatabaseFile,
    file::{Kind, with},
    host::{Host, c_str},
    sys, vfs,
};
use crate::{database::Shared, error::Result, pragma::Pragma, scratch::File};

/// The extension's own: says that this is a new connection's main database. Takes an [`Opening`].
pub const OPENED_AS_MAIN: c_int = c_int::from_be_bytes(*b"eeva");
/// The extension's own: sets an `Option<Shared>` to the file's database.
const DATABASE: c_int = c_int::from_be_bytes(*b"eevb");
/// The largest page that every build of SQLite picks by itself to match the sector size.
const MAX_DEFAULT_PAGE_SIZE: usize = 8192;

#[derive(Default)]
pub struct Opening {
    /// The size that the database's pages must be set to.
    pub page_size: Option<usize>,
}

pub unsafe extern "C" fn file_control(
    file: *mut sys::File,
    operation: c_int,
    argument: *mut c_void,
) -> c_int {
    // SAFETY: SQLite passes an open file, and the argument that the operation calls for.
    unsafe {
        with(file, sys::IOERR_WRITE, |kind| match kind {
            Kind::Database(file) => control(file, operation, argument),
            _ => Ok(sys::NOTFOUND),
        })
    }
}

/// Asks a file of any VFS, which passes the question on if it wraps this one.
///
/// # Safety
/// `file` is one of SQLite's, open or not.
pub unsafe fn database_in(file: *mut sys::File) -> Option<Shared> {
    let mut database: Option<Shared> = None;
    // SAFETY: a file that has methods is open. Any other VFS ignores the operation.
    unsafe {
        (file.as_ref()?.methods.as_ref()?.file_control)(file, DATABASE, (&raw mut database).cast())
    };
    database
}

/// # Safety
/// `argument` is what sqlite3.h, or the constant above, says that `operation` takes.
unsafe fn control(file: &DatabaseFile, operation: c_int, argument: *mut c_void) -> Result<c_int> {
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
                argument
                    .cast::<*mut c_char>()
                    .write(Host::get()?.string(&vfs::NAME.to_string_lossy()));
            }
            OPENED_AS_MAIN => opened_as_main(file, &mut *argument.cast())?,
            DATABASE => *argument.cast::<Option<Shared>>() = file.shared().ok().cloned(),
            _ => return Ok(sys::NOTFOUND),
        }
    }
    Ok(sys::OK)
}

fn opened_as_main(file: &DatabaseFile, opening: &mut Opening) -> Result<()> {
    // SQLite has already asked for the sector size, which only a connected file knows.
    let knew_page_size = file.is_connected();
    file.open_as_main();
    if !file.is_connected() {
        return Ok(());
    }
    let mut database = file.database()?;
    database.is_main = true;
    let is_chosen = knew_page_size && database.page_size() <= MAX_DEFAULT_PAGE_SIZE;
    opening.page_size = (database.len() == 0 && !is_chosen).then(|| database.page_size());
    Ok(())
}

/// Returns `NOTFOUND` for SQLite to run the pragma, or `OK` if it has been answered.
///
/// # Safety
/// The name and the value are null or C strings, and the value is SQLite's own copy.
unsafe fn pragma(file: &DatabaseFile, pragma: &mut sys::Pragma) -> Result<c_int> {
    // SAFETY: as the caller promises.
    let text = |text| unsafe { c_str(text) }.map(|text| text.to_string_lossy().into_owned());
    let (name, value) = (text(pragma.name).unwrap_or_default(), text(pragma.value));
    match Pragma::parse(&name, value.as_deref()) {
        // In exclusive mode SQLite would answer from its cache and never call the VFS, even once the
        // lease is lost. So it stays in normal mode, and the lease is kept for it.
        Some(Pragma::LockingMode(wanted)) => {
            let is_exclusive = file.locking_mode(wanted)?;
            if is_exclusive {
                pragma.result = Host::get()?.string("exclusive");
                return Ok(sys::OK);
            }
        }
        // SQLite answers an unknown mode with the present one. An answer from here would name its
        // column after its value.
        // SAFETY: the value is not empty, since that is a prefix of an earlier mode.
        Some(Pragma::WalMode) => unsafe { pragma.value.write(b'?' as c_char) },
        None => {}
    }
    Ok(sys::NOTFOUND)
}
