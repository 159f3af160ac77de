//! The interfaces behind which a local store and a store with a remote differ.
//!
//! | Interface | Decides | Local | With a remote |
//! |---|---|---|---|
//! | [`CommitLog`] | How a commit becomes durable | `Wal` | `UploadQueue` |
//! | [`PageStore`] | Where page images live | `LocalPageStore` | `RemotePageStore` |
//! | [`HistoryStore`] | Where past states come from | `RestorePoints` | `RemoteHistory` |
//!
//! `open` chooses them once. Commits and reads use only the interfaces.

mod commit_log;
mod history_store;
mod page_store;

pub(crate) use commit_log::{
    AppendPermit, CommitLog, DurableSignal, LogEntry, MAX_QUEUED_BYTES, QUEUE_ENTRY_BYTES,
};
pub(crate) use history_store::HistoryStore;
pub use page_store::Fetched;
pub(crate) use page_store::{
    Delta, DirectWriter, FetchedPages, PageFetch, PageStore, Progress, SpaceNeed,
};

/// The future of an interface's method.
pub(crate) type AsyncResult<'a, T> = futures::future::BoxFuture<'a, crate::Result<T>>;
