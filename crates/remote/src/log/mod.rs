//! The remote log: numbered objects, each created only if absent. It alone decides the history.
//!
//! **Consistency.** A log object is a *batch* of commits, or a new writer's *claim*. Each batch
//! names the batch before it and the current manifest. The later batches are the *tail*.
//!
//! **Fencing.** An old writer can never append a batch that the history lacks, because:
//!
//! 1. A writer has one log object in flight, and numbers them without gaps.
//! 2. A new writer first takes the next *epoch*, then claims the next number. So the old writer's
//!    next number is taken, and it stops on finding that.
//! 3. Epochs and claims are never deleted.
//! 4. A log object is deleted only once a manifest that includes it has been published in the log,
//!    and the writer has then confirmed that no later epoch exists. So only a later epoch can free
//!    a number again, and a writer confirms its own epoch after its claim.
//!
//! **Retries and crashes.** A retried append reads the object back to recognise its own write. A
//! batch appears whole or not at all, and holds a copy of the previous head in case that is lost.

mod appender;
pub(crate) mod fence;
mod history;
mod listing;
pub(crate) mod object;
mod tail;
mod time;

pub(crate) use appender::Appender;
pub(crate) use fence::{Epoch, Owner};
pub use history::Point;
pub(crate) use history::{History, MAX_ATTEMPTS, begins_at, last_status, with_history};
pub(crate) use listing::Listing;
pub(crate) use tail::Tail;
