//! Online, incremental backups of an eeva store, to a folder or S3. `docs/backup.md` has the format.
//!
//! ```
//! use eeva_backup::{Error, Place, S3Options};
//!
//! # #[tokio::main] async fn main() -> Result<(), Error> {
//! let place = Place::open("no-backups-here", &S3Options::default()).await?;
//! // With a server running: `eeva_backup::back_up(&client, &place, |_| {}).await?`.
//! let restored = eeva_backup::restore(&place, None, "new-store".as_ref(), |_| {}).await;
//! assert!(matches!(restored, Err(Error::Refused(_))));
//! # Ok(()) }
//! ```

#![forbid(unsafe_code)]

mod back_up;
mod base;
mod error;
mod index;
mod list;
mod manifest;
mod names;
mod place;
mod plan;
mod prune;
mod restore;
mod seal;
#[cfg(test)]
mod simulation;
mod source;
mod stock;
mod verify;

pub use back_up::back_up;
pub use eeva_objects::S3Options;
use eeva_runtime::blocking;
pub use error::Error;
pub use list::{Backup, list};
pub use manifest::LostPage;
pub use place::Place;
pub use prune::{PruneOptions, Pruned, prune};
pub use restore::restore;
pub use verify::verify;

/// How many chunks are sent or fetched at once.
const CHUNKS_IN_FLIGHT: usize = 4;

/// How far the copying of pages has come.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Progress {
    /// Page data copied so far.
    pub done_bytes: u64,
    /// Page data to copy.
    pub total_bytes: u64,
}

/// What a backup or a restore did.
#[derive(Clone, Debug, serde::Serialize)]
#[non_exhaustive]
pub struct Summary {
    /// The last commit in the backup, which also names it.
    pub version: u64,
    /// When its snapshot was taken, in RFC 3339.
    pub time: String,
    /// Tables in the backup.
    pub tables: u64,
    /// Named snapshots in the backup.
    pub named_snapshots: u64,
    /// Written pages in the backup. One that forks or named snapshots share counts once.
    pub pages: u64,
    /// Those of them that were copied this time.
    pub copied_pages: u64,
    /// Those that the server could not read. They are marked as lost, and fail in a restored store too.
    pub lost_pages: Vec<LostPage>,
    /// Bytes that went to or came from the place, after compression.
    pub transferred_bytes: u64,
}

type Result<T, E = Error> = std::result::Result<T, E>;
