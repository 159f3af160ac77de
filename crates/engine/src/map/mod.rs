//! The in-memory catalog and page maps, and the versions of them that readers use (MVCC). No I/O.
//!
//! - A *state* is the tables and the named snapshots at one version. Once published, it never changes.
//! - A *catalog* is the set of tables of a state or of one named snapshot.
//! - A *restore point* is a named snapshot that the store makes for itself, and hides from clients.
//! - A table's *page map* is a copy-on-write trie from page numbers to images.
//! - A *view* is a registered reference to a state. Its images stay readable while it is open.
//! - A *fork family* is a table and its forks. Its *members* are those tables, in every catalog.
//! - A map's *weight* is its stored size, counted in trie nodes and entries. A state's *growth* is a
//!   running total that bounds the weight added, so that space for the map can be reserved.
//!
//! Only members of one family share an image, and only at the same page number. Images have no reference
//! counts: whether one is still *referenced* is read from the maps. An image's slot is released only
//! when no table references the image and no view sees it.
//!
//! A crash loses all of this, including open snapshots. Recovery rebuilds the state from the stored map
//! and the WAL, through the same [`State::apply`] that commits use.

mod change;
mod chunked_vec;
mod cleared;
mod events;
mod interner;
mod node;
mod page_map;
mod removal;
mod restore_points;
mod serialize;
mod sharing;
mod snapshots;
mod state;
mod subscribers;
mod tables;
#[cfg(test)]
mod tests;
mod views;
mod walk;

pub(crate) use change::{Change, Digest, Key, MAX_KEY_BYTES, Move, Origin, RetainSettings};
pub(crate) use chunked_vec::ChunkedVec;
pub(crate) use cleared::ClearedRanges;
pub(crate) use events::EVENT_WEIGHT;
pub(crate) use interner::NodeInterner;
pub(crate) use node::{Entry, LEAF_PAGES, Leaf, SLOT_LIMIT, Span};
pub(crate) use page_map::PageMap;
pub(crate) use removal::Removal;
pub(crate) use serialize::{MapDeserializer, MapItem, MapSerializer};
pub(crate) use sharing::{ImageCursor, ImageRef};
pub use snapshots::{NamedSnapshot, Snapshot, SnapshotId};
pub(crate) use snapshots::{PastView, Retention, Snapshots, ViewRef};
pub(crate) use state::{PAGE_WEIGHT, RestorePoint, State, TABLE_WEIGHT};
pub(crate) use subscribers::Subscriber;
pub use tables::MAX_PAGES_PER_TABLE;
pub(crate) use tables::{TableState, Tables, check_name};
pub(crate) use views::{MAX_RETIRED_INLINE, View, Views};
