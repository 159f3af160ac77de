//! `eeva-seq`: the paper's sweep, with rewards that decay at a rate that follows the workload.
//!
//! Each access adds to its page's reward, and each miss makes all rewards decay. A clock sweep evicts
//! the next frame whose reward is below a threshold, and looks at a bounded number of evictable frames.
//! Unless the half-life is set, a tuner runs a miniature for each candidate and follows the best.
//! Nothing is stored, so the tuner starts again after a restart.

mod decay;
mod tuner;

use self::{
    decay::{DecayingSweep, HalfLife},
    tuner::Tuner,
};
use crate::{FrameId, Policy, Pressure, Request, Settings, TableId};

/// After this many hits in a row for each frame, the tuner pauses until the next miss. No half-life
/// would do better.
const HITS_PER_FRAME_BEFORE_PAUSE: usize = 4;

pub(crate) fn build(frames: usize, settings: &Settings) -> Box<dyn Policy> {
    if let Some(turnovers) = settings.fixed_half_life() {
        let half_life = HalfLife { turnovers, scanned_turnovers: turnovers };
        return Box::new(DecayingSweep::new(frames, settings, half_life));
    }
    let tuner = Tuner::new(frames, settings);
    let sweep = DecayingSweep::new(frames, settings, tuner.half_life());
    Box::new(TunedSweep { sweep, tuner, frames, hits_before_pause: 0 })
}

struct TunedSweep {
    sweep: DecayingSweep,
    tuner: Tuner,
    frames: usize,
    hits_before_pause: usize,
}

impl TunedSweep {
    fn tune(&mut self, request: &Request) {
        if let Some(leader) = self.tuner.observe(request) {
            self.sweep.follow(leader);
        }
    }

    fn tune_on_hit(&mut self, request: &Request) {
        if self.hits_before_pause > 0 {
            self.hits_before_pause -= 1;
            self.tune(request);
        }
    }
}

impl Policy for TunedSweep {
    fn admit(&mut self, frame: FrameId, request: &Request) {
        self.hits_before_pause = HITS_PER_FRAME_BEFORE_PAUSE * self.frames;
        self.tune(request);
        self.sweep.admit(frame, request);
    }

    fn hit(&mut self, frame: FrameId, request: &Request) {
        self.tune_on_hit(request);
        self.sweep.hit(frame, request);
    }

    fn reinstate(&mut self, frame: FrameId, request: &Request) {
        self.tune_on_hit(request);
        self.sweep.reinstate(frame, request);
    }

    fn victim(
        &mut self,
        pressure: Pressure,
        evictable: &dyn Fn(FrameId) -> bool,
    ) -> Option<FrameId> {
        self.sweep.victim(pressure, evictable)
    }

    fn remove(&mut self, frame: FrameId) {
        self.sweep.remove(frame);
    }

    fn forget_table(&mut self, table: TableId) {
        self.sweep.forget_table(table);
    }

    fn table_reward(&self, table: TableId) -> Option<f64> {
        self.sweep.table_reward(table)
    }

    fn value(&self, frame: FrameId) -> f64 {
        self.sweep.value(frame)
    }

    fn half_life(&self) -> Option<f64> {
        self.sweep.half_life()
    }

    fn prefetch(&self, frame: FrameId) {
        self.sweep.prefetch(frame);
    }
}
