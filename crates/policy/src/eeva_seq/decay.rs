//! The sweep at a given half-life. Its threshold tunes itself.

use crate::{
    FrameId, Op, Policy, Pressure, Request, Settings, TableId,
    miniature::{MINIATURE_TABLES, miniature_table},
    rewards::RewardSweep,
};

/// After this many frames, a reward up to the mean is low enough.
const STRICT_SEARCH_FRAMES: usize = 64;
/// After this many frames, the lowest reward seen is taken. Valued pages can lie in long runs, as
/// after a warm restart.
const HORIZON_FRAMES: usize = 1024;
/// e^0.01 and e^-0.03, which balance when one frame in four qualifies.
const RAISE_PER_PASS: f64 = 1.010_050_167_084_168;
const LOWER_PER_VICTIM: f64 = 0.970_445_533_548_508;
/// Below this half-life, rewards tell little but age, and LRU's victims have to be looked for among
/// more frames. With e^-0.07, one in eight qualifies.
const SHORT_HALF_LIFE: f64 = 0.25;
const LOWER_PER_VICTIM_IF_SHORT: f64 = 0.932_393_819_905_948;
/// Rewards of zero always qualify, and must not drive the threshold beyond recovery.
const MIN_SHARE: f64 = 1e-9;

/// In how many turnovers of the pool rewards halve, by the kind of miss that turns it over.
#[derive(Clone, Copy)]
pub(super) struct HalfLife {
    pub(super) turnovers: f64,
    pub(super) scanned_turnovers: f64,
}

/// The factors by which each miss ages the rewards.
struct Aging {
    per_miss: f64,
    per_scan_miss: f64,
}

impl Aging {
    fn new(half_life: HalfLife, frames: usize) -> Self {
        let factor = |turnovers: f64| (turnovers * frames as f64).recip().exp2();
        Self {
            per_miss: factor(half_life.turnovers),
            per_scan_miss: factor(half_life.scanned_turnovers),
        }
    }
}

pub(super) struct DecayingSweep {
    pool: RewardSweep,
    frames: usize,
    half_life: HalfLife,
    aging: Aging,
    /// The threshold as a share of the mean reward, which a few hot pages can pull far up.
    share: f64,
}

impl DecayingSweep {
    pub(super) fn new(frames: usize, settings: &Settings, half_life: HalfLife) -> Self {
        let pool = RewardSweep::new(frames, settings);
        Self { pool, frames, half_life, aging: Aging::new(half_life, frames), share: 1.0 }
    }

    /// Takes a miniature's half-life. With a longer half-life come the miniature's table rewards, which
    /// would otherwise have to be learnt again.
    pub(super) fn follow(&mut self, miniature: &Self) {
        let is_longer = miniature.half_life.turnovers > self.half_life.turnovers;
        if is_longer && self.pool.rewards.tables() <= MINIATURE_TABLES as usize {
            self.pool
                .rewards
                .revalue_tables(|table| miniature.table_reward(miniature_table(table)));
        }
        self.half_life = miniature.half_life;
        self.aging = Aging::new(self.half_life, self.frames);
    }
}

impl Policy for DecayingSweep {
    fn admit(&mut self, frame: FrameId, request: &Request) {
        let Aging { per_miss, per_scan_miss } = self.aging;
        self.pool.age(if request.op == Op::Scan { per_scan_miss } else { per_miss });
        self.pool.admit(frame, request);
    }

    fn hit(&mut self, frame: FrameId, request: &Request) {
        self.pool.hit(frame, request);
    }

    fn prefetch(&self, frame: FrameId) {
        std::hint::black_box(self.pool.rewards.of(frame));
    }

    fn victim(
        &mut self,
        pressure: Pressure,
        evictable: &dyn Fn(FrameId) -> bool,
    ) -> Option<FrameId> {
        let mean = self.pool.mean();
        if pressure == Pressure::Urgent {
            return self.pool.take(STRICT_SEARCH_FRAMES, evictable, |reward| reward <= mean);
        }
        let is_short = self.half_life.turnovers < SHORT_HALF_LIFE;
        let lower = if is_short { LOWER_PER_VICTIM_IF_SHORT } else { LOWER_PER_VICTIM };
        let mut seen = 0;
        self.pool.take(HORIZON_FRAMES, evictable, |reward| {
            seen += 1;
            if seen > STRICT_SEARCH_FRAMES {
                return reward <= mean;
            }
            let qualifies = reward <= self.share * mean;
            let step = if qualifies { lower } else { RAISE_PER_PASS };
            self.share = (self.share * step).clamp(MIN_SHARE, 1.0);
            qualifies
        })
    }

    fn remove(&mut self, frame: FrameId) {
        self.pool.remove(frame);
    }

    fn reinstate(&mut self, frame: FrameId, request: &Request) {
        self.pool.reinstate(frame, request);
    }

    fn forget_table(&mut self, table: TableId) {
        self.pool.rewards.forget_table(table);
    }

    fn table_reward(&self, table: TableId) -> Option<f64> {
        self.pool.rewards.of_table(table)
    }

    fn value(&self, frame: FrameId) -> f64 {
        self.pool.rewards.now(frame)
    }

    fn half_life(&self) -> Option<f64> {
        Some(self.half_life.turnovers)
    }
}
