//! The async API: [`Client`], and the handles that it returns.
//!
//! A handle keeps a clone of its client, and each file adds the [`Client`] methods for its own
//! topic, so the files of this folder refer to each other.
//!
//! A read shows one version of the store, never part of a commit. After a failure, reads are
//! retried, scans and watches resume where they were, and a change is resent under its idempotency
//! key. A write without a key is resent only if the server is known to have done nothing.
//! A write that may have been applied fails with [`OutcomeUnknown`](crate::Error::OutcomeUnknown).

mod admin;
mod allocation;
mod begin;
mod buffered;
mod client;
mod commit;
mod commit_call;
mod commit_stream;
mod diff;
mod forks;
mod history;
mod idempotency;
mod lease;
mod page_ranges;
mod replicas;
mod scan;
mod snapshot;
mod transact;
mod transaction;
mod view;
mod watch;

pub use admin::{Advice, Prediction};
pub use begin::{Begun, Lookup};
pub use client::Client;
pub use commit::Commit;
pub use commit_stream::CommitStream;
pub use forks::NamedSnapshot;
pub use lease::Lease;
pub use replicas::Promotion;
pub use scan::{Scan, ScanRange};
pub use snapshot::Snapshot;
pub use transact::TransactionRetry;
pub use transaction::Transaction;
pub use watch::{Notice, Watch};
