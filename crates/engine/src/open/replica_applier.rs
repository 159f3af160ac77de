//! The remote's handle on a replica.

use std::sync::atomic::Ordering::Release;

use eeva_pool::Slot;
use foldhash::HashMap;

use super::{Replay, StoreHandle};
use crate::{
    Result, Version,
    file::format::label::Label,
    map::{Change, State},
    remote_store::Confirmed,
    types::PageKey,
};

/// A larger commit is a bulk load, whose pages are fetched only when they are read.
const MAX_REFRESHED_BYTES: usize = 4 << 20;

/// Applies a writer's commits to a replica. The remote must have them all, and be able to return their
/// pages. Methods that return a [`Result`] block.
#[derive(Clone)]
pub struct ReplicaApplier(pub(crate) StoreHandle);

impl ReplicaApplier {
    /// For the store's health and views. Its backlog is empty until
    /// [`become_writer`](Self::become_writer).
    pub fn handle(&self) -> &StoreHandle {
        &self.0
    }

    /// The last commit that the store shows.
    pub fn version(&self) -> Version {
        self.0.version()
    }

    /// Applies the next commits, each as for [`Replay::apply`]. Pages that are cached here have
    /// readers, so their new versions are fetched at once.
    pub fn apply<'a>(&self, commits: impl IntoIterator<Item = (Version, &'a [u8])>) -> Result<()> {
        let sequencer = &self.0.components.sequencer;
        let mut wanted = HashMap::default();
        for (version, changes) in commits {
            let changes = Change::decode_all(changes).collect::<Result<Vec<_>>>()?;
            if changes.len() * sequencer.pool_config.page_size <= MAX_REFRESHED_BYTES {
                self.note_wanted(&changes, &mut wanted);
            }
            sequencer.apply_replicated(version, &changes)?;
        }
        self.0.fetcher.fetch_ahead(&Vec::from_iter(wanted.into_values()));
        Ok(())
    }

    fn note_wanted(&self, changes: &[Change], wanted: &mut HashMap<Slot, PageKey>) {
        let StoreHandle { components, fetcher, .. } = &self.0;
        let state = components.views.latest();
        for (page, entry) in changes.iter().filter_map(Change::written) {
            let Some(old) = state.entry(page).image() else { continue };
            if wanted.remove(&old.slot).is_some()
                || fetcher.is_cached_or_inflight(old.slot)
                || components.sequencer.pool.pin(old).is_some()
            {
                wanted.insert(entry.slot(), entry.key());
            }
        }
    }

    /// Goes straight to a later state. Open snapshots and the caches stay.
    pub fn install_state(&self, replay: Replay) -> Result<()> {
        let (state, keys) = replay.finish();
        self.0.components.sequencer.install_state(state, keys)
    }

    /// Says that `writer_run` has reached this store's version, and that no later writer will use a
    /// slot below `next_slot`. `keys_forgotten_through` is as for [`Replay::forget_keys_through`].
    pub fn confirm(
        &self,
        writer_run: u64,
        next_slot: Slot,
        keys_forgotten_through: Version,
    ) -> Result<()> {
        let StoreHandle { components, upload_queue, .. } = &self.0;
        components.sequencer.lock_blocking().keys.forget_through(keys_forgotten_through);
        let version = self.version();
        upload_queue.set_confirmed(Confirmed { writer_run, version, log_position: 0, next_slot });
        components.monitor.check()
    }

    /// A copy of the latest state, without the idempotency keys.
    pub fn replay(&self) -> Replay {
        Replay::from_state(State::clone(&self.0.components.views.latest()), 0)
    }

    /// Makes the store the writer of the run that was last [confirmed](Self::confirm).
    pub fn become_writer(&self) -> Result<()> {
        let StoreHandle { components, upload_queue, label, .. } = &self.0;
        let mut label = label.lock();
        let Confirmed { writer_run, version, .. } = upload_queue.confirmed();
        let log_salt = upload_queue.wal().map_or(0, |wal| wal.salt);
        let next = Label { writer_run, version, log_salt, ..label.get().clone() };
        label.set(next)?;
        components.sequencer.is_replica.store(false, Release);
        Ok(())
    }
}
