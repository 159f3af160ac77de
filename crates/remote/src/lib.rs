//! Remote storage: a bucket or a folder holds the store, and the data directory is a cache.
//!
//! One *writer* appends commits to the *remote log*, and *replicas* apply that log. Compaction
//! moves the log's pages into *packs*, which a *manifest* lists. See `docs/remote.md`.
//!
//! - **Consistency.** The store is the last manifest plus the log objects after it. A synced commit
//!   is acknowledged once it is in the remote log or, with [`Options::lag`], in the WAL. The writer
//!   answers reads under a lease (`lease`), and a replica shows only commits that the remote has.
//! - **Fencing.** A new writer takes the next *epoch* and claims the next log number, both by
//!   conditional writes, so the old writer can append nothing more (`log`).
//! - **Retries.** Requests are idempotent. A running writer retries its commits without a limit;
//!   starts and page reads give up after a timeout (`object_client`).
//! - **Crashes.** An object is written before anything refers to it, and deleted only once the
//!   history does not need it. So a crash leaves only orphans, which garbage collection deletes.
//!
//! ```
//! use eeva_engine::{Access, Commit, PageNo};
//! use eeva_remote::Options;
//!
//! # let folder = tempfile::tempdir()?;
//! # let [first, second] = ["first", "second"].map(|name| folder.path().join(name));
//! # let location = folder.path().join("remote").display().to_string();
//! let options = Options::new(location);
//! let (store, _) = eeva_remote::open(&first, Default::default(), &options)?;
//! let table = futures::executor::block_on(async {
//!     let table = store.create_table("accounts").await?.id;
//!     let mut commit = Commit::default();
//!     commit.write(table, PageNo(0), vec![7; store.page_size()]);
//!     store.commit(commit).await.map(|_| table)
//! })?;
//!
//! // A writer on an empty directory takes over the same store.
//! let (successor, _) = eeva_remote::open(&second, Default::default(), &options)?;
//! let pages = futures::executor::block_on(successor.latest().read(table, &[PageNo(0)], Access::Get))?;
//! assert_eq!((successor.id(), pages[0].data[0]), (store.id(), 7));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#![forbid(unsafe_code)]

mod check;
mod clock;
mod compactor;
mod driver;
mod error;
mod format;
mod handle;
mod horizon_guard;
mod lease;
mod log;
mod object_client;
mod open;
mod options;
mod pages;
mod past;
pub mod peer;
mod reader;
mod replica;
mod restore;
#[cfg(test)]
mod simulation;
mod stats;
mod warm_lists;
mod writer;
mod writer_state;

pub use check::check;
pub use eeva_objects::S3Options;
use eeva_runtime::blocking;
pub use error::Error;
pub use handle::{Promotion, Purpose, Remote, Role};
pub use log::Point;
pub use open::{open, step_down};
pub use options::Options;
pub use reader::holds_store;
pub use restore::{Restored, restore};
pub use stats::{RequestKind, Stats, Traffic};

type Result<T, E = Error> = std::result::Result<T, E>;

/// Like [`blocking`], but runs small work inline, where a switch of threads would cost more.
async fn offload<T: Send + 'static>(bytes: usize, work: impl FnOnce() -> T + Send + 'static) -> T {
    if bytes <= 64 << 10 { work() } else { blocking(work).await }
}
