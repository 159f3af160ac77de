//! Making validated changes the latest state. Every commit takes effect here.

use std::{
    sync::atomic::Ordering::{Relaxed, SeqCst},
    time::SystemTime,
    vec,
};

use bytes::Bytes;
use eeva_pool::{FreeFrame, ImageId};
use eeva_sync::Held;

use super::{Sequencer, SequencerState, deltas::Deltas};
use crate::{
    Durability, Op, PageNo, Result, TableId,
    format::record,
    health::FailOnPanic,
    map::{Change, ChunkedVec, Entry, ImageRef, Removal, State},
    shared::Shared,
    storage::{AppendPermit, DurableSignal, LogEntry},
};

/// A commit's pages, as the pool and the log get them.
#[derive(Default)]
pub(super) struct Payload {
    /// A filled frame and the bytes of each page. Both are empty if the pages were written directly.
    pub(super) frames: Vec<FreeFrame>,
    pub(super) pages: Vec<Bytes>,
    pub(super) deltas: Deltas,
    pub(super) upload_refs: Vec<Bytes>,
}

/// A commit that has passed every check.
pub(super) struct ValidCommit {
    /// The next state, before the changes.
    pub(super) state: State,
    /// The commit's events have this time too, so that the time of an event finds its commit.
    pub(super) time: SystemTime,
    pub(super) changes: Vec<Change>,
    pub(super) payload: Payload,
    pub(super) durability: Durability,
}

/// A commit that is in the log's queue and published.
#[must_use]
pub(super) struct AppliedCommit {
    durable: DurableSignal,
    removal: Option<Removal>,
}

impl Sequencer {
    /// Applies the changes, installs the frames, appends the record and publishes the state.
    pub(super) fn apply_and_publish(
        &self,
        locked: &mut SequencerState,
        commit: ValidCommit,
        permit: AppendPermit,
    ) -> Result<AppliedCommit> {
        let _guard = FailOnPanic(&self.shared.monitor);
        let ValidCommit { mut state, time, mut changes, payload, durability } = commit;
        let Payload { frames, pages, mut deltas, upload_refs } = payload;
        let version = state.version;
        state.add_restore_point(&mut changes, &mut locked.is_latest_opened, time);
        let changes = &changes[..];
        deltas.keep_valid(&state);
        let has_deltas = !deltas.is_empty();
        let pages = deltas.replace(pages);
        let page_bytes = pages.iter().map(Bytes::len).sum();
        let whole_bytes = frames.len() * self.shared.pool_config.page_size;
        let delta_savings = whole_bytes.saturating_sub(page_bytes);
        let head = record::encode(version, changes, page_bytes, has_deltas);
        locked.pending_changes.push(&head[record::HEADER_BYTES..]);
        let (retired, removal) = self.apply_all(locked, &mut state, changes, frames)?;

        let first_write = changes.iter().find_map(Change::written);
        let first_slot = pages.first().and(first_write).map(|(_, entry)| entry.slot());
        let entry = LogEntry { version, time, head, pages, first_slot, delta_savings, upload_refs };
        // Appended before it is published, since the upload queue may hold a page's only copy.
        let durable = self.log.append(entry, permit);
        self.publish(state, changes, durability, retired);
        Ok(AppliedCommit { durable, removal })
    }

    /// Returns the images that the writes retire, and what the other changes remove. Those must come
    /// before the writes. An error stops the store.
    pub(super) fn apply_all(
        &self,
        locked: &mut SequencerState,
        state: &mut State,
        changes: &[Change],
        frames: Vec<FreeFrame>,
    ) -> Result<(ChunkedVec<ImageId>, Option<Removal>)> {
        let first_write = changes.iter().position(|change| change.written().is_some());
        let (reshaping, writing) = changes.split_at(first_write.unwrap_or(changes.len()));
        let mut frames = frames.into_iter();
        let mut retired = ChunkedVec::default();
        let mut apply = |state: &mut State, changes: &[Change]| {
            let apply = |change| self.apply(locked, state, change, &mut frames, &mut retired);
            changes.iter().try_for_each(apply).map_err(|error| self.shared.monitor.fail(error))
        };
        let before = state.before_removal(reshaping);
        apply(state, reshaping)?;
        let removal = before.map(|before| Removal { before, after: state.clone() });
        apply(state, writing)?;
        locked.images_added -= retired.len() as i64;
        locked.removals_begun += u64::from(removal.is_some());
        Ok((retired, removal))
    }

