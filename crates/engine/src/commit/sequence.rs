//! Giving a commit its version and making it the latest state, as one step.

use std::sync::{
    Arc,
    atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
};

use async_lock::MutexGuard;
use eeva_pool::Pool;
use tokio::sync::OwnedSemaphorePermit;

use super::{
    Journal,
    enact::{Cargo, Enacted},
    keys::{Answer, Keyed, Keys, Original},
};
use crate::{
    Commit, Error, PageId, Result, Version,
    background::Background,
    file::{
        Lease,
        format::change::{MAX_MOVES, MOVE_BYTES, PUT_BYTES, RESIZE_BYTES},
    },
    health::Monitor,
    log::{Durable, Outlet, Room},
    map::{Change, Entry, MAX_RETIRED_INLINE, Move, Placed, State, Views},
    options::Hooks,
    sampler::Sampler,
    schedule::Schedule,
};

/// Sequencing more entries than this takes too long for an executor's thread.
const MAX_ENTRIES_INLINE: u64 = MAX_RETIRED_INLINE as u64;

/// A commit with its slots reserved, unless the store has a home and the pages are in frames.
#[derive(Default)]
pub(super) struct Staged {
    /// Without its writes.
    pub(super) terms: Commit,
    /// The pages written, with their checksums, in the order of the lease's slots.
    pub(super) pages: Vec<(PageId, u32)>,
    pub(super) lease: Lease,
    pub(super) cargo: Cargo,
    pub(super) frame_permits: Option<OwnedSemaphorePermit>,
}

/// A commit that has its version, or repeats one that has.
pub(super) struct Sequenced {
    pub(super) version: Version,
    pub(super) durable: Durable,
    /// The most images that it has retired.
    pub(super) retired: usize,
}

pub(crate) struct Sequencer {
    /// Held while a commit takes its version, and never across I/O.
    pub(crate) ledger: async_lock::Mutex<Ledger>,
    pub(crate) views: Arc<Views>,
    pub(crate) pool: Arc<Pool>,
    pub(crate) shape: eeva_pool::Config,
    pub(crate) log: Outlet,
    pub(crate) schedule: Arc<Schedule>,
    pub(crate) background: Arc<Background>,
    pub(crate) monitor: Arc<Monitor>,
    pub(crate) hooks: Hooks,
    pub(crate) sampler: Option<Arc<Sampler>>,
    pub(crate) commits: AtomicU64,
    pub(crate) conflicts: AtomicU64,
    /// Set while the store is a replica.
    pub(crate) is_following: AtomicBool,
}

/// What only the commit being sequenced, or a checkpoint that is starting, may touch.
pub(crate) struct Ledger {
    pub(crate) keys: Keys,
    pub(crate) journal: Journal,
    /// The highest version that the superblocks allow.
    pub(crate) version_limit: Version,
    pub(crate) closed: bool,
}

/// A length, or a page's absence, can hold again after it has failed. So once a resend is refused,
/// every other attempt at the same commit is too.
fn check_conditions(
    keys: &mut Keys,
    keyed: Option<Keyed>,
    terms: &Commit,
    state: &State,
) -> Result<()> {
    let verdict = terms.conditions.iter().try_for_each(|condition| condition.check(state));
    let Some(Keyed { key, digest, resend_after }) = keyed else { return verdict };
    if verdict.is_err() && resend_after.is_some() {
        keys.answer_resend(key, Answer::Conflict(digest));
    }
    verdict?;
    if keys.answer_to_resend(key) == Some(Answer::Conflict(digest)) {
        return Err(Error::Conflict("a resend of this commit has been refused".into()));
    }
    Ok(())
}

impl Sequencer {
    pub(crate) async fn sync(&self) -> Result<()> {
        // A replica shows only what its home has.
        if self.is_replica() {
            return self.monitor.check();
        }
        let room = self.log.room_for(0).await?;
        // A commit is appended and published under this lock.
        drop(self.ledger.lock().await);
        self.log.until_durable(self.log.barrier(room)).await
    }

    /// Waits until readers see `version`.
    pub(crate) async fn until_visible(&self, version: Version) -> Result<()> {
        if self.views.visible().version < version {
            self.monitor.unless_stopped(self.views.until_visible(version)).await?;
        }
        Ok(())
    }

    /// A refusal tells of the latest state, so it is held back until readers see that state too.
    pub(crate) async fn answer<T>(&self, outcome: Result<T>) -> Result<T> {
        if outcome.as_ref().is_err_and(|error| !matches!(error, Error::Invalid(_))) {
            let latest = self.views.latest().version;
            self.until_visible(latest).await?;
        }
        outcome
    }

    pub(super) async fn submit(
        self: &Arc<Self>,
        staged: Staged,
        keyed: Option<Keyed>,
    ) -> Result<Sequenced> {
        let Staged { terms, pages, cargo, .. } = &staged;
        let change_bytes =
            pages.len() as u64 * PUT_BYTES + terms.resizes.len() as u64 * RESIZE_BYTES;
        let room = self
            .log
            .room_for(change_bytes as usize + cargo.frames.len() * self.shape.page_size)
            .await?;
        let written = pages.len();
        let sequenced =
            move |version, (durable, cut)| Sequenced { version, durable, retired: written + cut };
        if self.entries_touched(&staged) > MAX_ENTRIES_INLINE {
            let this = self.clone();
            let job = move || {
                let (version, enacted) =
                    this.sequence(this.ledger.lock_blocking(), staged, keyed, room)?;
                Ok(sequenced(version, this.conclude(enacted)))
            };
            return self.background.run(job).await;
        }
        let (version, enacted) = self.sequence(self.ledger.lock().await, staged, keyed, room)?;
        Ok(sequenced(version, self.conclude(enacted)))
    }

