//! Warm-up: the start of a run, when the experts cannot yet have seen slow reuse.
//!
//! No expert can have seen a loop that is longer than the run so far, and by the time it comes round
//! it is too late to have kept its pages. So at first, small learned values are overruled by plain
//! counting, which keeps the older of two pages. Warm-up ends as soon as counting does harm.

/// A value is small if it promises fewer hits than this over a span as long as the run so far.
const SMALL_HITS: f32 = 100.0;
const HITS_PER_USE: f32 = 10.0;
/// Counting may cause this many misses per frame that LRU would have avoided, on top of a steady
/// share of all misses.
const MAX_REGRET_PER_FRAME: f32 = 0.125;
/// The limit for large pools.
const MAX_REGRET: f32 = 256.0;
const REGRET_ALLOWED_PER_MISS: f32 = 0.02;
const MAX_TURNOVERS: u64 = 64;

pub(super) struct WarmUp {
    frames: u64,
    misses: u64,
    regret: f32,
}

impl WarmUp {
    pub(super) fn new(frames: usize) -> Self {
        Self { frames: frames as u64, misses: 0, regret: 0.0 }
    }

    /// Counts a miss on a page last used `age` requests ago, and returns whether warm-up is over.
    pub(super) fn ends_with_miss(&mut self, age: Option<u64>) -> bool {
        self.misses += 1;
        self.regret = (self.regret - REGRET_ALLOWED_PER_MISS).max(0.0);
        self.regret += f32::from(age.is_some_and(|age| age < self.frames));
        self.regret > MAX_REGRET.min(MAX_REGRET_PER_FRAME * self.frames as f32)
            || self.misses > MAX_TURNOVERS * self.frames
    }

    pub(super) fn adjust(value: f32, uses: f32, age: u64, now: u64) -> f32 {
        let now = now as f32;
        value.max(SMALL_HITS / now) + HITS_PER_USE * (uses.round() + age as f32 / now) / now
    }
}
