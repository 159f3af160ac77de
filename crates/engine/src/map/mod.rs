//! What exists at a version: the catalog, page maps, views, snapshots and forks. Nothing here does
//! I/O.
//!
//! A table and its forks are a *family*. Its tables, in the latest state and in named snapshots,
//! are *relatives*. Only relatives share an image, and only at the same page number. Nothing counts
//! an image's users: whether it has any is read from the maps. A *catalog* is the set of tables of the
//! latest state or of one named snapshot. Neighbouring catalogs share what did not change between them.

mod change;
mod chunked_vec;
mod node;
mod page_map;
mod pieces;
mod removal;
mod sharing;
mod skips;
mod snapshots;
mod state;
mod subscribers;
mod tables;
#[cfg(test)]
mod tests;
mod truncations;
mod views;
mod walk;

pub(crate) use change::{Change, Digest, Key, MAX_KEY_BYTES, Move, Origin};
pub(crate) use chunked_vec::ChunkedVec;
pub(crate) use node::{Entry, LEAF_PAGES, Leaf, SLOT_LIMIT, Span};
pub(crate) use page_map::PageMap;
pub(crate) use pieces::{Assembly, Disassembly, Piece};
pub(crate) use removal::Removal;
pub use sharing::Usage;
pub(crate) use sharing::{Cursor, ImageRef};
pub use snapshots::{NamedSnapshot, Snapshot, SnapshotId};
pub(crate) use snapshots::{Retention, Snapshots, ViewRef};
pub(crate) use state::{PAGE_WEIGHT, State, TABLE_WEIGHT};
pub(crate) use subscribers::Subscriber;
pub use tables::{MAX_PAGES_PER_TABLE, Table};
pub(crate) use tables::{TableState, Tables, check_name};
pub(crate) use truncations::Truncations;
pub(crate) use views::{MAX_RETIRED_INLINE, View, Views};