    fn entries_touched(&self, Staged { terms, pages, .. }: &Staged) -> u64 {
        let state = self.views.latest();
        let cut = terms.resizes.iter().take(MAX_ENTRIES_INLINE as usize).map(|&(table, count)| {
            let Ok(table) = state.tables.get(table) else { return 0 };
            match table.page_count.saturating_sub(count).min(table.pages.written()) {
                // Every relative is asked whether it has the pages.
                1.. if state.may_share(table) => MAX_ENTRIES_INLINE + 1,
                pages => pages,
            }
        });
        (pages.len() + terms.conditions.len() + terms.resizes.len()) as u64 + cut.sum::<u64>()
    }

    /// A repeated key succeeds even where a new commit would fail with `error`.
    pub(super) async fn repeat_or(&self, keyed: Option<Keyed>, error: Error) -> Result<Sequenced> {
        let Some(keyed) = keyed else { return Err(error) };
        let room = self.log.room_for(0).await?;
        let original = self.ledger.lock().await.keys.look_up(keyed)?;
        Ok(Sequenced {
            version: original.ok_or(error)?,
            durable: self.log.barrier(room),
            retired: 0,
        })
    }

    fn sequence(
        &self,
        mut ledger: MutexGuard<'_, Ledger>,
        mut staged: Staged,
        keyed: Option<Keyed>,
        room: Room,
    ) -> Result<(Version, Enacted)> {
        let state = self.next_state(&ledger)?;
        let version = state.version;
        let Staged { terms, pages, lease, cargo, .. } = &mut staged;
        if let Some(keyed) = keyed
            && let Some(original) = ledger.keys.look_up(keyed)?
        {
            return Ok((original, self.log.barrier(room).into()));
        }

        let resized = terms.resizes.iter().map(|(table, _)| *table);
        let required = terms.conditions.iter().map(|condition| condition.table());
        let mut named = pages.iter().map(|(page, _)| page.table).chain(resized).chain(required);
        named.try_for_each(|table| state.tables.get(table).map(drop))?;
        if let Err(conflict) = check_conditions(&mut ledger.keys, keyed, terms, &state) {
            self.conflicts.fetch_add(1, Relaxed);
            return Err(conflict);
        }

        let resizes = terms.resizes.iter();
        let resizes =
            resizes.map(|&(table, page_count)| Change::Resize { table, version, page_count });
        let new_slots = self.log.new_slots(pages.len() - lease.slots.len());
        lease.slots.extend(new_slots);
        let puts = pages.iter().zip(lease.slots.drain(..)).map(|(&(page, checksum), slot)| {
            Change::Put { page, entry: Entry::new(slot, version, checksum) }
        });
        let key = keyed.map(|it| Change::Key { version, key: it.key, digest: Some(it.digest) });
        let changes: Vec<_> = resizes.chain(puts).chain(key).collect();
        let cargo = std::mem::take(cargo);
        let enacted = self.enact(&mut ledger, state, &changes, cargo, terms.durability, room)?;
        if let Some(Keyed { key, digest, resend_after: Some(_) }) = keyed {
            let original = Original { version, digest: Some(digest) };
            ledger.keys.answer_resend(key, Answer::Applied(original));
        }
        Ok((version, enacted))
    }

    /// Gives images the slots of `lease`, which hold durable copies of them. The caller has a view of
    /// them all. Those that have lost their last user meanwhile are left out.
    pub(crate) fn move_images(
        &self,
        images: &[Placed],
        mut lease: Lease,
        room: Room,
    ) -> Result<()> {
        let mut ledger = self.ledger.lock_blocking();
        let state = self.next_state(&ledger)?;
        let moves = images.iter().copied().zip(lease.slots.drain(..));
        let (moves, needless): (Vec<_>, Vec<_>) = moves.partition(|(image, _)| state.has(*image));
        lease.slots.extend(needless.into_iter().map(|(_, slot)| slot));
        let by_family = moves.chunk_by(|a, b| a.0.family == b.0.family);
        let changes =
            by_family.flat_map(|moves| moves.chunks(MAX_MOVES)).map(|moves| Change::Move {
                family: moves[0].0.family,
                moves: moves
                    .iter()
                    .map(|&(it, to)| Move { page: it.page, from: it.entry, to })
                    .collect(),
            });
        self.views.note_moves(state.version);
        self.enact_synced(&mut ledger, state, &Vec::from_iter(changes), room).map(drop)
    }

    pub(crate) async fn room_for_moves(&self, count: usize) -> Result<Room> {
        self.log.room_for(count * MOVE_BYTES as usize).await
    }

    /// A copy of the latest state, moved on to the next version.
    pub(super) fn next_state(&self, ledger: &Ledger) -> Result<State> {
        self.monitor.check()?;
        self.require_writer()?;
        if ledger.closed {
            return Err(self.monitor.stop_error());
        }
        let mut state = State::clone(&self.views.latest());
        state.version.0 += 1;
        if state.version > ledger.version_limit {
            return Err(self
                .monitor
                .fail("more commits followed a checkpoint than the log can hold"));
        }
        Ok(state)
    }
}
