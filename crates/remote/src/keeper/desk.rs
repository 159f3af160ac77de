//! What a writer's tasks share.

use std::{collections::HashSet, sync::Arc, time::Duration};

use eeva_engine::{Compaction, home::Feed};
use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc, oneshot, watch};

use crate::{
    Result, Stats,
    format::{Id, Root},
    link::{Link, Namer},
    log::{fence, tail::Tail},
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
    /// It never gives up.
    pub(crate) link: Link,
    pub(crate) namer: Namer,
    pub(crate) pages: Arc<Pages>,
    pub(crate) retain: Duration,
    pub(crate) tail: watch::Sender<Tail>,
    pub(crate) parcels: Mutex<Parcels>,
    /// The figures that the last root gives.
    pub(crate) figures: Mutex<Stats>,
    /// Has the epoch confirmed soon.
    pub(crate) doubt: Notify,
    /// Has the commits that are being gathered sent at once.
    pub(crate) hurry: Notify,
    pub(crate) compactions: mpsc::Sender<CompactionRequest>,
    /// What its replicas show.
    pub(crate) secret: String,
}

impl Desk {
    /// Changes the tail, and holds commits back for as long as it is too long.
    pub(crate) fn edit_tail(&self, feed: &Feed, edit: impl FnOnce(&mut Tail)) {
        self.tail.send_modify(|tail| {
            edit(tail);
            let most = MAX_TAIL_FOLDS * self.link.tuning().fold_objects;
            feed.hold(tail.batches().len() >= most || tail.weight() >= MAX_TAIL_WEIGHT);
        });
    }

    /// For a caller who can't wait for ever. The writer stops soon if it has been replaced.
    pub(crate) async fn confirm(&self) -> Result<()> {
        let confirmed = fence::confirm(&self.link.impatient(), self.namer.epoch).await;
        confirmed.inspect_err(|_| self.doubt.notify_one())
    }

    pub(crate) fn note_root(&self, root: &Root) {
        *self.figures.lock() = Stats::of(root, self.namer.epoch);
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
