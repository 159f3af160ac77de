//! The interface that makes commits durable.

use std::{sync::Arc, time::SystemTime};

use bytes::Bytes;
use eeva_pool::Slot;
use futures::channel::oneshot;
use tokio::sync::OwnedSemaphorePermit;

use super::AsyncResult;
use crate::{Result, Stats, Version};

/// Bounds the WAL records that are appended but not yet durable. A larger record is queued alone.
pub(crate) const MAX_QUEUED_BYTES: usize = 16 << 20;
/// What a queue entry costs beyond its record.
pub(crate) const QUEUE_ENTRY_BYTES: usize = 512;

/// Queue space for one record, held until the record is durable.
#[derive(Clone)]
pub(crate) struct AppendPermit(pub(crate) Arc<OwnedSemaphorePermit>);

/// Resolves once all earlier commits are durable and visible. Cancelled if the log stops.
pub(crate) type DurableSignal = oneshot::Receiver<()>;

/// A sequenced commit.
pub(crate) struct LogEntry {
    pub(crate) version: Version,
    pub(crate) time: SystemTime,
    /// The record's header and changes.
    pub(crate) head: Bytes,
    /// Whole pages or deltas. Empty if the pages were written directly.
    pub(crate) pages: Vec<Bytes>,
    /// The slot of the first of `pages`.
    pub(crate) first_slot: Option<Slot>,
    /// How many bytes deltas have saved in `pages`.
    pub(crate) delta_savings: usize,
    /// From [`DirectWriter::finish`](super::DirectWriter::finish).
    pub(crate) upload_refs: Vec<Bytes>,
}

/// Makes commits durable in version order, so that a crash can lose only the newest ones.
pub(crate) trait CommitLog: Send + Sync {
    /// Waits until the queue can take `bytes` more. [`MAX_QUEUED_BYTES`] reserves the whole queue.
    fn reserve(&self, bytes: usize) -> AsyncResult<'_, AppendPermit>;

    /// Queues the next commit, without waiting. Versions must rise.
    fn append(&self, entry: LogEntry, permit: AppendPermit) -> DurableSignal;

    /// Signals when every commit appended so far is durable.
    fn barrier(&self, permit: AppendPermit) -> DurableSignal;

    /// Ends an explicit checkpoint: waits for whatever must still reach other machines.
    fn drain(&self) -> AsyncResult<'_, ()>;

    /// Makes the queued commits durable, at a clean shutdown. Blocks.
    fn close(&self) -> Result<()>;

    /// Fails every waiting commit, and all later ones.
    fn stop(&self);

    fn add_stats(&self, stats: &mut Stats);
}
