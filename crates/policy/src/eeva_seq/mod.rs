//! `eeva-seq`: the paper's sweep, with rewards that decay at a rate that follows the workload.
//!
//! Each access adds to its page's reward, and each miss makes all rewards decay. A clock sweep evicts
//! the next frame whose reward is below a threshold, and looks at a bounded number of evictable frames.
//! Unless the half-life is set, a tuner runs a miniature for each candidate and follows the best.
//! Nothing is stored, so the tuner starts again after a restart.

mod tuner;

use self::tuner::{HalfLife, Tuner};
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
/// After this many hits in a row for each frame, the tuner pauses until the next miss. No half-life
/// would do better.
const HITS_PER_FRAME_BEFORE_PAUSE: usize = 4;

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

pub(crate) struct EevaSeq {
    pool: RewardSweep,
    frames: usize,
    half_life: HalfLife,
    aging: Aging,
    /// The threshold as a share of the mean reward, which a few hot pages can pull far up.
    share: f64,
    /// `None` if the half-life is fixed, as it is in the tuner's own miniatures.
    tuner: Option<Tuner<Self>>,
    hits_before_pause: usize,
}

impl EevaSeq {
    pub(crate) fn new(frames: usize, settings: &Settings) -> Self {
        let fixed = |frames, half_life| Self {
            pool: RewardSweep::new(frames, settings),
            frames,
            half_life,
            aging: Aging::new(half_life, frames),
            share: 1.0,
            tuner: None,
            hits_before_pause: 0,
        };
        if let Some(turnovers) = settings.fixed_half_life() {
            return fixed(frames, HalfLife { turnovers, scanned_turnovers: turnovers });
        }
        let tuner = Tuner::new(frames, fixed);
        let first = fixed(frames, tuner.half_life());
        Self { tuner: Some(tuner), ..first }
    }

    /// Shows the tuner an access, and takes the half-life of any new leader. With a longer half-life
    /// come the leader's table rewards, which would otherwise have to be learnt again.
    fn tune(&mut self, request: &Request) {
        let Some(tuner) = &mut self.tuner else { return };
        let Some(leader) = tuner.observe(request) else { return };
        let rewards = &mut self.pool.rewards;
        let is_longer = leader.half_life.turnovers > self.half_life.turnovers;
        if is_longer && rewards.tables() <= MINIATURE_TABLES as usize {
            rewards.revalue_tables(|table| leader.table_reward(miniature_table(table)));
        }
        self.half_life = leader.half_life;
        self.aging = Aging::new(self.half_life, self.frames);
    }

    fn tune_on_hit(&mut self, request: &Request) {
        if self.hits_before_pause > 0 {
            self.hits_before_pause -= 1;
            self.tune(request);
        }
    }
}

impl Policy for EevaSeq {
    fn admit(&mut self, frame: FrameId, request: &Request) {
        if self.tuner.is_some() {
            self.hits_before_pause = HITS_PER_FRAME_BEFORE_PAUSE * self.frames;
            self.tune(request);
        }
        let Aging { per_miss, per_scan_miss } = self.aging;
        self.pool.age(if request.op == Op::Scan { per_scan_miss } else { per_miss });
        self.pool.admit(frame, request);
    }

    fn hit(&mut self, frame: FrameId, request: &Request) {
        self.tune_on_hit(request);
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
        self.tune_on_hit(request);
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
