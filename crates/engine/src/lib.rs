//! An embeddable store of durable, transactional pages: the eeva server without gRPC.
//!
//! Commits are atomic, and a read shows whole commits only. A commit never overwrites a page: it stores
//! a new immutable *image* of the page in a free *slot*, and changes a copy-on-write page map. Readers
//! of an older map, such as snapshots, therefore go on undisturbed (MVCC).
//!
//! An acknowledged [synced](Durability::Synced) commit survives a crash. Opening the store loads the
//! last checkpoint and replays the write-ahead log (WAL). A failed write or sync stops the store until
//! it is opened again. The pages can also live in [`remote`] storage.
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

// The layers, from the top. Each uses only those after it.
pub mod remote;
mod store;

mod open;

mod local_store;
mod maintenance;
mod remote_store;

mod commit;
mod read;
mod wal;

mod storage;

mod file;
mod shared;

mod format;

mod map;

mod background;
mod error;
mod health;
mod options;
mod random;
mod sampler;
mod scheduler;
mod stats;
mod types;

pub use commit::{Catalog, Commit, CommitInParts, ForkOptions};
pub use eeva_disk::{IoMode, ReadDriver};
pub use eeva_policy::{
    Forecast, Op, PageId, PageNo, PolicyKind, Prediction, Settings as PolicySettings, TableId,
};
pub use eeva_pool::{Occupancy, PartitionStats, TableOccupancy};
pub use eeva_types::{
    Access, Compaction, ConditionKind, Conflict, EventKind, FailedCondition, History, Moment,
    Stamp, Table, TableEvent, Usage, Version, time_of, unix_millis,
};
pub use error::{Error, Result};
pub use health::Health;
pub use map::{MAX_PAGES_PER_TABLE, NamedSnapshot, Snapshot, SnapshotId};
pub use open::{CheckReport, DamagedPage, Restore, RestoredPages, StoredPage, check, check_disk};
pub use options::{Observer, Options};
pub use read::{
    Changes, LoadedRead, LoadingRead, Page, PageRef, PreparedRead, ReadBatch, Reader, Scan,
    ScanOptions, StartedRead, Subscription,
};
pub use stats::{CacheStats, Stats};
pub use store::Store;
pub use types::Durability;
