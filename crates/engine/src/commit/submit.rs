//! Sequencing a staged commit: its key, its conditions and its changes to the page map.

use std::{
    collections::BTreeMap,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use tokio::sync::OwnedSemaphorePermit;

use super::{
    Commit, Keys, Sequencer,
    apply::{Payload, ValidCommit},
    keys::{KeyedCommit, Outcome},
    request::Resize,
    sequencer::SequencerGuard,
};
use crate::{
    ConditionKind, Conflict, Durability, Error, FailedCondition, PageId, Result, TableId, Version,
    file::Reservation,
    format::change::{MAX_MOVES, PUT_BYTES, RESIZE_BYTES},
    map::{Change, Entry, ImageRef, MAX_RETIRED_INLINE, Move, State},
    storage::{AppendPermit, DurableSignal, PageStore},
};

/// Sequencing more entries than this takes too long for an executor's thread.
const MAX_ENTRIES_INLINE: u64 = MAX_RETIRED_INLINE as u64;
/// Few enough for a trailer that passes any proxy.
const MAX_REPORTED_FAILURES: usize = 32;

/// A commit whose pages are in frames, or already stored.
#[derive(Default)]
pub(super) struct Staged {
    /// The request, without its writes.
    pub(super) metadata: Commit,
    /// The pages written, with their checksums, in the order of the reservation's slots.
    pub(super) pages: Vec<(PageId, u32)>,
    /// The tables whose last page gets data past their length, each with that length.
    pub(super) outgrown_lengths: BTreeMap<TableId, u64>,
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
        let removals = metadata.resizes.len() + metadata.discards.len();
        let change_bytes = pages.len() as u64 * PUT_BYTES + removals as u64 * RESIZE_BYTES;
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
        let mut entries = (pages.len() + metadata.items()) as u64;
        for (table, removed) in metadata.removals().take(MAX_ENTRIES_INLINE as usize) {
            let Ok(table) = state.tables.get(table) else { continue };
            let most = removed.end.min(table.page_count).saturating_sub(removed.start);
            entries += match most.min(table.pages.written()) {
                // Every member of the fork family must be searched for the removed pages.
                1.. if state.may_share(table) => MAX_ENTRIES_INLINE + 1,
                most => most,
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
        let Staged { metadata, pages, outgrown_lengths, reservation, payload, .. } = &mut staged;
        if let Some(keyed) = keyed
            && let Some(version) = locked.keys.look_up(keyed)?
        {
            let durable = self.log.barrier(permit);
            return Ok(Sequenced { version, durable, retired: pages.len() });
        }

        let conflict = find_conflict(metadata, pages, &state)?;
        if let Err(conflict) = verdict(&mut locked.keys, keyed, conflict) {
            self.conflicts.fetch_add(1, Relaxed);
            return Err(conflict);
        }

        page_store.assign_slots(reservation, pages.len());
        debug_assert_eq!(reservation.slots.len(), pages.len(), "every page has one slot");
        // The rest is for a restore point, a stamp and a key.
        let mut changes = Vec::with_capacity(metadata.resizes.len() + pages.len() + 3);
        // These come first, so that the commit's own resizes count.
        for (&table, &length) in outgrown_lengths.iter() {
            if let Ok(found) = state.tables.get(table)
                && found.length == Some(length)
            {
                changes.push(Change::Resize {
                    table,
                    version,
                    page_count: found.page_count,
                    length: None,
                });
            }
        }
        for &Resize { table, page_count, length } in &metadata.resizes {
            changes.push(Change::Resize { table, version, page_count, length });
        }
        for (table, pages) in metadata.discards.drain(..) {
            changes.push(Change::Discard { table, version, pages });
        }

        for (&(page, checksum), slot) in pages.iter().zip(reservation.slots.drain(..)) {
            changes.push(Change::Put { page, entry: Entry::new(slot, version, checksum) });
        }
        changes.extend(keyed.map(|keyed| keyed.change(version)));

        let commit = ValidCommit {
            state,
            time: self.shared.options.now(),
            changes,
            payload: std::mem::take(payload),
            durability: metadata.durability,
        };
        let applied = self.apply_and_publish(&mut locked, commit, permit)?;
        locked.keys.note_applied(keyed, version);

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
        let commit = ValidCommit {
            state,
            time: self.shared.options.now(),
            changes,
            payload: Payload::default(),
            durability: Durability::Synced,
        };
        self.apply_and_publish(&mut locked, commit, permit).map(drop)
    }
}

/// The conditions that do not hold, if any. Fails if the commit names a table that does not exist.
fn find_conflict(
    metadata: &Commit,
    pages: &[(PageId, u32)],
    state: &State,
) -> Result<Option<Conflict>> {
    let mut replaced = BTreeMap::new();
    for id in pages.iter().map(|(page, _)| page.table).chain(metadata.tables()) {
        let replaced_at = state.tables.get(id)?.replaced_at;
        if let Some(began_at) = metadata.began_at
            && began_at < replaced_at
        {
            replaced.insert(
                id,
                FailedCondition::new(ConditionKind::Replaced, id, began_at.0, replaced_at.0),
            );
        }
    }
    let conditions = metadata.conditions.iter();
    let failed = conditions
        .filter_map(|condition| condition.failure(state.tables.get(condition.table()).ok()?));
    let mut failed = replaced.into_values().chain(failed);
    let mut conflict = Conflict::default();
    conflict.failed.extend(failed.by_ref().take(MAX_REPORTED_FAILURES));
    conflict.count = (conflict.failed.len() + failed.count()) as u64;
    Ok((conflict.count > 0).then_some(conflict))
}

/// A condition on a page count, or on a page's absence, can hold again after it has failed. So once a
/// resend is refused, every other attempt at the same commit is refused too.
fn verdict(
    keys: &mut Keys,
    keyed: Option<KeyedCommit>,
    mut conflict: Option<Conflict>,
) -> Result<()> {
    if let Some(KeyedCommit { key, digest, resend_after }) = keyed {
        if conflict.is_some() && resend_after.is_some() {
            keys.record_resend(key, Outcome::Conflict(digest));
        }
        if keys.outcome_of_resend(key) == Some(Outcome::Conflict(digest)) {
            conflict.get_or_insert_default();
        }
    }
    conflict.map_or(Ok(()), |conflict| Err(Error::Conflict(conflict)))
}
