//! An embeddable store of durable, transactional pages: the eeva server without gRPC.
//!
//! The futures run on any executor. [`Store::open`] and [`Store::close`] block.
//!
//! ```
//! use eeva_engine::{Access, Commit, Options, PageNo, Store, Version};
//!
//! # let directory = tempfile::tempdir()?;
//! let store = Store::open(directory.path(), Options::default())?;
//! futures::executor::block_on(async {
//!     let table = store.create_table("accounts").await?.id;
//!
//!     let mut commit = Commit::default();
//!     commit.require_page(table, PageNo(0), Version(0));
//!     commit.write(table, PageNo(0), vec![7; store.page_size()]);
//!     let version = store.commit(commit).await?;
//!
//!     let pages = store.latest().read(table, &[PageNo(0)], Access::Get).await?;
//!     assert_eq!((pages[0].version, pages[0].data[0]), (version, 7));
//!     Ok::<(), eeva_engine::Error>(())
//! })?;
//! store.close()?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#![forbid(unsafe_code)]

mod background;
mod check;
mod checkpoint;
mod commit;
mod core;
mod create;
mod data_file;
mod error;
mod format;
mod health;
mod keys;
mod lifecycle;
mod log;
mod maintenance;
mod options;
mod pace;
mod page_map;
mod random;
mod read;
mod recovery;
mod scan;
mod snapshots;
mod space;
mod started_read;
mod state;
mod stats;
mod store;
mod views;
mod watch;

pub use check::{CheckReport, DamagedPage, check, check_disk};
pub use commit::{Commit, CommitInParts, Durability};
pub use create::Restore;
pub use eeva_disk::{IoMode, ReadDriver};
pub use eeva_policy::{Op, PageId, PageNo, PolicyKind, Settings as PolicySettings, TableId};
pub use eeva_pool::{Census, PartitionStats, TableCensus, Version};
pub use error::{Error, Result};
pub use health::Health;
pub use options::{Observer, Options};
pub use read::{Access, Page, PageRef, Reader};
pub use scan::{Scan, ScanOptions};
pub use snapshots::{Snapshot, SnapshotId};
pub use started_read::{ArrivedRead, StartedRead};
pub use state::{MAX_PAGES_PER_TABLE, Table};
pub use stats::Stats;
pub use store::Store;
