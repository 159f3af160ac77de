//! Online, incremental backups of a store, to a folder or S3. `docs/backup.md` has the format.
//!
//! A [`Repository`] holds the backups of one store. Pages are stored in compressed *chunks*, which
//! backups share. Each backup is one *manifest*, which maps every page of every table to an offset
//! in a chunk. Chunks and manifests are immutable, and their names include their checksums.
//!
//! A backup holds the store as of one durable commit. Once it has reported success, it restores
//! exactly until a prune removes it. Backups and prunes may run concurrently, without a lock.
//!
//! A crash harms no backup that was to be kept. A backup writes its manifest after its chunks, and
//! a prune deletes manifests before their chunks. A rerun reuses the chunks that an interrupted
//! backup uploaded. An interrupted restore leaves no store, and can be run again.
//!
//! ```
//! use eeva_backup::{Error, Repository, S3Options};
//!
//! # #[tokio::main] async fn main() -> Result<(), Error> {
//! let repo = Repository::open("no-backups-here", &S3Options::default()).await?;
//! // With a server running: `eeva_backup::back_up(&client, &repo, |_, _| {}).await?`.
//! let restored = eeva_backup::restore(&repo, None, "new-store".as_ref(), |_, _| {}).await;
//! assert!(matches!(restored, Err(Error::Refused(_))));
//! # Ok(()) }
//! ```

#![forbid(unsafe_code)]

mod back_up;
mod baseline;
mod codec;
mod error;
mod index;
mod inventory;
mod list;
mod manifest;
mod names;
mod plan;
mod prune;
mod repository;
mod restore;
#[cfg(test)]
mod simulation;
mod source;
mod verify;

pub use back_up::back_up;
pub use eeva_objects::S3Options;
use eeva_runtime::blocking;
pub use error::Error;
pub use list::{Backup, list};
pub use manifest::LostPage;
use manifest::Manifest;
pub use prune::{Pruned, prune};
pub use repository::Repository;
pub use restore::restore;
pub use verify::verify;

/// How many chunks are uploaded or downloaded at once.
const CHUNKS_IN_FLIGHT: usize = 4;

/// What a backup or a restore did.
#[derive(Clone, Debug, serde::Serialize)]
pub struct Summary {
    /// The last commit in the backup, which also names it.
    pub version: u64,
    /// When the backup's snapshot was taken, in RFC 3339.
    pub time: String,
    /// Tables in the backup.
    pub tables: u64,
    /// Named snapshots in the backup.
    pub named_snapshots: u64,
    /// Written pages in the backup. A page that forks or named snapshots share counts once.
    pub pages: u64,
    /// The pages that this run copied.
    pub copied_pages: u64,
    /// The pages that the server could not read. Reading them fails in a restored store too.
    pub lost_pages: Vec<LostPage>,
    /// Bytes uploaded or downloaded, after compression.
    pub transferred_bytes: u64,
}

impl Summary {
    fn new(manifest: &Manifest, time: String, copied_pages: u64, transferred_bytes: u64) -> Self {
        Self {
            version: manifest.version,
            time,
            tables: manifest.tables.len() as u64,
            named_snapshots: manifest.snapshots.len() as u64,
            pages: manifest.pages(),
            copied_pages,
            lost_pages: manifest.lost_pages(),
            transferred_bytes,
        }
    }
}

type Result<T, E = Error> = std::result::Result<T, E>;
