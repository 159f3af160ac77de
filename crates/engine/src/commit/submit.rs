//! Sequencing a staged commit: its key, its conditions and its changes to the page map.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use tokio::sync::OwnedSemaphorePermit;

use super::{
    Commit, Keys, Sequencer,
    apply::Payload,
    keys::{KeyedCommit, Original, Outcome},
    sequencer::SequencerGuard,
};
use crate::{
    Error, PageId, Result, Version,
    file::Reservation,
    format::change::{MAX_MOVES, PUT_BYTES, RESIZE_BYTES},
    map::{Change, Entry, ImageRef, MAX_RETIRED_INLINE, Move, State},
    storage::{AppendPermit, DurableSignal, PageStore},
};

/// Sequencing more entries than this takes too long for an executor's thread.
const MAX_ENTRIES_INLINE: u64 = MAX_RETIRED_INLINE as u64;

/// A commit whose pages are in frames, or already stored.
#[derive(Default)]
pub(super) struct Staged {
    /// The request, without its writes.
    pub(super) metadata: Commit,
    /// The pages written, with their checksums, in the order of the reservation's slots.
    pub(super) pages: Vec<(PageId, u32)>,
    pub(super) reservation: Reservation,
    pub(super) payload: Payload,
    pub(super) frame_permits: Option<OwnedSemaphorePermit>,
}

/// A commit that has its version, or repeats one that has.
pub(super) struct Sequenced {
    pub(super) version: Version,
    pub(super) durable: DurableSignal,
    /// The most images that the commit has retired.
    pub(super) retired: usize,
}

impl Sequencer {
    pub(super) async fn submit(
        self: &Arc<Self>,
        staged: Staged,
        keyed: Option<KeyedCommit>,
        page_store: &Arc<dyn PageStore>,
    ) -> Result<Sequenced> {
        let Staged { metadata, pages, payload, frame_permits, .. } = &staged;
        debug_assert!(
            payload.frames.len() <= frame_permits.as_ref().map_or(0, |held| held.num_permits()),
            "a commit holds no more frames than its share of the pool"
        );
        let change_bytes =
            pages.len() as u64 * PUT_BYTES + metadata.resizes.len() as u64 * RESIZE_BYTES;
        let page_bytes = payload.frames.len() * self.shared.pool_config.page_size;
        let permit = self.log.reserve(change_bytes as usize + page_bytes).await?;
        if self.entries_touched(&staged) <= MAX_ENTRIES_INLINE {
            return self.sequence(self.lock().await, staged, keyed, permit, &**page_store);
        }
        let this = self.clone();
        let page_store = page_store.clone();
        let job = move || this.sequence(this.lock_blocking(), staged, keyed, permit, &*page_store);
        self.shared.background.run(job).await?
    }

    fn entries_touched(&self, Staged { metadata, pages, .. }: &Staged) -> u64 {
        let state = self.shared.views.latest();
        let mut entries = (pages.len() + metadata.conditions.len() + metadata.resizes.len()) as u64;
        for &(table, page_count) in metadata.resizes.iter().take(MAX_ENTRIES_INLINE as usize) {
            let Ok(table) = state.tables.get(table) else { continue };
            entries += match table.page_count.saturating_sub(page_count).min(table.pages.written())
            {
                // Every member of the fork family must be searched for the truncated pages.
                1.. if state.may_share(table) => MAX_ENTRIES_INLINE + 1,
                truncated => truncated,
            };
        }
        entries
    }

    /// A repeated key succeeds even where a new commit would fail with `error`.
    pub(super) async fn repeat_or(
        &self,
        keyed: Option<KeyedCommit>,
        error: Error,
    ) -> Result<Sequenced> {
        let Some(keyed) = keyed else { return Err(error) };
        let permit = self.log.reserve(0).await?;
        let version = self.lock().await.keys.look_up(keyed)?.ok_or(error)?;
        Ok(Sequenced { version, durable: self.log.barrier(permit), retired: 0 })
    }

