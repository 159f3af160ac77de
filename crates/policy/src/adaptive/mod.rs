//! `eeva-adaptive`: evicts the page that is expected to save the fewest disk transfers per unit of time.
//!
//! Pages that were used alike share an *expert*, which learns how soon such pages come back. Time
//! is counted in requests. Each call does a bounded share of the learning.
//!
//! Evicted pages leave ghosts, so that reuse after an eviction is seen too. Memory is bounded by the
//! frames and a fixed number of experts. Nothing is stored: after a restart, warm-up begins again.

mod ages;
mod candidates;
mod evidence;
mod experts;
mod ghosts;
mod usage;
mod warm_up;

use self::{
    candidates::Candidates,
    evidence::Reuse,
    experts::Experts,
    ghosts::{GhostKey, Ghosts},
    usage::{Scales, Usage},
    warm_up::WarmUp,
};
use crate::{FrameId, Op, Policy, Pressure, Request, Settings, TableId};

/// Learning advances one step with each miss, and once in this many hits.
const HITS_PER_STEP: u64 = 64;
const FRAMES_SURVEYED_PER_STEP: usize = 4;
const GHOSTS_SURVEYED_PER_STEP: usize = 8;
/// The experts know only classes. A page's own rate of use counts this much beside their estimate.
const OWN_RATE_WEIGHT: f32 = 0.15;
const MAX_SCAN_COMPANIONS: f32 = 1000.0;

#[derive(Clone, Copy, Default)]
struct Frame {
    usage: Usage,
    ghost_key: GhostKey,
    dirty: bool,
}

pub(crate) struct Adaptive {
    settings: Settings,
    scales: Scales,
    frames: Vec<Frame>,
    ghosts: Ghosts,
    experts: Experts,
    /// Moved out during a search, which borrows the other fields.
    candidates: Candidates,
    /// The table that was scanned last, and how many of its pages were scanned in a row before the last.
    scan: (TableId, f32),
    warm_up: Option<WarmUp>,
    now: u64,
    last_step: u64,
    steps: usize,
}

impl Adaptive {
    pub(crate) fn new(frames: usize, settings: &Settings) -> Self {
        Self {
            settings: settings.clone(),
            scales: Scales::new(frames),
            frames: vec![Frame::default(); frames],
            ghosts: Ghosts::new(frames),
            experts: Experts::new(frames, (settings.write_back_cost / settings.alpha) as f32),
            candidates: Candidates::new(frames),
            scan: Default::default(),
            warm_up: Some(WarmUp::new(frames)),
            now: 0,
            last_step: 0,
            steps: 0,
        }
    }

    fn record_use(&mut self, frame: FrameId, request: &Request) {
        let reuse = self.describe_reuse(request);
        let Frame { usage, dirty, .. } = &mut self.frames[frame.index()];
        if let Some(age) = usage.age(self.now) {
            self.experts.count_reuse(usage.class(), age, reuse);
        }
        usage.record(request, self.now, &self.scales);
        self.experts.ensure_expert(usage.class());
        *dirty |= request.op == Op::Write;
    }

    fn describe_reuse(&mut self, request: &Request) -> Reuse {
        let mut companions = 0.0;
        if request.op == Op::Scan {
            if self.scan.0 == request.page.table {
                companions = MAX_SCAN_COMPANIONS.min(self.scan.1 + 1.0);
            }
            self.scan = (request.page.table, companions);
        }
        let worth = (self.settings.worth(request.op) / self.settings.alpha) as f32;
        Reuse { read_worth: (request.op != Op::Write).then_some(worth), companions }
    }

    fn page_value(&self, frame: FrameId) -> f32 {
        let Frame { usage, dirty, .. } = &self.frames[frame.index()];
        let age = usage.age(self.now).unwrap_or(0);
        let learned = self.experts.value(usage.class(), age, *dirty);
        let value = learned + OWN_RATE_WEIGHT * usage.rate(self.now, &self.scales);
        match self.warm_up {
            Some(_) => WarmUp::adjust(value, usage.uses(), age, self.now),
            None => value,
        }
    }

    /// Surveys a few pages, each standing for its share of all pages since the last step. This tells
    /// the experts of the pages that have *not* come back, without waiting for them to be forgotten.
    fn step(&mut self) {
        let elapsed = (self.now - std::mem::replace(&mut self.last_step, self.now)) as f32;
        self.steps = self.steps.wrapping_add(1);
        let mut survey = |population: usize, sample: usize, usage: &dyn Fn(usize) -> Usage| {
            let waited = elapsed * population as f32 / sample as f32;
            let first = self.steps.wrapping_mul(sample) % population;
            for usage in (first..population).chain((0..population).cycle()).take(sample).map(usage)
            {
                if let Some(age) = usage.age(self.now) {
                    self.experts.count_wait(usage.class(), age, waited);
                }
            }
        };
        survey(self.frames.len(), FRAMES_SURVEYED_PER_STEP, &|index| self.frames[index].usage);
        survey(self.ghosts.capacity(), GHOSTS_SURVEYED_PER_STEP, &|index| self.ghosts.usage(index));
        self.experts.step();
    }
}

impl Policy for Adaptive {
    fn admit(&mut self, frame: FrameId, request: &Request) {
        self.now += 1;
        self.step();
        let ghost_key = self.ghosts.key(request.page);
        let usage = self.ghosts.take(ghost_key);
        self.warm_up.take_if(|warm_up| warm_up.ends_with_miss(usage.age(self.now)));
        self.frames[frame.index()] = Frame { usage, ghost_key, dirty: false };
        self.record_use(frame, request);
        self.candidates.insert(frame);
    }

    fn hit(&mut self, frame: FrameId, request: &Request) {
        self.now += 1;
        if self.now - self.last_step >= HITS_PER_STEP {
            self.step();
        }
        self.record_use(frame, request);
    }

    fn victim(&mut self, _: Pressure, evictable: &dyn Fn(FrameId) -> bool) -> Option<FrameId> {
        let mut candidates = std::mem::take(&mut self.candidates);
        let victim = candidates.cheapest(|frame| self.page_value(frame), evictable);
        self.candidates = candidates;
        self.remove(victim?);
        victim
    }

    fn remove(&mut self, frame: FrameId) {
        if self.candidates.remove(frame) {
            let Frame { usage, ghost_key, .. } = std::mem::take(&mut self.frames[frame.index()]);
            self.ghosts.insert(ghost_key, usage, self.now);
        }
    }

    fn written_back(&mut self, frame: FrameId) {
        self.frames[frame.index()].dirty = false;
    }

    fn value(&self, frame: FrameId) -> f64 {
        self.page_value(frame).into()
    }
}
