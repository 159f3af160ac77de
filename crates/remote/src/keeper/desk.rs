//! What a writer's tasks share.

use std::{
    collections::HashSet,
    sync::{Arc, atomic::AtomicU64},
    time::Duration,
};

use eeva_engine::{Compaction, remote::StoreHandle};
use parking_lot::Mutex;
use tokio::{
    sync::{Notify, mpsc, oneshot, watch},
    time::timeout,
};

use crate::{
    Error, Result, Stats,
    format::{Head, Id, Root},
    lease::Lease,
    link::{Link, Namer},
    log::{fence::Epoch, tail::Tail},
    pages::Pages,
};

/// A tail this many times as long as is folded holds commits back.
const MAX_TAIL_FOLDS: usize = 16;
const MAX_TAIL_WEIGHT: u64 = 4 << 30;

/// Asks for a root to be named in the log.
pub(crate) struct Publication {
    pub(crate) id: Id,
    pub(crate) folded: u64,
    pub(crate) moving_from: Option<u64>,
    pub(crate) done: oneshot::Sender<()>,
}

pub(crate) type CompactionRequest = oneshot::Sender<Result<Compaction>>;

/// The packs that were sent ahead of their commits, and are not in the log.
#[derive(Default)]
pub(crate) struct Parcels {
    pub(crate) pending: HashSet<Id>,
    /// To be deleted.
    pub(crate) abandoned: Vec<Id>,
}

pub(crate) struct Desk {
    /// It never gives up, and writes only under the lease.
    pub(crate) link: Link,
    pub(crate) epoch: Epoch,
    pub(crate) lease: Arc<Lease>,
    pub(crate) namer: Namer,
    pub(crate) pages: Arc<Pages>,
    pub(crate) retain: Duration,
    /// As in [`Bounds`](crate::format::Bounds).
    pub(crate) pruned_through: AtomicU64,
    /// It always has a batch, since each root is named by a later one than it includes.
    pub(crate) tail: watch::Sender<Tail>,
    pub(crate) parcels: Mutex<Parcels>,
    /// The figures that the last root gives.
    pub(crate) figures: Mutex<Stats>,
    /// Has the epoch confirmed soon.
    pub(crate) doubt: Notify,
    /// Has the commits that are being gathered sent at once.
    pub(crate) hurry: Notify,
    pub(crate) compactions: mpsc::Sender<CompactionRequest>,
}

impl Desk {
    /// Changes the tail, and holds commits back for as long as it is too long.
    pub(crate) fn edit_tail(&self, feed: &StoreHandle, edit: impl FnOnce(&mut Tail)) {
        self.tail.send_modify(|tail| {
            edit(tail);
            let most = MAX_TAIL_FOLDS * self.link.tuning().fold_objects;
            let is_too_long = tail.batches().len() >= most || tail.weight() >= MAX_TAIL_WEIGHT;
            feed.hold(is_too_long);
            self.link.note_hold(is_too_long);
        });
    }

    pub(crate) fn last_batch(&self) -> Arc<Head> {
        self.tail.borrow().batches().last().cloned().unwrap_or_default()
    }

    /// [`Lease::confirm`] for a client, who can't wait for ever.
    pub(crate) async fn confirm(&self) -> Result<()> {
        self.within_patience(self.lease.confirm()).await
    }

    /// [`Lease::acquire`] likewise.
    pub(crate) async fn acquire_lease(&self) -> Result<()> {
        self.within_patience(self.lease.acquire()).await
    }

    async fn within_patience(&self, waiting: impl Future<Output = Result<()>>) -> Result<()> {
        // Under the 10 s that SQLite waits by default, so that its user learns the cause.
        timeout(self.link.tuning().patience * 4 / 5, waiting).await.unwrap_or_else(|_| {
            Err(Error::Storage(
                "the server can't reach its remote, so it does not know whether it is still the writer"
                    .into(),
            ))
        })
    }

    pub(crate) fn note_root(&self, root: &Root) {
        *self.figures.lock() = Stats { retain: self.retain, ..Stats::of(root, self.namer.epoch) };
    }

    pub(crate) fn stats(&self) -> Stats {
        let figures = self.figures.lock().clone();
        figures.with_tail(&self.tail.borrow())
    }
}

impl Stats {
    pub(crate) fn of(root: &Root, epoch: u64) -> Self {
        Self {
            epoch,
            stored_bytes: root.stored_bytes(),
            oldest_version: root.maps.first().map_or(0, |map| map.version),
            unmoved_pages: root.moved.map_or(0, |moved| moved.pages_left),
            ..Self::default()
        }
    }

    pub(crate) fn with_tail(self, tail: &Tail) -> Self {
        let stored_bytes = self.stored_bytes.saturating_add(tail.pack_bytes());
        Self { stored_bytes, log_objects: tail.batches().len() as u64, ..self }
    }
}
