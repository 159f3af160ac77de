//! Giving a commit its version and making it visible, as one step.

use std::{
    hash::BuildHasher,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use bytes::Bytes;
use eeva_pool::Vacant;
use foldhash::{HashMap, quality::FixedState};

use super::stage::Staged;
use crate::{
    Commit, Error, Op, Result, TableId, Version,
    core::Core,
    format::{change::Change, record},
    health::FailOnPanic,
    keys::{Answer, Key, Keys},
    log::{Durable, Room},
    page_map::Entry,
    state::State,
};

/// What only the commit being sequenced, or a checkpoint that is starting, may touch.
pub(crate) struct Sequencer {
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

impl Core {
    pub(super) fn sequence(
        &self,
        sequencer: &mut Sequencer,
        mut staged: Staged,
        key: Option<Key>,
        room: Room,
    ) -> Result<(Version, Durable)> {
        let state = self.next_state(sequencer)?;
        let version = state.version;
        let Staged { terms, pages, lease, frames, .. } = &mut staged;
        if let Some(key) = key
            && let Some(original) = sequencer.keys.look_up(key, terms.resend_after)?
        {
            return Ok((original, self.log.append([], room)));
        }

        let resized = terms.resizes.iter().map(|(table, _)| *table);
        let required = terms.conditions.iter().map(|condition| condition.table());
        let mut named = pages.iter().map(|(page, _)| page.table).chain(resized).chain(required);
        named.try_for_each(|table| state.table(table).map(drop))?;
        if let Err(conflict) = check_conditions(&mut sequencer.keys, key, terms, &state) {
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
        let durable = self.enact(sequencer, state, &changes, std::mem::take(frames), room)?;
        if let Some(key) = key.filter(|_| terms.resend_after.is_some()) {
            sequencer.keys.answer_resend(key, Answer::Applied(version));
        }
        Ok((version, durable))
    }

    /// A copy of the latest state, moved on to the next version.
    pub(super) fn next_state(&self, sequencer: &Sequencer) -> Result<State> {
        self.monitor.check()?;
        if sequencer.closed {
            return Err(self.monitor.stop_error());
        }
        let mut state = State::clone(&self.views.peek());
        state.version.0 += 1;
        if state.version > sequencer.version_limit {
            return Err(self
                .monitor
                .fail("more commits followed a checkpoint than the log can hold"));
        }
        Ok(state)
    }

    /// Applies validated changes to `state`, installs the pages, logs them and publishes the state.
    pub(super) fn enact(
        &self,
        sequencer: &mut Sequencer,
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
            sequencer.shrinkage.note(change, &state);
            state.apply(change, &mut retired).map_err(|error| self.monitor.fail(error))?;
            match *change {
                Change::Key { version, key } => sequencer.keys.remember(key, version),
                Change::Put { page, entry } => {
                    let previous = retired.get(retired_before).copied();
                    match frames.next().zip(entry.image()) {
                        Some(((frame, data), image)) => {
                            let request = self.request(page, Op::Write, state.table(page.table)?);
                            self.pool.install(image, previous, request, frame);
                            chunks.push(data);
                        }
                        None => self.pool.count_write_around(previous),
                    }
                    self.observe(|observer| observer.page_accessed(Op::Write, page));
                }
                _ => {}
            }
        }
        self.views.publish(Arc::new(state), &retired);
        let durable = self.log.append(chunks, room);
        self.commits.fetch_add(1, Relaxed);
        if !retired.is_empty() && self.has_much_to_free() {
            self.maintenance.nudge();
        }
        Ok(durable)
    }
}
