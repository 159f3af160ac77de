//! Object storage as the home of an eeva store. `docs/growth.md` has the design and the format, and
//! `docs/replicas.md` that of replicas and failover.
//!
//! ```
//! use eeva_engine::{Access, Commit, PageNo};
//! use eeva_remote::Options;
//!
//! # let folder = tempfile::tempdir()?;
//! # let (first, second) = (folder.path().join("first"), folder.path().join("second"));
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
//! // A writer on an empty directory takes over, and is the same store.
//! let (heir, _) = eeva_remote::open(&second, Default::default(), &options)?;
//! let pages = futures::executor::block_on(heir.latest().read(table, &[PageNo(0)], Access::Get))?;
//! assert_eq!((heir.id(), pages[0].data[0]), (store.id(), 7));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#![forbid(unsafe_code)]

// From the top. Each uses only those after it.
mod check;
mod restore;
mod visit;

mod open;

mod handle;

mod host;

mod replica;

mod writer;

mod keeper;

mod warm_lists;

mod log;

mod pages;

mod link;

mod format;

mod lease;

mod clock;
mod error;
mod options;
pub mod peer;
#[cfg(test)]
mod simulation;
mod stats;

pub use check::check;
pub use eeva_objects::S3Options;
use eeva_runtime::blocking;
pub use error::Error;
pub use handle::{Promotion, Purpose, Remote, Role};
pub use log::history::Point;
pub use open::{open, step_down};
pub use options::Options;
pub use restore::{Restored, restore};
pub use stats::{RequestKind, Stats, Traffic};
pub use visit::holds_store;

type Result<T, E = Error> = std::result::Result<T, E>;

/// Like [`blocking`], unless the work is on so few bytes that changing threads would cost more.
async fn sized<T: Send + 'static>(bytes: usize, work: impl FnOnce() -> T + Send + 'static) -> T {
    if bytes <= 64 << 10 { work() } else { blocking(work).await }
}
