//! Writes files at paths that users name: atomically, durably, and never over a file in use.
//!
//! An [`Output`] is written under a temporary name, synced, and then renamed. After a failure or a
//! crash, the path has its old contents or the whole new file. A crash may also leave a temporary
//! `.eeva-partial-*` file. Pipes and devices are written in place, with no such guarantee.
//!
//! ```
//! use eeva_files::Output;
//!
//! # let folder = tempfile::tempdir()?;
//! # let path = folder.path().join("copy");
//! Output::new(&path).write(b"first")?;
//! assert!(Output::new(&path).write(b"second").is_err());
//! Output::new(&path).replace(true).write(b"second")?;
//! # Ok::<(), std::io::Error>(())
//! ```

#![forbid(unsafe_code)]

mod in_use;
mod output;
pub mod sqlite;
mod store;

use std::{
    fs::File,
    io::{self, ErrorKind},
    path::Path,
};

pub use output::{Output, OutputFile};
pub use store::{is_data_directory, is_store_file};

/// Makes the names in an open directory durable. Some network file systems refuse the call,
/// since they change names synchronously.
pub fn sync_folder(folder: &File) -> io::Result<()> {
    match folder.sync_all() {
        Err(error) if matches!(error.kind(), ErrorKind::InvalidInput | ErrorKind::Unsupported) => {
            Ok(())
        }
        outcome => outcome,
    }
}

/// Refuses a name that belongs to a store, a remote, a backup repository or a SQLite journal,
/// whether or not such a file exists.
pub fn check_name(path: &Path) -> io::Result<()> {
    store::check_name(path)?;
    sqlite::check_name(path)
}

fn busy<T>(reason: impl Into<String>) -> io::Result<T> {
    Err(io::Error::new(ErrorKind::ResourceBusy, reason.into()))
}
