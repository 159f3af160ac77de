//! The write path.
//!
//! A commit goes through three phases:
//!
//! 1. **Staging** (`stage`) validates the request, reserves space and copies the pages into frames. A
//!    large commit stores its pages directly instead. Staging may wait, and can be abandoned at any point
//!    without a trace.
//! 2. **Sequencing** (`submit`, then `apply`) runs under one lock and never waits. It checks the
//!    idempotency key and the conditions, gives the commit the next version, appends its record to the
//!    commit log and publishes the new state. It cannot fail once the conditions hold.
//! 3. **Acknowledging** waits until the commit is visible to readers, which for a synced commit means
//!    durable. A refusal waits too, since it reveals the latest state.
//!
//! Changes to the catalog (`catalog` and `fork`, through `catalog_commit`) and a replica's commits
//! (`replica`) take effect through the same `apply`.
//!
//! A commit is one log record, so after a crash it is there whole or not at all.

mod apply;
mod catalog;
mod catalog_commit;
mod deltas;
mod digest;
mod fork;
mod keys;
mod pending_changes;
mod replica;
mod request;
mod sequencer;
mod stage;
mod submit;

pub use catalog::Catalog;
pub(crate) use catalog::MAX_UNSYNCED_TABLES;
pub use fork::ForkOptions;
pub(crate) use keys::{KeyHistory, Keys};
pub(crate) use pending_changes::PendingChanges;
pub(crate) use replica::check_succession;
pub use request::Commit;
pub(crate) use sequencer::{Sequencer, SequencerState};
pub use stage::CommitInParts;
pub(crate) use stage::Committer;
