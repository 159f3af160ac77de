//! Making validated changes the latest state: the one way by which every commit takes effect.

use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use eeva_pool::{FreeFrame, ImageId};

use super::{Ledger, Sequencer, differences::Differences};
use crate::{
    Durability, Op, Result,
    file::format::record,
    health::FailOnPanic,
    log::{Durable, Logged, Room},
    map::{Change, Pile, Placed, Removal, State},
};

/// What stands for a commit's pages in its record. It is empty if they are in their slots.
#[derive(Default)]
pub(super) struct Cargo {
    /// A filled frame and the bytes to log for each page, and what may be logged instead.
    pub(super) frames: Vec<FreeFrame>,
    pub(super) pages: Vec<Bytes>,
    pub(super) differences: Differences,
    /// Or the receipts of the parcels in which they went home.
    pub(super) receipts: Vec<Bytes>,
}

/// A commit that is published and in the log's queue.
#[must_use]
pub(super) struct Enacted {
    durable: Durable,
    removal: Option<Removal>,
}

impl From<Durable> for Enacted {
    fn from(durable: Durable) -> Self {
        Self { durable, removal: None }
    }
}

impl Sequencer {
    /// [`enact`](Self::enact) for changes that bring no pages. Those are always synced.
    pub(super) fn enact_synced(
        &self,
        ledger: &mut Ledger,
        state: State,
        changes: &[Change],
        room: Room,
    ) -> Result<Enacted> {
        self.enact(ledger, state, changes, Cargo::default(), Durability::Synced, room)
    }

    /// Applies validated changes to `state`, installs the pages, logs them and publishes the state.
    /// Cuts must come before writes.
    pub(super) fn enact(
        &self,
        ledger: &mut Ledger,
        mut state: State,
        changes: &[Change],
        Cargo { frames, pages, mut differences, receipts }: Cargo,
        durability: Durability,
        room: Room,
    ) -> Result<Enacted> {
        let _guard = FailOnPanic(&self.monitor);
        let version = state.version;
        differences.keep_valid(&state);
        let (has_differences, pages) = (!differences.is_empty(), differences.replace(pages));
        let page_bytes = pages.iter().map(Bytes::len).sum();
        let spared_bytes = (frames.len() * self.shape.page_size).saturating_sub(page_bytes);
        let head = record::encode(version, changes, page_bytes, has_differences);
        ledger.journal.push(&head[record::HEADER_BYTES..]);
        let (retired, removal) = self.apply_all(ledger, &mut state, changes, frames)?;

        let first_slot = changes.iter().find_map(Change::written).map(|(_, entry)| entry.slot());
        let first_slot = first_slot.filter(|_| !pages.is_empty());
        let logged = Logged { version, head, first_slot, pages, spared_bytes, receipts };
        // First, since a page that a reader misses may be nowhere else.
        let durable = self.log.append(logged, room);
        self.publish(state, changes, durability, retired);
        Ok(Enacted { durable, removal })
    }

    /// Returns the images that the writes retire, and the cuts and drops. An error stops the store.
    pub(super) fn apply_all(
        &self,
        ledger: &mut Ledger,
        state: &mut State,
        changes: &[Change],
        frames: Vec<FreeFrame>,
    ) -> Result<(Pile<ImageId>, Option<Removal>)> {
        let first_write = changes.iter().position(|change| change.written().is_some());
        let (reshaping, writing) = changes.split_at(first_write.unwrap_or(changes.len()));
        let (mut frames, mut retired, before) =
            (frames.into_iter(), Pile::default(), state.shrunk_by(reshaping));
        let mut apply = |state: &mut State, changes: &[Change]| {
            let mut apply = |change| self.apply(ledger, state, change, &mut frames, &mut retired);
            changes.iter().try_for_each(&mut apply).map_err(|error| self.monitor.fail(error))
        };
        apply(state, reshaping)?;
        let removal = before.map(|before| Removal { before, after: state.clone() });
        apply(state, writing)?;
        Ok((retired, removal))
    }

    pub(super) fn publish(
        &self,
        state: State,
        changes: &[Change],
        durability: Durability,
        retired: Pile<ImageId>,
    ) {
        self.views.publish(state, durability, retired, changes.iter().filter_map(Change::table));
        self.commits.fetch_add(1, Relaxed);
    }

    fn apply(
        &self,
        ledger: &mut Ledger,
        state: &mut State,
        change: &Change,
        frames: &mut impl Iterator<Item = FreeFrame>,
        retired: &mut Pile<ImageId>,
    ) -> Result<()> {
        if let Change::Inherit { page, entry } = *change
            && let Some(image) = entry.image()
        {
            let family = state.tables.get(page.table)?.family;
            if !state.has(Placed { family, page: page.number, entry }) {
                self.views.revive(image);
            }
        }
        let replaced = state.apply(change)?;
        match *change {
            Change::Key { version, key, digest } => ledger.keys.remember(key, version, digest),
            Change::Move { ref moves, .. } => {
                retired.extend(moves.iter().filter_map(|it| it.from.image()))
            }
            Change::Put { page, entry } => {
                // An image that a relative still has keeps its frame and its standing.
                let previous = replaced.image().filter(|_| !state.still_has(page, replaced));
                retired.extend(previous);
                match frames.next().zip(entry.image()) {
                    Some((frame, image)) => {
                        let request = state.tables.get(page.table)?.request(
                            page,
                            Op::Write,
                            self.shape.partitions,
                        );
                        self.pool.install(image, previous, request, frame);
                        self.sampler.as_ref().inspect(|sampler| sampler.offer(request));
                    }
                    None => {
                        self.pool.count_write_around(previous);
                        self.sampler.as_ref().inspect(|sampler| sampler.count_bypass());
                    }
                }
                self.hooks.tell(|observer| observer.page_accessed(Op::Write, page));
            }
            _ => {}
        }
        Ok(())
    }

    /// Call once the ledger is unlocked: it looks at every page that was cut or dropped. Also returns
    /// how many of those have lost their last user.
    pub(super) fn conclude(&self, Enacted { durable, removal }: Enacted) -> (Durable, usize) {
        let retired = removal.map_or(0, |removal| self.views.retire(removal));
        (durable, retired)
    }
}
