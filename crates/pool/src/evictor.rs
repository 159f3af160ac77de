//! Keeps a partition's policy in step with its frames, and asks it for victims.

use std::{cell::Cell, hint::black_box};

use eeva_policy::{FrameId, PageId, Policy, Pressure};

use crate::{
    frame::{EntryId, EventKind, Generation, PageState, PolicyEvent, Resident},
    frame_set::{FrameSet, FreeListEntry},
};

/// Old versions are usually discarded within moments, and evicting a dirty one takes a write. So they
/// are not the first victims until they fill this fraction of the frames.
const SUPERSEDED_DIVISOR: usize = 8;
/// A search for a clean victim settles for a dirty one after so many frames.
const MAX_LOOKS_FOR_CLEAN: usize = 256;
const EVENTS_AT_ONCE: usize = 64;

/// A frame's state according to the events applied so far.
#[derive(Clone, Copy, Default)]
struct FrameStatus {
    generation: Generation,
    tracking: Tracking,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Tracking {
    #[default]
    Unknown,
    Tracked,
    Chosen,
    Superseded,
}

pub(crate) struct Evictor {
    pub(crate) policy: Box<dyn Policy>,
    statuses: Vec<FrameStatus>,
    /// Empty between calls.
    event_batch: Vec<PolicyEvent>,
    superseded: usize,
    superseded_cursor: usize,
    last_entry_id: EntryId,
    /// Dirty victims, for the worker to write and then list. At most twice the high watermark.
    pub(crate) dirty_victims: Vec<FreeListEntry>,
}

impl Evictor {
    pub(crate) fn new(frames: usize, policy: Box<dyn Policy>) -> Self {
        Self {
            policy,
            statuses: vec![FrameStatus::default(); frames],
            event_batch: Vec::new(),
            superseded: 0,
            superseded_cursor: 0,
            last_entry_id: EntryId::default(),
            dirty_victims: Vec::new(),
        }
    }

    pub(crate) fn apply_events(&mut self, frames: &FrameSet) {
        let spare = std::mem::take(&mut self.event_batch);
        let mut batch = std::mem::replace(&mut *frames.events.lock(), spare);
        for group in batch.chunks(EVENTS_AT_ONCE) {
            // Prefetch: the CPU cache misses overlap here, and would not in `apply`.
            let status = |event: &PolicyEvent| self.statuses[event.frame.index()];
            black_box(group.iter().map(|event| status(event).generation).max());
            for event in group {
                self.policy.prefetch(event.frame);
            }
            for event in group {
                self.apply(frames, *event);
            }
        }
        batch.clear();
        self.event_batch = batch;
    }

    /// An event is queued after its frame is unlocked, so events can arrive out of order.
    fn apply(&mut self, frames: &FrameSet, PolicyEvent { frame, generation, kind }: PolicyEvent) {
        let known = self.statuses[frame.index()].generation;
        if generation < known {
            return;
        }
        if generation > known {
            self.forget(frame);
            self.statuses[frame.index()].generation = generation;
        }
        let tracking = &mut self.statuses[frame.index()].tracking;
        match (kind, *tracking) {
            (EventKind::Accessed(request), Tracking::Tracked) => self.policy.hit(frame, &request),
            (EventKind::Accessed(request), Tracking::Unknown | Tracking::Chosen) => {
                match std::mem::replace(tracking, Tracking::Tracked) {
                    Tracking::Chosen => self.policy.reinstate(frame, &request),
                    _ => self.policy.admit(frame, &request),
                }
                // The frame may have been listed while this event was in the queue.
                if let Some(resident) = frames.lock(frame).resident_at(generation) {
                    resident.state = PageState::Tracked;
                }
            }
            (EventKind::Superseded, Tracking::Unknown) => {
                *tracking = Tracking::Superseded;
                self.superseded += 1;
            }
            (EventKind::WrittenBack, Tracking::Tracked) => self.policy.written_back(frame),
            _ => {}
        }
    }

    /// The policy's value for a tracked frame, and the page in that frame.
    pub(crate) fn page_value(&self, frames: &FrameSet, frame: FrameId) -> Option<(f64, PageId)> {
        let known = self.statuses[frame.index()];
        if known.tracking != Tracking::Tracked {
            return None;
        }
        let page = frames.lock(frame).resident_at(known.generation)?.request.page;
        Some((self.policy.value(frame), page))
    }

