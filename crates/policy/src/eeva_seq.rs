//! EEvA-Seq for a long-running server: rewards fade, and the threshold tunes itself.

use crate::{FrameId, Policy, Pressure, Request, Settings, TableId, rewards::RewardSweep};

const HORIZON_FRAMES: usize = 64;
/// e^0.01 and e^-0.03, which balance when one frame in four qualifies.
const RAISE_PER_PASS: f64 = 1.010_050_167_084_168;
const LOWER_PER_VICTIM: f64 = 0.970_445_533_548_508;
/// Rewards of zero always qualify, and must not drive the threshold beyond recovery.
const MIN_SHARE: f64 = 1e-9;

pub(crate) struct EevaSeq {
    pool: RewardSweep,
    aging_per_miss: f64,
    /// The threshold as a share of the mean reward, which a few hot pages can pull far up.
    share: f64,
}

impl EevaSeq {
    pub(crate) fn new(frames: usize, settings: &Settings) -> Self {
        let half_life_misses = settings.half_life_turnovers * frames as f64;
        let aging_per_miss = half_life_misses.recip().exp2();
        Self { pool: RewardSweep::new(frames, settings), aging_per_miss, share: 1.0 }
    }
}

impl Policy for EevaSeq {
    fn admit(&mut self, frame: FrameId, request: &Request) {
        self.pool.age(self.aging_per_miss);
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
            return self.pool.take(HORIZON_FRAMES, evictable, |reward| reward <= mean);
        }
        self.pool.take(HORIZON_FRAMES, evictable, |reward| {
            let qualifies = reward <= self.share * mean;
            let step = if qualifies { LOWER_PER_VICTIM } else { RAISE_PER_PASS };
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
}
