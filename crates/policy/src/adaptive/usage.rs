//! What is remembered of one page, and the class that this puts it in.

use super::ages::rough_log2;
use crate::{Op, Request};

/// A page's first access is a *use*, and so is each later read, unless it follows the last use by
/// fewer requests than this share of the pool's frames.
const BURSTS_PER_POOL: u64 = 8;
const MIN_BURST_REQUESTS: u64 = 16;
/// The two counts of uses halve over these pauses. A *pool* is as many requests as there are frames.
const MEMORY_POOLS: f32 = 192.0;
const RECENT_MEMORY_POOLS: f32 = 6.0;
const MIN_RUN_POOLS: f32 = 16.0;
/// Finer classes would each have too little evidence.
const FREQUENCY_CLASSES_PER_OCTAVE: f32 = 1.25;
const RECENT_CLASSES_PER_OCTAVE: f32 = 1.3;

/// A page's table, the kind of its last access, and how often it is used in the long run and
/// of late, as bit fields.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Class(u16);

impl Class {
    pub(super) const COUNT: usize = 1 << u16::BITS;
    /// Zero stands for any table. Tables beyond the other 127 values share them.
    pub(super) const TABLE: u16 = 0x7f << 9;
    pub(super) const OP: u16 = 0x3 << 7;
    pub(super) const FREQUENCY: u16 = 0xf << 3;
    /// Zero until the second use.
    pub(super) const RECENT: u16 = 0x7;

    /// Sets a field, to its highest value if `value` is beyond that.
    fn with(self, field: u16, value: u16) -> Self {
        let shift = field.trailing_zeros();
        Self(self.0 & !field | value.min(field >> shift) << shift)
    }

    pub(super) fn with_op(self, op: Op) -> Self {
        self.with(Self::OP, op as u16)
    }

    /// Zeroes all other fields.
    pub(super) fn only(self, fields: u16) -> Self {
        Self(self.0 & fields)
    }

    pub(super) fn index(self) -> usize {
        self.0.into()
    }
}

/// The spans of time that follow from the pool's size.
pub(super) struct Scales {
    burst_requests: u64,
    pools_per_request: f32,
}

impl Scales {
    pub(super) fn new(frames: usize) -> Self {
        let burst_requests = (frames as u64 / BURSTS_PER_POOL).max(MIN_BURST_REQUESTS);
        Self { burst_requests, pools_per_request: (frames as f32).recip() }
    }

    fn pools(&self, requests: u64) -> f32 {
        requests as f32 * self.pools_per_request
    }
}

/// A count that decays, in 64ths.
#[derive(Clone, Copy, Default)]
struct Count(u16);

impl Count {
    const ONE: Self = Self(64);

    fn get(self) -> f32 {
        f32::from(self.0) / f32::from(Self::ONE.0)
    }

    /// Adds one, after a pause of `memories` times the pause that halves the count.
    fn and_one_after(self, memories: f32) -> Self {
        Self((f32::from(self.0) / (1.0 + memories) + f32::from(Self::ONE.0) + 0.5) as u16)
    }
}

/// The default describes a page that was never used. Packed so that a ghost takes 20 bytes.
#[derive(Clone, Copy, Default)]
#[repr(Rust, packed(2))]
pub(super) struct Usage {
    last_access: u64,
    /// The low bits of the time of the last access that counted as a use.
    last_use: u32,
    uses: Count,
    recent_uses: Count,
    class: Class,
}

impl Usage {
    /// The time since the last access, if there was one.
    pub(super) fn age(&self, now: u64) -> Option<u64> {
        (self.last_access != 0).then(|| now - self.last_access)
    }

    pub(super) fn uses(&self) -> f32 {
        self.uses.get()
    }

    /// The page's own uses per request.
    pub(super) fn rate(&self, now: u64, scales: &Scales) -> f32 {
        let remembered = scales.pools(now).min(MEMORY_POOLS);
        self.uses() * scales.pools_per_request / (remembered + scales.pools(now - self.last_access))
    }

    pub(super) fn class(&self) -> Class {
        self.class
    }

    /// `now` must be at least 1.
    pub(super) fn record(&mut self, request: &Request, now: u64, scales: &Scales) {
        if let Some(age) = self.age(now) {
            let pause = age.max((now as u32).wrapping_sub(self.last_use).into());
            if request.op != Op::Write && pause > scales.burst_requests {
                self.count_use(scales.pools(pause), scales.pools(now));
                self.last_use = now as u32;
            }
        } else {
            self.uses = Count::ONE;
            self.recent_uses = Count::ONE;
            self.last_use = now as u32;
            self.class = self.class.with(Class::TABLE, 1 + (request.page.table.0 % 127) as u16);
        }
        self.class = self.class.with_op(request.op);
        self.last_access = now;
    }

    /// Both times are in pools.
    fn count_use(&mut self, pause: f32, run: f32) {
        self.uses = self.uses.and_one_after(pause / MEMORY_POOLS);
        self.recent_uses = self.recent_uses.and_one_after(pause / RECENT_MEMORY_POOLS);
        // Early in a run all counts are low. Scaled to what they will become, a class keeps its meaning.
        let settled_uses = self.uses() * (1.0 + MEMORY_POOLS / (run + MIN_RUN_POOLS));
        let frequency = rough_log2(settled_uses) * FREQUENCY_CLASSES_PER_OCTAVE + 0.5;
        let recent = rough_log2(self.recent_uses.get()) * RECENT_CLASSES_PER_OCTAVE;
        self.class = self.class.with(Class::FREQUENCY, frequency as u16);
        self.class = self.class.with(Class::RECENT, 1 + recent as u16);
    }
}