    pub(super) fn publish(
        &self,
        state: State,
        changes: &[Change],
        durability: Durability,
        retired: ChunkedVec<ImageId>,
    ) {
        let tables = changes.iter().filter_map(Change::table);
        self.shared.views.publish(state, durability, retired, tables);
        self.commits.fetch_add(1, Relaxed);
    }

    fn apply(
        &self,
        locked: &mut SequencerState,
        state: &mut State,
        change: &Change,
        frames: &mut vec::IntoIter<FreeFrame>,
        retired: &mut ChunkedVec<ImageId>,
    ) -> Result<()> {
        let Shared { pool, pool_config, sampler, .. } = &self.shared;
        if let Change::Inherit { table, ref pages } = *change
            && locked.reuses_slots
        {
            locked.images_added += self.revive(state, table, pages)?;
        }

        let replaced = state.apply(change)?;
        match *change {
            Change::Key { version, key, digest } => locked.keys.remember(key, version, digest),
            Change::Move { ref moves, .. } => {
                locked.images_added += moves.len() as i64;
                retired.extend(moves.iter().filter_map(|moved| moved.from.image()))
            }
            Change::Put { page, entry } => {
                locked.images_added += 1;
                let is_retired = replaced.is_written() && !state.still_references(page, replaced);
                if is_retired {
                    retired.extend(replaced.image());
                }
                // An image that another table still has keeps its frame and its eviction rank.
                let is_superseded = is_retired || state.is_kept_for_history(page, replaced);
                let previous = if is_superseded { replaced.image() } else { None };

                if let Some((frame, image)) = frames.next().zip(entry.image()) {
                    let table = state.tables.get(page.table)?;
                    let request = table.request(page, Op::Write, pool_config.partitions);
                    pool.install(image, previous, request, frame);
                    if let Some(sampler) = sampler {
                        sampler.offer(request);
                    }
                } else {
                    pool.count_write_around(previous);
                    if let Some(sampler) = sampler {
                        sampler.count_bypass();
                    }
                }
                self.shared.notify(|observer| observer.page_accessed(Op::Write, page));
            }
            _ => {}
        }
        Ok(())
    }

    /// Takes back the retired images among those that `table` is about to inherit, and counts them.
    fn revive(&self, state: &State, table: TableId, pages: &[(PageNo, Entry)]) -> Result<i64> {
        let family = state.tables.get(table)?.family;
        // An image that this very commit has removed from a table is not retired yet.
        let before = self.shared.views.latest();
        let mut revived = 0;
        for &(page, entry) in pages {
            let image = ImageRef { family, page, entry };
            if let Some(id) = entry.image()
                && !before.references(image)
                && !state.references(image)
            {
                self.shared.views.revive(id);
                revived += 1;
            }
        }
        Ok(revived)
    }

    /// Retires the images that the commit removed, and counts those that lost their last reference. This
    /// visits every removed page, so release the sequencer's lock first.
    pub(super) fn release_removed(&self, applied: AppliedCommit) -> (DurableSignal, usize) {
        debug_assert_eq!(<Held>::innermost(), None, "a long walk holds no lock");
        let Some(removal) = applied.removal else { return (applied.durable, 0) };
        let retired = self.shared.views.retire(removal);
        self.images_removed.fetch_add(retired as u64, SeqCst);
        self.removals_ended.fetch_add(1, SeqCst);
        (applied.durable, retired)
    }
}
