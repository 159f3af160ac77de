//! What passes between a store and its [`RemoteStorage`].

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use bytes::Bytes;
use eeva_pool::Slot;
use futures::{channel::oneshot, future::BoxFuture};
use tokio::sync::OwnedSemaphorePermit;

use crate::{
    Compaction, Result, Stamp, Version,
    map::{NodeInterner, State},
    storage::Fetched,
    types::PageKey,
};

/// Storage on other machines that holds all of a store. Only [`close`](Self::close) may block.
pub trait RemoteStorage: Send + Sync {
    /// Starts fetching pages that were confirmed or staged, and calls `sink` once for each.
    fn fetch(&self, pages: Vec<PageKey>, sink: Box<dyn Fn(Slot, Fetched) + Send + Sync>);
    /// Starts storing pages of a large commit, which has no version yet.
    fn upload(&self, upload: StagedUpload);
    /// The oldest commit whose state can be rebuilt, and for how long commits are retained.
    fn retained(&self) -> (Stamp, Duration);

    /// The last commit that was made by `time`.
    fn version_at(&self, time: SystemTime) -> BoxFuture<'static, Result<Version>>;

    /// Rebuilds the state after the last commit up to `version`, which is confirmed. The store has a view
    /// of that version. Once this succeeds, a writer must not prune the state while such a view is open,
    /// nor the pages that forks inherit from it.
    fn rebuild(&self, version: Version, nodes: SharedNodes) -> BoxFuture<'static, Result<Rebuilt>>;

    /// Frees what space it can.
    fn compact(&self) -> BoxFuture<'static, Result<Compaction>>;
    /// Starts replacing the warm list. The new list may be lost.
    fn save_warm_list(&self, list: Bytes);
    /// The last warm list that any writer has stored.
    fn warm_list(&self) -> BoxFuture<'static, Result<Option<Bytes>>>;
    /// Uploads the last commits, or fails if that takes too long, and stops.
    fn close(&self) -> Result<()>;
}

/// The nodes in memory that a past state may share. See [`Replay::of_past`](crate::remote::Replay::of_past).
#[derive(Clone)]
pub struct SharedNodes(pub(crate) Arc<NodeInterner>);

/// A past state. See [`Replay::into_past`](crate::remote::Replay::into_past).
pub struct Rebuilt {
    pub(crate) state: State,
    pub(crate) time: SystemTime,
}

/// Pages in consecutive slots. They count against the store's memory until this is dropped.
pub struct StagedUpload {
    /// The slot of the first page.
    pub first_slot: Slot,
    /// The pages' bytes.
    pub pages: Vec<Bytes>,
    pub(super) reply: oneshot::Sender<Result<Bytes>>,
    pub(super) _memory: OwnedSemaphorePermit,
}

impl StagedUpload {
    /// Reports the pages durable and fetchable, or why not. The upload ref comes back in their commit's
    /// [`Record`]. If its last clone is dropped before that, the commit was abandoned.
    pub fn finish(self, upload_ref: Result<Bytes>) {
        let _ = self.reply.send(upload_ref);
    }
}

/// One commit, as the remote must store it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Record {
    /// Above the version of the record before.
    pub version: Version,
    /// When the commit was made.
    pub unix_millis: u64,
    /// What to give to [`Replay::apply`](crate::remote::Replay::apply).
    pub changes: Bytes,
    /// The slot of the first of `pages`. No page of an earlier record has one as high.
    pub first_slot: Slot,
    /// The pages that the commit wrote, unless they were staged uploads.
    pub pages: Vec<Bytes>,
    /// The refs of the commit's staged uploads.
    pub upload_refs: Vec<Bytes>,
}

impl Record {
    /// The size of the changes and the pages.
    pub fn bytes(&self) -> usize {
        self.changes.len() + self.pages.iter().map(Bytes::len).sum::<usize>()
    }
}
