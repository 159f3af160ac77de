//! The lock that orders commits, waiting for their outcome, and reclaiming what they replace.

use std::{
    ops::{Deref, DerefMut},
    sync::{
        Arc,
        atomic::{
            AtomicBool, AtomicU64,
            Ordering::{Acquire, SeqCst},
        },
    },
};

use eeva_sync::{Held, Rank};

use super::{Keys, PendingChanges};
use crate::{
    Durability, Error, Result, Version,
    map::{MAX_RETIRED_INLINE, Retention, State},
    shared::Shared,
    storage::{CommitLog, DurableSignal},
};

/// Gives each commit its version and makes it the latest state, as one step.
pub(crate) struct Sequencer {
    /// Take it through [`lock`](Self::lock), which checks the lock order.
    locked: async_lock::Mutex<SequencerState>,
    pub(crate) log: Arc<dyn CommitLog>,
    pub(crate) shared: Shared,
    pub(crate) commits: AtomicU64,
    pub(crate) conflicts: AtomicU64,
    pub(crate) is_replica: AtomicBool,
    /// The removals whose pages have been visited, and the images that they retired.
    pub(super) removals_ended: AtomicU64,
    pub(super) images_removed: AtomicU64,
}

/// Touched only by the commit being sequenced, or by a checkpoint that is starting.
#[derive(Default)]
pub(crate) struct SequencerState {
    pub(crate) keys: Keys,
    pub(crate) pending_changes: PendingChanges,
    /// The highest version that the superblocks allow.
    pub(crate) version_limit: Version,
    pub(crate) closed: bool,
    /// A released image's slot goes to another image, so a fork must take a retired image back.
    pub(crate) reuses_slots: bool,
    /// The images that commits have added, less those that their writes and moves have retired.
    pub(super) images_added: i64,
    pub(super) removals_begun: u64,
    /// The latest tables have been opened as a past moment, so they must become a restore point.
    pub(super) is_latest_opened: bool,
}

impl SequencerState {
    pub(crate) fn new(keys: Keys, version_limit: Version) -> Self {
        Self { keys, version_limit, ..Self::default() }
    }
}

/// Held while a commit takes its version. It is not `Send`, so no task can keep it across an await.
pub(crate) struct SequencerGuard<'a> {
    state: async_lock::MutexGuard<'a, SequencerState>,
    _held: Held,
}

impl Deref for SequencerGuard<'_> {
    type Target = SequencerState;

    fn deref(&self) -> &SequencerState {
        &self.state
    }
}

impl DerefMut for SequencerGuard<'_> {
    fn deref_mut(&mut self) -> &mut SequencerState {
        &mut self.state
    }
}

impl Sequencer {
    pub(crate) fn new(shared: Shared, log: Arc<dyn CommitLog>, state: SequencerState) -> Self {
        Self {
            locked: state.into(),
            log,
            shared,
            commits: 0.into(),
            conflicts: 0.into(),
            is_replica: false.into(),
            removals_ended: 0.into(),
            images_removed: 0.into(),
        }
    }

    pub(crate) async fn lock(&self) -> SequencerGuard<'_> {
        SequencerGuard { state: self.locked.lock().await, _held: Held::acquire(Rank::Sequencer) }
    }

    pub(crate) fn lock_blocking(&self) -> SequencerGuard<'_> {
        SequencerGuard { _held: Held::acquire(Rank::Sequencer), state: self.locked.lock_blocking() }
    }

    pub(crate) fn is_replica(&self) -> bool {
        self.is_replica.load(Acquire)
    }

    pub(crate) fn require_writer(&self) -> Result<()> {
        if self.is_replica() { Err(Error::Replica) } else { Ok(()) }
    }

    /// A copy of the latest state, with the next version.
    pub(super) fn next_state(&self, locked: &SequencerState) -> Result<State> {
        self.shared.monitor.check()?;
        self.require_writer()?;
        if locked.closed {
            return Err(self.shared.monitor.stop_error());
        }
        let mut state = State::clone(&self.shared.views.latest());
        state.version.0 += 1;
        if state.version > locked.version_limit {
            let cause = "more commits followed a checkpoint than the log can hold";
            return Err(self.shared.monitor.fail(cause));
        }
        Ok(state)
    }

    /// The latest state, and by how many images it has grown since the store was opened. `None` while a
    /// commit is still finding the images that it has removed. Blocks.
    pub(crate) fn image_growth(&self) -> Option<(State, i64)> {
        let locked = self.lock_blocking();
        let is_exact = self.removals_ended.load(SeqCst) == locked.removals_begun;
        let growth = locked.images_added - self.images_removed.load(SeqCst) as i64;
        is_exact.then(|| (State::clone(&self.shared.views.latest()), growth))
    }

    /// Waits until every earlier commit is durable.
    pub(crate) async fn sync(&self) -> Result<()> {
        // A replica shows only what the remote has.
        if self.is_replica() {
            return self.shared.monitor.check();
        }
        let permit = self.log.reserve(0).await?;
        // Waits for a commit that is being appended and published under this lock.
        drop(self.lock().await);
        self.wait_durable(self.log.barrier(permit)).await
    }

    pub(super) async fn wait_durable(&self, durable: DurableSignal) -> Result<()> {
        durable.await.map_err(|_| self.shared.monitor.stop_error())
    }

    /// Waits until readers see `version`.
    pub(crate) async fn wait_visible(&self, version: Version) -> Result<()> {
        if self.shared.views.visible().version < version {
            self.shared.monitor.unless_stopped(self.shared.views.until_visible(version)).await?;
        }
        Ok(())
    }

    /// Waits until readers see every commit sequenced so far.
    pub(crate) async fn wait_latest_visible(&self) -> Result<()> {
        let latest = self.shared.views.latest().version;
        self.wait_visible(latest).await
    }

    /// A refusal reveals the latest state, so it is delayed until readers see that state too.
    pub(crate) async fn delay_refusal<T>(&self, outcome: Result<T>) -> Result<T> {
        if outcome.as_ref().is_err_and(|error| !matches!(error, Error::Invalid(_))) {
            self.wait_latest_visible().await?;
        }
        outcome
    }

    /// Waits until a sequenced commit, which may have retired this many images, may be acknowledged.
    pub(super) async fn acknowledge(
        &self,
        version: Version,
        durability: Durability,
        durable: DurableSignal,
        retired: usize,
    ) -> Result<()> {
        match durability {
            Durability::Synced => self.wait_durable(durable).await?,
            Durability::Buffered => self.wait_visible(version).await?,
        }
        debug_assert!(
            self.shared.views.visible().version >= version,
            "a commit is visible before it is acknowledged"
        );
        self.reclaim(retired).await;
        Ok(())
    }

    /// Call once a commit is visible that may have retired this many images.
    async fn reclaim(&self, retired: usize) {
        if retired <= MAX_RETIRED_INLINE {
            self.shared.views.release_retired();
        } else {
            let views = self.shared.views.clone();
            // That the store has stopped says nothing about the caller's commit.
            let _ = self.shared.background.run(move || views.release_deferred()).await;
        }
        self.limit_snapshots(Retention::WithinBudget).await;
    }

    /// Expires snapshots of up to this retention class that are over the space budget.
    pub(crate) async fn limit_snapshots(&self, retention: Retention) {
        if !self.shared.snapshots.are_over_budget(retention) {
            return;
        }
        let snapshots = self.shared.snapshots.clone();
        let scheduler = self.shared.scheduler.clone();
        let job = move || {
            snapshots.enforce_budget(retention);
            scheduler.wake();
        };
        let _ = self.shared.background.run(job).await;
    }
}
