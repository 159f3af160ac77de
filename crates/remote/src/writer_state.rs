//! The state that a writer's tasks share: the uploader, the compactor and the lease renewal.

use std::{
    collections::HashSet,
    sync::{Arc, atomic::AtomicU64},
};

use eeva_engine::{Compaction, remote::StoreHandle};
use parking_lot::Mutex;
use tokio::{
    sync::{Notify, mpsc, oneshot, watch},
    time::timeout,
};

use crate::{
    Error, Result, Stats,
    format::{Head, Id, Manifest},
    horizon_guard::HorizonGuard,
    lease::Lease,
    log::{Epoch, Tail},
    object_client::{IdAllocator, ObjectClient},
    pages::PageReader,
    peer::{LogQuery, LogStatus},
};

/// Commits stall once the tail is this many times as long as what triggers a compaction.
const MAX_TAIL_FACTOR: usize = 16;
const MAX_TAIL_WEIGHT: u64 = 4 << 30;

/// The compactor's request to name a new manifest in the remote log.
pub(crate) struct Publication {
    pub(crate) id: Id,
    pub(crate) compacted_through: u64,
    pub(crate) moving_from: Option<u64>,
    pub(crate) done: oneshot::Sender<()>,
}

pub(crate) type CompactionRequest = oneshot::Sender<Result<Compaction>>;

/// The packs that were uploaded ahead of their commits, and are not in the remote log yet.
#[derive(Default)]
pub(crate) struct StagedPacks {
    pub(crate) pending: HashSet<Id>,
    /// Packs whose commits were abandoned. The compactor deletes them.
    pub(crate) abandoned: Vec<Id>,
}

pub(crate) struct WriterState {
    /// Retries without a limit, and writes only under the lease.
    pub(crate) client: ObjectClient,
    pub(crate) epoch: Epoch,
    pub(crate) lease: Arc<Lease>,
    pub(crate) allocator: IdAllocator,
    pub(crate) pages: Arc<PageReader>,
    pub(crate) horizon: HorizonGuard,
    /// As in [`Bounds`](crate::format::Bounds).
    pub(crate) pruned_through: AtomicU64,
    /// Never empty, since a manifest is published in a later batch than any that it includes.
    pub(crate) tail: watch::Sender<Tail>,
    pub(crate) staged_packs: Mutex<StagedPacks>,
    /// The statistics as of the last manifest.
    pub(crate) stats: Mutex<Stats>,
    /// Triggers a check for a later epoch.
    pub(crate) recheck_epoch: Notify,
    /// Triggers an upload of the backlog, without further batching.
    pub(crate) upload_now: Notify,
    pub(crate) compactions: mpsc::Sender<CompactionRequest>,
}

impl WriterState {
    pub(crate) fn epoch(&self) -> u64 {
        self.epoch.owner.epoch
    }

    /// Changes the tail, and stalls commits for as long as it is too long.
    pub(crate) fn edit_tail(&self, engine: &StoreHandle, edit: impl FnOnce(&mut Tail)) {
        self.tail.send_modify(|tail| {
            edit(tail);
            let most = MAX_TAIL_FACTOR * self.client.tuning().tail_objects;
            let is_too_long = tail.batches().len() >= most || tail.weight() >= MAX_TAIL_WEIGHT;
            engine.pause_commits(is_too_long);
            self.client.note_stall(is_too_long);
        });
    }

    pub(crate) fn last_batch(&self) -> Arc<Head> {
        self.tail.borrow().last()
    }

    /// [`Lease::confirm`] with a timeout, for a client's call.
    pub(crate) async fn confirm(&self) -> Result<()> {
        self.bounded(self.lease.confirm()).await
    }

    /// Bounds a client's wait for the lease.
    pub(crate) async fn bounded(&self, waiting: impl Future<Output = Result<()>>) -> Result<()> {
        // Under the 10 s that SQLite waits by default, so that its user learns the cause.
        timeout(self.client.tuning().retry_timeout * 4 / 5, waiting).await.unwrap_or_else(|_| {
            Err(Error::Storage(
                "the server can't reach its remote, so it does not know whether it is still the writer"
                    .into(),
            ))
        })
    }

    /// Answers a replica's long poll.
    pub(crate) async fn answer(&self, query: &LogQuery) -> LogStatus {
        // A query never fences the writer. It only makes the writer check the remote sooner.
        if query.is_succeeding {
            self.recheck_epoch.notify_one();
        }
        if query.is_hurried {
            self.upload_now.notify_one();
        }
        let is_awaited = |tail: &Tail| {
            let last = tail.last();
            if query.is_succeeding { last.status().is_closed } else { last.number > query.after }
        };
        let _ = timeout(query.wait, self.tail.subscribe().wait_for(is_awaited)).await;
        let last = self.last_batch();
        LogStatus {
            number: last.number,
            version: last.status().version,
            unconfirmed_for: self.lease.expired_for(),
            is_closed: last.status().is_closed,
            is_cut_off: self.client.blocks_commits(),
            ..LogStatus::default()
        }
    }

    pub(crate) fn note_manifest(&self, manifest: &Manifest) {
        let mut stats = self.stats.lock();
        *stats = Stats { retain: stats.retain, ..Stats::of(manifest, self.epoch()) };
    }

    pub(crate) fn stats(&self) -> Stats {
        let stats = self.stats.lock().clone();
        stats.with_tail(&self.tail.borrow())
    }
}

impl Stats {
    pub(crate) fn of(manifest: &Manifest, epoch: u64) -> Self {
        Self {
            epoch,
            stored_bytes: manifest.stored_bytes(),
            oldest_version: manifest.maps.first().map_or(0, |map| map.version),
            oldest_unix_millis: manifest.maps.first().map_or(0, |map| map.unix_millis),
            unmoved_pages: manifest.moved.map_or(0, |moved| moved.pages_left),
            ..Self::default()
        }
    }

    pub(crate) fn with_tail(self, tail: &Tail) -> Self {
        let in_tail = tail.packs().map(|pack| pack.bytes).sum();
        let stored_bytes = self.stored_bytes.saturating_add(in_tail);
        Self { stored_bytes, log_objects: tail.batches().len() as u64, ..self }
    }
}
