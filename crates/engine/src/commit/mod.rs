//! The way of a commit: it is described, then staged, then sequenced, and answered once it is visible.
//!
//! Staging may wait, and can be abandoned at any point without a trace. Sequencing never waits, and
//! cannot fail once the conditions hold.

mod catalog;
mod describe;
mod differences;
mod digest;
mod enact;
mod follow;
mod fork;
mod journal;
mod keys;
mod named;
mod sequence;
mod stage;
mod supplies;

pub(crate) use catalog::{Catalog, MAX_UNSYNCED_TABLES};
pub use describe::{Commit, Durability};
pub(crate) use differences::Differ;
pub(crate) use follow::check_succession;
pub(crate) use journal::Journal;
pub(crate) use keys::{KeyHistory, Keys};
pub(crate) use sequence::{Ledger, Sequencer};
pub use stage::CommitInParts;
pub(crate) use stage::Stage;
pub(crate) use supplies::Supplies;