    fn forget(&mut self, frame: FrameId) {
        match std::mem::take(&mut self.statuses[frame.index()].tracking) {
            Tracking::Tracked => self.policy.remove(frame),
            Tracking::Superseded => self.superseded -= 1,
            Tracking::Unknown | Tracking::Chosen => {}
        }
    }

    /// Chooses up to `limit` victims, until the free frames and the dirty victims together reach the
    /// high watermark. Returns how many it chose.
    pub(crate) fn choose(&mut self, frames: &FrameSet, limit: usize) -> usize {
        self.apply_events(frames);
        let expected = frames.free_frames() + self.dirty_victims.len();
        let wanted = frames.high_watermark.saturating_sub(expected).min(limit);
        for chosen in 0..wanted {
            let Some(frame) = self.next_victim(frames) else { return chosen };
            self.list(frames, frame);
        }
        wanted
    }

    /// Lists the policy's choice among the clean frames, for a read that can't wait for the dirty victims
    /// to be written.
    pub(crate) fn choose_clean(&mut self, frames: &FrameSet) {
        if self.dirty_victims.len() >= 2 * frames.high_watermark {
            return;
        }
        let looks = Cell::new(0);
        let accepts = |resident: &Resident| {
            looks.set(looks.get() + 1);
            resident.is_reusable() || (looks.get() > MAX_LOOKS_FOR_CLEAN && !resident.is_pinned())
        };
        if let Some(frame) = self.ask_policy(frames, Pressure::Normal, accepts) {
            self.list(frames, frame);
        }
    }

    fn next_victim(&mut self, frames: &FrameSet) -> Option<FrameId> {
        if self.superseded > self.statuses.len() / SUPERSEDED_DIVISOR
            && let Some(frame) = self.next_superseded(frames)
        {
            return Some(frame);
        }
        let starved = frames.free_frames() + self.dirty_victims.len() == 0;
        let pressure = if starved { Pressure::Urgent } else { Pressure::Normal };
        let skips_dirty = self.policy.ignores_accesses();
        let accepts = |resident: &Resident| {
            if skips_dirty { resident.is_reusable() } else { !resident.is_pinned() }
        };
        self.ask_policy(frames, pressure, accepts).or_else(|| self.next_superseded(frames))
    }

    fn ask_policy(
        &mut self,
        frames: &FrameSet,
        pressure: Pressure,
        accepts: impl Fn(&Resident) -> bool,
    ) -> Option<FrameId> {
        let evictable = |frame: FrameId| {
            let generation = self.statuses[frame.index()].generation;
            frames.lock(frame).resident_at(generation).is_some_and(|resident| accepts(resident))
        };
        let frame = self.policy.victim(pressure, &evictable)?;
        self.statuses[frame.index()].tracking = Tracking::Chosen;
        Some(frame)
    }

    fn next_superseded(&mut self, frames: &FrameSet) -> Option<FrameId> {
        let steps = if self.superseded == 0 { 0 } else { self.statuses.len() };
        for _ in 0..steps {
            self.superseded_cursor = (self.superseded_cursor + 1) % self.statuses.len();
            let frame = FrameId(self.superseded_cursor as u32);
            let FrameStatus { generation, tracking } = self.statuses[frame.index()];
            if tracking == Tracking::Superseded
                && frames.lock(frame).resident_at(generation).is_some_and(|old| !old.is_pinned())
            {
                self.forget(frame);
                return Some(frame);
            }
        }
        None
    }

    /// Puts a victim on the free list, or among the dirty victims if it is dirty or the list is full.
    fn list(&mut self, frames: &FrameSet, frame: FrameId) {
        let generation = self.statuses[frame.index()].generation;
        let mut locked = frames.lock(frame);
        let Some(resident) = locked.resident_at(generation) else { return };
        self.last_entry_id.0 = self.last_entry_id.0.wrapping_add(1);
        resident.state = PageState::Listed(self.last_entry_id);
        let entry = FreeListEntry { frame, id: self.last_entry_id };
        if resident.image.is_dirty() || frames.free_list.push(entry).is_err() {
            self.dirty_victims.push(entry);
        }
    }
}
