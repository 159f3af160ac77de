//! Copying files into tables and back, with the [blocking](crate::blocking) client.
//!
//! An [`Export`] copies one snapshot of a table, and its file appears only when complete. An
//! [`Import`] fills a staging table and then renames it, so the table appears whole and durable, or
//! not at all. A crash may leave a staging table behind, for the next import of that name to remove.
//!
//! A file of any length comes back exactly. Pages of zeros are not stored, and become holes in a file.

mod export;
mod import;
mod sparse;

use std::io;

pub use eeva_files::Output;
pub use export::Export;
pub use import::{Import, is_staging_name};
pub use sparse::SparseRead;

/// Why an import or an export failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum TransferError {
    /// A call to the server failed.
    #[error(transparent)]
    Client(#[from] crate::Error),
    /// The file could not be read or written.
    #[error(transparent)]
    Io(#[from] io::Error),
    /// The pages imported so far are gone.
    #[error("another import of this name took over, or the server crashed meanwhile")]
    Interrupted,
    /// The caller asked to stop.
    #[error("it was cancelled")]
    Cancelled,
}
