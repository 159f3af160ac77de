//! What exists at a version: the catalog, page maps, views and snapshots. Nothing here does I/O.

mod change;
mod page_map;
mod snapshots;
mod state;
mod views;

pub(crate) use change::{Change, Key, MAX_KEY_BYTES};
pub(crate) use page_map::Entry;
pub use snapshots::{Snapshot, SnapshotId};
pub(crate) use snapshots::{Snapshots, Tenure};
pub use state::{MAX_PAGES_PER_TABLE, Table};
pub(crate) use state::{State, TableState, check_name};
pub(crate) use views::{View, Views};
