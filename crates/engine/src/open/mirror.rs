//! The home's handle on a replica.

use std::sync::atomic::Ordering::Release;

use eeva_pool::Slot;
use foldhash::HashMap;

use super::{Replay, StoreHandle};
use crate::{
    Result, Version,
    file::format::label::Label,
    log::Confirmed,
    map::{Change, State},
    seam::PageKey,
};

/// A commit of more pages is a bulk load, and those are fetched only when they are read.
const MAX_REFRESHED_BYTES: usize = 4 << 20;

/// Gives a replica the commits that its writer has made. The home must have them all, and be able to
/// give their pages. Methods that return a [`Result`] block.
#[derive(Clone)]
pub struct ReplicaApplier(pub(crate) StoreHandle);

impl ReplicaApplier {
    /// For the store's health and its views. It has no commits to give until [`lead`](Self::lead).
    pub fn feed(&self) -> &StoreHandle {
        &self.0
    }

    /// The last commit that the store shows.
    pub fn version(&self) -> Version {
        self.0.version()
    }

    /// Applies the next commits, each as for [`Replay::apply`]. Pages that are cached here have
    /// readers, so their new versions are fetched at once.
    pub fn apply<'a>(&self, commits: impl IntoIterator<Item = (Version, &'a [u8])>) -> Result<()> {
        let mut wanted = HashMap::default();
        for (version, changes) in commits {
            let changes = Change::decode_all(changes).collect::<Result<Vec<_>>>()?;
            if changes.len() * self.0.parts.shelf.shape.page_size <= MAX_REFRESHED_BYTES {
                self.note_wanted(&changes, &mut wanted);
            }
            self.0.parts.sequencer.follow(version, &changes)?;
        }
        self.0.hosted.fetcher.fetch_ahead(&Vec::from_iter(wanted.into_values()));
        Ok(())
    }

    fn note_wanted(&self, changes: &[Change], wanted: &mut HashMap<Slot, PageKey>) {
        let (StoreHandle { parts, hosted }, state) = (&self.0, self.0.parts.views.latest());
        for (page, entry) in changes.iter().filter_map(Change::written) {
            let table = state.tables.get(page.table).ok();
            let Some(old) = table.and_then(|it| it.pages.get(page.number).image()) else {
                continue;
            };
            if wanted.remove(&old.slot).is_some()
                || hosted.fetcher.has_or_awaits(old.slot)
                || parts.pool.pin(old).is_some()
            {
                wanted.insert(entry.slot(), entry.key());
            }
        }
    }

    /// Goes straight to a later state. Open snapshots and the caches stay.
    pub fn leap(&self, replay: Replay) -> Result<()> {
        let (state, keys) = replay.finish();
        self.0.parts.sequencer.leap(state, keys)
    }

    /// Says that the writer whose run is `term` has reached this store's version, that no later writer
    /// will use a slot below `next_slot`, and what [`Replay::forget_keys_through`] does.
    pub fn confirm(
        &self,
        term: u64,
        next_slot: Slot,
        keys_forgotten_through: Version,
    ) -> Result<()> {
        let StoreHandle { parts, hosted } = &self.0;
        parts.sequencer.ledger.lock_blocking().keys.doubt_through(keys_forgotten_through);
        let version = self.version();
        hosted.outbox.follow(Confirmed { term, version, log_position: 0, next_slot });
        parts.monitor.check()
    }

    /// A copy of the latest state, without the keys.
    pub fn replay(&self) -> Replay {
        Replay::from_state(State::clone(&self.0.parts.views.latest()), 0)
    }

    /// Makes the store the writer of the term that was last [confirmed](Self::confirm).
    pub fn lead(&self) -> Result<()> {
        let StoreHandle { parts, hosted } = &self.0;
        let mut label = hosted.label.lock();
        let Confirmed { term, version, .. } = hosted.outbox.confirmed();
        let log_salt = hosted.outbox.log().map_or(0, |log| log.salt());
        let next = Label { term, version, log_salt, ..label.get().clone() };
        label.set(next)?;
        parts.sequencer.is_following.store(false, Release);
        Ok(())
    }
}
