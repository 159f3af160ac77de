//! What only a store without a remote has: its pages live in the data file, and its WAL makes commits
//! durable.
//!
//! A commit never overwrites a page. Each new image gets a free slot, and the slot of a replaced image
//! is freed only by a later checkpoint. A checkpoint writes the dirty images and the page map's changes,
//! syncs them, and then writes both superblocks. After a crash the files therefore hold the last
//! checkpoint intact, and recovery replays the WAL on top of it.
//!
//! Space is reserved before a commit is sequenced, with headroom for two whole page maps. So write-back,
//! checkpoints, drops and recovery all work on a full disk.

mod checkpoint;
mod compaction;
mod delta_encoder;
mod file_watcher;
mod files;
mod map_writer;
mod page_store;
mod restore_points;
mod retention;
mod scrub;

pub(crate) use checkpoint::Checkpointer;
pub(crate) use delta_encoder::DeltaEncoder;
pub(crate) use files::LocalStorage;
pub(crate) use map_writer::MapWriter;
pub(crate) use page_store::LocalPageStore;
pub(crate) use restore_points::RestorePoints;
pub(crate) use scrub::Scrubber;
