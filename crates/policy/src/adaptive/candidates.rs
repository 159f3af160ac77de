//! Finds a cheap frame by looking at only a few.

use std::collections::VecDeque;

use crate::{FrameId, sweep::Sweep};

const FRAMES_PER_LOOK: usize = 16;
/// The runners-up of one search enter the next.
const RUNNERS_UP: usize = 8;
/// A new page is looked at after each of these numbers of misses. Most pages that are not worth
/// keeping show it early, and the cursor would take a sixteenth of a turnover to reach them.
const DELAYS_MISSES: [usize; 4] = [1, 4, 16, 64];
/// When victims are taken in batches, the looks may fall behind by this fraction of the frames.
const BACKLOGS_PER_POOL: usize = 32;

#[derive(Default)]
pub(super) struct Candidates {
    sweep: Sweep,
    new_pages: [VecDeque<FrameId>; DELAYS_MISSES.len()],
    backlog: usize,
    /// Each frame is in the low half, and in the high half the bits of its value, which sort as the
    /// value does. Some frames may have left since.
    shortlist: Vec<u64>,
}

impl Candidates {
    pub(super) fn new(frames: usize) -> Self {
        Self { sweep: Sweep::new(frames), backlog: frames / BACKLOGS_PER_POOL, ..Self::default() }
    }

    pub(super) fn insert(&mut self, frame: FrameId) {
        self.sweep.insert(frame);
        for (queue, delay) in self.new_pages.iter_mut().zip(DELAYS_MISSES) {
            if queue.len() == delay + self.backlog {
                queue.pop_front();
            }
            queue.push_back(frame);
        }
    }

    /// Returns whether the frame was tracked.
    pub(super) fn remove(&mut self, frame: FrameId) -> bool {
        self.sweep.remove(frame)
    }

    /// Values must not be negative.
    pub(super) fn cheapest(
        &mut self,
        value: impl Fn(FrameId) -> f32,
        evictable: &dyn Fn(FrameId) -> bool,
    ) -> Option<FrameId> {
        let frame_of = |entry: u64| FrameId(entry as u32);
        for (queue, delay) in self.new_pages.iter_mut().zip(DELAYS_MISSES) {
            // Taking two frames at a time works off a backlog.
            let due = (queue.len() + 1).saturating_sub(delay).min(2);
            self.shortlist.extend(queue.drain(..due).map(|frame| u64::from(frame.0)));
        }
        self.shortlist.retain(|&entry| self.sweep.contains(frame_of(entry)));
        for _ in 0..self.sweep.len().div_ceil(FRAMES_PER_LOOK) {
            self.shortlist.extend(self.sweep.lap().take(FRAMES_PER_LOOK).map(|f| u64::from(f.0)));
            for entry in &mut self.shortlist {
                let frame = frame_of(*entry);
                *entry = u64::from(value(frame).to_bits()) << u32::BITS | u64::from(frame.0);
            }
            self.shortlist.sort_unstable();
            self.shortlist.dedup();
            if let Some(rank) = self.shortlist.iter().position(|&e| evictable(frame_of(e))) {
                let victim = frame_of(self.shortlist[rank]);
                self.shortlist.drain(..=rank);
                self.shortlist.truncate(RUNNERS_UP);
                return Some(victim);
            }
            self.shortlist.clear();
        }
        None
    }
}
