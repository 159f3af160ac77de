//! What passes between a store and its [`RemoteStorage`].

use std::time::SystemTime;

use bytes::Bytes;
use eeva_pool::Slot;
use futures::{channel::oneshot, future::BoxFuture};
use tokio::sync::OwnedSemaphorePermit;

use crate::{Compaction, Result, Version, file::format::page_checksum};

/// Where a store's pages live, if not in its data file. Only [`close`](Self::close) may block.
pub trait RemoteStorage: Send + Sync {
    /// The time to give a commit. No guarantee rests on it.
    fn now(&self) -> SystemTime;
    /// Starts fetching pages that were confirmed or delivered, and tells `sink` of each once.
    fn fetch(&self, pages: Vec<PageKey>, sink: Box<dyn Fn(Slot, Fetched) + Send + Sync>);
    /// Starts storing pages of a large commit, which has no version yet.
    fn send(&self, parcel: StagedUpload);
    /// Gives back what space it can.
    fn compact(&self) -> BoxFuture<'static, Result<Compaction>>;
    /// Starts storing a list of pages in the place of the last. It may be lost.
    fn keep_warm_list(&self, _list: Bytes) {}
    /// The last list that any writer has stored.
    fn warm_list(&self) -> BoxFuture<'static, Result<Option<Bytes>>> {
        Box::pin(std::future::ready(Ok(None)))
    }
    /// Takes the last commits from the feed, or fails if that takes too long, and stops.
    fn close(&self) -> Result<()>;
}

/// Names an image and proves its bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct PageKey {
    pub(crate) slot: Slot,
    pub(crate) checksum: u32,
}

impl PageKey {
    /// In a store with a home, a slot is a serial number that no other image ever gets.
    pub fn slot(self) -> Slot {
        self.slot
    }

    /// Whether these are the image's bytes.
    pub fn matches(self, page: &[u8]) -> bool {
        page_checksum(page) == self.checksum
    }
}

/// What came of asking for a page.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Fetched {
    /// Bytes that [match](PageKey::matches).
    Page(Bytes),
    /// The home has lost or damaged it.
    Lost,
    /// The home has given up the history that some open view is of.
    Pruned,
    /// The home could not be asked, for this reason.
    Unavailable(String),
}

/// Pages in consecutive slots. They count against the store's memory until this is dropped.
pub struct StagedUpload {
    /// The slot of the first.
    pub first_slot: Slot,
    /// Their bytes.
    pub pages: Vec<Bytes>,
    pub(crate) reply: oneshot::Sender<Result<Bytes>>,
    pub(crate) _memory: OwnedSemaphorePermit,
}

impl StagedUpload {
    /// Reports the pages durable and fetchable, or why not. The receipt comes back in their commit's
    /// [`Record`]; if its last clone is dropped before that, the commit was abandoned.
    pub fn finish(self, receipt: Result<Bytes>) {
        let _ = self.reply.send(receipt);
    }
}

/// One commit, as a home has to keep it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Record {
    /// Above that of the record before.
    pub version: Version,
    /// When it was made.
    pub unix_millis: u64,
    /// What to give to [`Replay::apply`](crate::remote::Replay::apply).
    pub changes: Bytes,
    /// The slot of the first of `pages`. No earlier record has one as high.
    pub first_slot: Slot,
    /// The pages that it wrote, unless those went in parcels.
    pub pages: Vec<Bytes>,
    /// The receipts of its parcels.
    pub receipts: Vec<Bytes>,
}

impl Record {
    /// The size of its changes and pages.
    pub fn bytes(&self) -> usize {
        self.changes.len() + self.pages.iter().map(Bytes::len).sum::<usize>()
    }
}
