//! W-TinyLFU (Einziger, Friedman and Manes, ACM Transactions on Storage 2017).
//!
//! New pages pass through an LRU window of 1% of the frames. A page that leaves the window
//! displaces the victim of the main segmented LRU only if it was requested more often.

use crate::{FrameId, Policy, Pressure, Request, hash::page_hash, queues::Queues};

const WINDOW: usize = 0;
const PROBATION: usize = 1;
const PROTECTED: usize = 2;

pub(crate) struct TinyLfu {
    queues: Queues<3>,
    hashes: Vec<u64>,
    sketch: Sketch,
    window_frames: usize,
    protected_frames: usize,
    /// How many victims were taken ahead of need. The window grows by as many frames, or the pages
    /// that fill them would enter the main area without a contest.
    lead_frames: usize,
}

impl TinyLfu {
    pub(crate) fn new(frames: usize) -> Self {
        let window_frames = (frames / 100).max(1);
        Self {
            queues: Queues::new(frames),
            hashes: vec![0; frames],
            sketch: Sketch::new(frames),
            window_frames,
            protected_frames: frames.saturating_sub(window_frames) * 4 / 5,
            lead_frames: 0,
        }
    }

    /// Returns the loser. A winning candidate enters the main area.
    fn contest(&mut self, candidate: FrameId, incumbent: FrameId) -> FrameId {
        let frequency = |frame: FrameId| self.sketch.estimate(self.hashes[frame.index()]);
        if frequency(candidate) <= frequency(incumbent) {
            return candidate;
        }
        self.queues.push(PROBATION, candidate);
        incumbent
    }
}

impl Policy for TinyLfu {
    fn admit(&mut self, frame: FrameId, request: &Request) {
        self.hashes[frame.index()] = page_hash(request.page);
        self.sketch.count(self.hashes[frame.index()]);
        self.queues.push(WINDOW, frame);
        if self.queues.len(WINDOW) > self.window_frames + self.lead_frames {
            self.queues.move_oldest(WINDOW, PROBATION);
        }
    }

    fn hit(&mut self, frame: FrameId, _: &Request) {
        self.sketch.count(self.hashes[frame.index()]);
        let in_window = self.queues.queue_of(frame) == Some(WINDOW);
        self.queues.push(if in_window { WINDOW } else { PROTECTED }, frame);
        if self.queues.len(PROTECTED) > self.protected_frames {
            self.queues.move_oldest(PROTECTED, PROBATION);
        }
    }

    fn victim(&mut self, _: Pressure, evictable: &dyn Fn(FrameId) -> bool) -> Option<FrameId> {
        let tracked: usize =
            [WINDOW, PROBATION, PROTECTED].map(|q| self.queues.len(q)).iter().sum();
        self.lead_frames = self.hashes.len() - tracked;
        let oldest = |queue| self.queues.oldest(queue, evictable);
        let victim = match (oldest(WINDOW), oldest(PROBATION).or_else(|| oldest(PROTECTED))) {
            (Some(candidate), Some(incumbent)) if self.queues.len(WINDOW) >= self.window_frames => {
                self.contest(candidate, incumbent)
            }
            (candidate, incumbent) => incumbent.or(candidate)?,
        };
        self.remove(victim);
        Some(victim)
    }

    fn remove(&mut self, frame: FrameId) {
        self.queues.remove(frame);
    }

    fn value(&self, frame: FrameId) -> f64 {
        self.sketch.estimate(self.hashes[frame.index()]).into()
    }
}

/// A count-min sketch with conservative updates, whose counts all halve at the end of each period.
///
/// So that no call walks them all, a counter is halved when it is next read. It holds its count in
/// the low four bits, and in the high four the period in which it was written.
struct Sketch {
    counters: Vec<u8>,
    period: u8,
    /// Rewrites every counter once in a period, before its period's number can come round again.
    cursor: usize,
}

impl Sketch {
    const MAX_COUNT: u8 = 15;
    const PERIOD_REQUESTS_PER_FRAME: usize = 10;
    const COUNTERS_PER_REQUEST: usize = 4;

    fn new(frames: usize) -> Self {
        let counters = frames.max(1) * Self::PERIOD_REQUESTS_PER_FRAME * Self::COUNTERS_PER_REQUEST;
        Self { counters: vec![0; counters], period: 0, cursor: 0 }
    }

    fn indexes(&self, hash: u64) -> [usize; 4] {
        let scale = |bits: u64| ((u128::from(bits) * self.counters.len() as u128) >> 64) as usize;
        [0, 16, 32, 48].map(|turn| scale(hash.rotate_left(turn)))
    }

    fn read(&self, index: usize) -> u8 {
        let counter = self.counters[index];
        (counter & 15) >> (self.period.wrapping_sub(counter >> 4) & 3)
    }

    fn raise(&mut self, index: usize, at_least: u8) {
        self.counters[index] = self.period << 4 | self.read(index).max(at_least);
    }

    fn estimate(&self, hash: u64) -> u8 {
        self.indexes(hash).into_iter().fold(u8::MAX, |least, index| least.min(self.read(index)))
    }

    fn count(&mut self, hash: u64) {
        let count = Self::MAX_COUNT.min(self.estimate(hash) + 1);
        for index in self.indexes(hash) {
            self.raise(index, count);
        }
        for _ in 0..Self::COUNTERS_PER_REQUEST {
            self.raise(self.cursor, 0);
            self.cursor += 1;
        }
        if self.cursor == self.counters.len() {
            self.period = self.period.wrapping_add(1);
            self.cursor = 0;
        }
    }
}