    fn sequence(
        &self,
        mut locked: SequencerGuard<'_>,
        mut staged: Staged,
        keyed: Option<KeyedCommit>,
        permit: AppendPermit,
        page_store: &dyn PageStore,
    ) -> Result<Sequenced> {
        let state = self.next_state(&locked)?;
        let version = state.version;
        let Staged { metadata, pages, reservation, payload, .. } = &mut staged;
        if let Some(keyed) = keyed
            && let Some(version) = locked.keys.look_up(keyed)?
        {
            let durable = self.log.barrier(permit);
            return Ok(Sequenced { version, durable, retired: pages.len() });
        }

        let resized = metadata.resizes.iter().map(|(table, _)| *table);
        let required = metadata.conditions.iter().map(|condition| condition.table());
        for table in pages.iter().map(|(page, _)| page.table).chain(resized).chain(required) {
            state.tables.get(table)?;
        }
        if let Err(conflict) = check_conditions(&mut locked.keys, keyed, metadata, &state) {
            self.conflicts.fetch_add(1, Relaxed);
            return Err(conflict);
        }

        page_store.assign_slots(reservation, pages.len());
        debug_assert_eq!(reservation.slots.len(), pages.len(), "every page has one slot");
        let mut changes = Vec::with_capacity(metadata.resizes.len() + pages.len() + 1);
        for &(table, page_count) in &metadata.resizes {
            changes.push(Change::Resize { table, version, page_count });
        }
        for (&(page, checksum), slot) in pages.iter().zip(reservation.slots.drain(..)) {
            changes.push(Change::Put { page, entry: Entry::new(slot, version, checksum) });
        }
        if let Some(KeyedCommit { key, digest, .. }) = keyed {
            changes.push(Change::Key { version, key, digest: Some(digest) });
        }
        let payload = std::mem::take(payload);
        let durability = metadata.durability;
        let applied =
            self.apply_and_publish(&mut locked, state, &changes, payload, durability, permit)?;
        if let Some(KeyedCommit { key, digest, resend_after: Some(_) }) = keyed {
            let original = Original { version, digest: Some(digest) };
            locked.keys.record_resend(key, Outcome::Applied(original));
        }
        let written = pages.len();
        drop((staged, locked));
        let (durable, removed) = self.release_removed(applied);
        Ok(Sequenced { version, durable, retired: written + removed })
    }

    /// Commits the move of `images` to the slots of `reservation`, which hold durable copies of them.
    /// The caller has a view of them all. Images that have lost their last reference meanwhile are left
    /// out.
    pub(crate) fn move_images(
        &self,
        images: &[ImageRef],
        mut reservation: Reservation,
        permit: AppendPermit,
    ) -> Result<()> {
        let mut locked = self.lock_blocking();
        let state = self.next_state(&locked)?;
        let moves = images.iter().copied().zip(reservation.slots.drain(..));
        let (moves, needless): (Vec<_>, Vec<_>) =
            moves.partition(|(image, _)| state.references(*image));
        reservation.slots.extend(needless.into_iter().map(|(_, slot)| slot));
        let by_family = moves.chunk_by(|a, b| a.0.family == b.0.family);
        let mut changes = Vec::new();
        for chunk in by_family.flat_map(|moves| moves.chunks(MAX_MOVES)) {
            let moves =
                chunk.iter().map(|&(image, to)| Move { page: image.page, from: image.entry, to });
            changes.push(Change::Move { family: chunk[0].0.family, moves: moves.collect() });
        }
        self.shared.views.note_moves(state.version);
        self.apply_synced(&mut locked, state, &changes, permit).map(drop)
    }
}

/// A condition on a length, or on a page's absence, can hold again after it has failed. So once a
/// resend is refused, every other attempt at the same commit is refused too.
fn check_conditions(
    keys: &mut Keys,
    keyed: Option<KeyedCommit>,
    metadata: &Commit,
    state: &State,
) -> Result<()> {
    let verdict = metadata.conditions.iter().try_for_each(|condition| condition.check(state));
    let Some(KeyedCommit { key, digest, resend_after }) = keyed else { return verdict };
    if verdict.is_err() && resend_after.is_some() {
        keys.record_resend(key, Outcome::Conflict(digest));
    }
    verdict?;
    if keys.outcome_of_resend(key) == Some(Outcome::Conflict(digest)) {
        return Err(Error::Conflict("a resend of this commit has been refused".into()));
    }
    Ok(())
}
