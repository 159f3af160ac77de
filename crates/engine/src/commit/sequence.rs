//! Giving a commit its version and making it visible, as one step.

use std::{
    hash::BuildHasher,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use bytes::Bytes;
use eeva_pool::{Pool, Vacant};
use foldhash::{HashMap, quality::FixedState};
use tokio::sync::OwnedSemaphorePermit;

use super::keys::{Answer, Keys};
use crate::{
    Commit, Error, Op, PageId, Result, TableId, Version,
    background::Background,
    file::{
        Lease,
        format::{
            change::{PUT_BYTES, RESIZE_BYTES},
            record,
        },
    },
    health::{FailOnPanic, Monitor},
    log::{Durable, Log, Room},
    map::{Change, Entry, Key, State, Views},
    options::Hooks,
    schedule::Schedule,
};

/// Sequencing more entries than this takes too long for an executor's thread.
const MAX_ENTRIES_INLINE: u64 = 4096;

/// A commit with its slots reserved.
pub(super) struct Staged {
    /// Without its writes.
    pub(super) terms: Commit,
    /// The pages written, with their checksums, in the order of the lease's slots.
    pub(super) pages: Vec<(PageId, u32)>,
    pub(super) lease: Lease,
    /// A filled frame and the bytes to log for each page, or nothing if they are in their slots.
    pub(super) frames: Vec<(Vacant, Bytes)>,
    pub(super) frame_permits: Option<OwnedSemaphorePermit>,
}

pub(crate) struct Sequencer {
    /// Held while a commit takes its version, and never across I/O.
    pub(crate) ledger: async_lock::Mutex<Ledger>,
    pub(crate) views: Arc<Views>,
    pub(crate) pool: Arc<Pool>,
    pub(crate) shape: eeva_pool::Config,
    pub(crate) log: Arc<Log>,
    pub(crate) schedule: Arc<Schedule>,
    pub(crate) background: Arc<Background>,
    pub(crate) monitor: Arc<Monitor>,
    pub(crate) hooks: Hooks,
    pub(crate) commits: AtomicU64,
    pub(crate) conflicts: AtomicU64,
}

/// What only the commit being sequenced, or a checkpoint that is starting, may touch.
pub(crate) struct Ledger {
    pub(crate) keys: Keys,
    pub(crate) shrinkage: Shrinkage,
    /// The highest version that the superblocks allow.
    pub(crate) version_limit: Version,
    pub(crate) closed: bool,
}

/// What was removed since the last checkpoint began. The state itself keeps no trace of that.
#[derive(Default)]
pub(crate) struct Shrinkage {
    pub(crate) dropped: Vec<TableId>,
    /// The lowest page count that each shortened table has had.
    pub(crate) cuts: HashMap<TableId, u64>,
}

impl Shrinkage {
    /// Call before `change` is applied to `state`.
    pub(crate) fn note(&mut self, change: &Change, state: &State) {
        match *change {
            Change::Drop { table } => self.dropped.push(table),
            Change::Resize { table, page_count, .. }
                if state.table(table).is_ok_and(|before| page_count < before.page_count) =>
            {
                let cut = self.cuts.entry(table).or_insert(page_count);
                *cut = page_count.min(*cut);
            }
            _ => {}
        }
    }
}

/// A length, or a page's absence, can hold again after it has failed. So once a resend is refused,
/// every other attempt at the same commit is too.
fn check_conditions(
    keys: &mut Keys,
    key: Option<Key>,
    terms: &Commit,
    state: &State,
) -> Result<()> {
    let verdict = terms.conditions.iter().try_for_each(|condition| condition.check(state));
    let Some(key) = key else { return verdict };
    let conflict = || Answer::Conflict(FixedState::default().hash_one(&terms.conditions));
    if verdict.is_err() && terms.resend_after.is_some() {
        keys.answer_resend(key, conflict());
    }
    verdict?;
    if keys.answer_to_resend(key).is_some_and(|answer| answer == conflict()) {
        return Err(Error::Conflict("a resend of this commit has been refused".into()));
    }
    Ok(())
}

impl Sequencer {
    pub(crate) async fn sync(&self) -> Result<()> {
        let room = self.log.room_for(0).await?;
        // A commit is visible a moment before it is appended, both under this lock.
        drop(self.ledger.lock().await);
        self.log.until_durable(self.log.append([], room)).await
    }

    pub(super) async fn submit(
        self: &Arc<Self>,
        staged: Staged,
        key: Option<Key>,
    ) -> Result<(Version, Durable)> {
        let Staged { terms, pages, frames, .. } = &staged;
        let change_bytes =
            pages.len() as u64 * PUT_BYTES + terms.resizes.len() as u64 * RESIZE_BYTES;
        let room =
            self.log.room_for(change_bytes as usize + frames.len() * self.shape.page_size).await?;
        if self.entries_touched(&staged) > MAX_ENTRIES_INLINE {
            let this = self.clone();
            let job = move || this.sequence(&mut this.ledger.lock_blocking(), staged, key, room);
            return self.background.run(job).await;
        }
        self.sequence(&mut *self.ledger.lock().await, staged, key, room)
    }

    fn entries_touched(&self, Staged { terms, pages, .. }: &Staged) -> u64 {
        let state = self.views.peek();
        let cut = terms.resizes.iter().take(MAX_ENTRIES_INLINE as usize).map(|&(table, count)| {
            let table = state.table(table);
            table.map_or(0, |table| {
                table.page_count.saturating_sub(count).min(table.pages.written())
            })
        });
        (pages.len() + terms.conditions.len() + terms.resizes.len()) as u64 + cut.sum::<u64>()
    }

    /// A repeated key succeeds even where a new commit would fail with `error`.
    pub(super) async fn repeat_or(
        &self,
        key: Option<Key>,
        resend_after: Option<Version>,
        error: Error,
    ) -> Result<(Version, Durable)> {
        let Some(key) = key else { return Err(error) };
        let room = self.log.room_for(0).await?;
        let original = self.ledger.lock().await.keys.look_up(key, resend_after)?;
        original.map(|version| (version, self.log.append([], room))).ok_or(error)
    }

    fn sequence(
        &self,
        ledger: &mut Ledger,
        mut staged: Staged,
        key: Option<Key>,
        room: Room,
    ) -> Result<(Version, Durable)> {
        let state = self.next_state(ledger)?;
        let version = state.version;
        let Staged { terms, pages, lease, frames, .. } = &mut staged;
        if let Some(key) = key
            && let Some(original) = ledger.keys.look_up(key, terms.resend_after)?
        {
            return Ok((original, self.log.append([], room)));
        }

        let resized = terms.resizes.iter().map(|(table, _)| *table);
        let required = terms.conditions.iter().map(|condition| condition.table());
        let mut named = pages.iter().map(|(page, _)| page.table).chain(resized).chain(required);
        named.try_for_each(|table| state.table(table).map(drop))?;
        if let Err(conflict) = check_conditions(&mut ledger.keys, key, terms, &state) {
            self.conflicts.fetch_add(1, Relaxed);
            return Err(conflict);
        }

        let resizes = terms.resizes.iter();
        let resizes =
            resizes.map(|&(table, page_count)| Change::Resize { table, version, page_count });
        let puts = pages.iter().zip(lease.slots.drain(..)).map(|(&(page, checksum), slot)| {
            Change::Put { page, entry: Entry::new(slot, version, checksum) }
        });
        let changes: Vec<_> =
            resizes.chain(puts).chain(key.map(|key| Change::Key { version, key })).collect();
        let durable = self.enact(ledger, state, &changes, std::mem::take(frames), room)?;
        if let Some(key) = key.filter(|_| terms.resend_after.is_some()) {
            ledger.keys.answer_resend(key, Answer::Applied(version));
        }
        Ok((version, durable))
    }

    /// A copy of the latest state, moved on to the next version.
    pub(super) fn next_state(&self, ledger: &Ledger) -> Result<State> {
        self.monitor.check()?;
        if ledger.closed {
            return Err(self.monitor.stop_error());
        }
        let mut state = State::clone(&self.views.peek());
        state.version.0 += 1;
        if state.version > ledger.version_limit {
            return Err(self
                .monitor
                .fail("more commits followed a checkpoint than the log can hold"));
        }
        Ok(state)
    }

    /// Applies validated changes to `state`, installs the pages, logs them and publishes the state.
    pub(super) fn enact(
        &self,
        ledger: &mut Ledger,
        mut state: State,
        changes: &[Change],
        frames: Vec<(Vacant, Bytes)>,
        room: Room,
    ) -> Result<Durable> {
        let _guard = FailOnPanic(&self.monitor);
        let mut chunks = Vec::with_capacity(1 + frames.len());
        chunks.push(record::encode(state.version, changes, frames.len() * self.shape.page_size));
        let (mut frames, mut retired) = (frames.into_iter(), Vec::new());
        for change in changes {
            let retired_before = retired.len();
            ledger.shrinkage.note(change, &state);
            state.apply(change, &mut retired).map_err(|error| self.monitor.fail(error))?;
            match *change {
                Change::Key { version, key } => ledger.keys.remember(key, version),
                Change::Put { page, entry } => {
                    let previous = retired.get(retired_before).copied();
                    match frames.next().zip(entry.image()) {
                        Some(((frame, data), image)) => {
                            let request = state.table(page.table)?.request(
                                page,
                                Op::Write,
                                self.shape.partitions,
                            );
                            self.pool.install(image, previous, request, frame);
                            chunks.push(data);
                        }
                        None => self.pool.count_write_around(previous),
                    }
                    self.hooks.tell(|observer| observer.page_accessed(Op::Write, page));
                }
                _ => {}
            }
        }
        self.views.publish(Arc::new(state), &retired);
        let durable = self.log.append(chunks, room);
        self.commits.fetch_add(1, Relaxed);
        if !retired.is_empty() && self.views.has_much_to_free() {
            self.schedule.nudge();
        }
        Ok(durable)
    }
}
