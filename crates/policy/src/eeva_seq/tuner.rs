//! Chooses the half-life by comparing miniatures, one for each candidate.

use crate::{
    Op, Policy, Request,
    miniature::{Miniature, Sample},
};

/// In how many turnovers of the pool rewards halve, by the kind of miss that turns it over.
#[derive(Clone, Copy)]
pub(super) struct HalfLife {
    pub(super) turnovers: f64,
    pub(super) scanned_turnovers: f64,
}

/// From nearly LRU to nearly plain counting. In all but the first, scans age the rewards slowly, so
/// that a scan can't flush the pool before any miniature has seen the harm.
const HALF_LIVES: [HalfLife; CANDIDATES] = [
    HalfLife { turnovers: 1.0 / 32.0, scanned_turnovers: 1.0 / 32.0 },
    HalfLife { turnovers: 0.125, scanned_turnovers: 32.0 },
    HalfLife { turnovers: 0.5, scanned_turnovers: 32.0 },
    HalfLife { turnovers: 2.0, scanned_turnovers: 32.0 },
    HalfLife { turnovers: 8.0, scanned_turnovers: 32.0 },
    HalfLife { turnovers: 32.0, scanned_turnovers: 32.0 },
];
const CANDIDATES: usize = 6;
/// A short half-life is never far behind LRU, so it is the safe choice at the start.
const FIRST_CHOICE: usize = 1;

/// A miniature has this share of the frames, within these bounds.
const FRAMES_PER_MINIATURE_FRAME: usize = 16;
const MIN_MINIATURE_FRAMES: usize = 256;
const MAX_MINIATURE_FRAMES: usize = 512;

const ROUNDS_PER_TURNOVER: usize = 8;
/// The weight of a round halves over this many later rounds.
const MEMORY_ROUNDS: f64 = 256.0;
/// The lead that it takes to change the half-life, in standard deviations. A shorter half-life
/// needs more, because it wipes out rewards that take long to earn again.
const LEAD_TO_LENGTHEN: f64 = 0.5;
const LEAD_TO_SHORTEN: f64 = 2.0;
/// Divided by the turnovers seen, and added to both leads. A long half-life shows its harm only late.
const EARLY_LEAD: f64 = 4.0;
/// When the pages in use change, old rewards keep the new ones out, and waiting for proof is costly.
/// So while a shorter half-life saves half of each round's misses, scans aside, it needs no lead. It
/// is expected to save this many times as much again.
const EXPECTED_PER_SAVED: f64 = 4.0;

/// What each miniature has missed in one round.
#[derive(Default)]
struct Round {
    misses: [usize; CANDIDATES],
    unscanned_misses: [usize; CANDIDATES],
}

pub(super) struct Tuner<P> {
    sample: Sample,
    miniatures: [Miniature<P>; CANDIDATES],
    chosen: usize,
    /// A round ends when the chosen miniature has missed this often.
    round_length: usize,
    round: Round,
    /// Each miniature's misses, as a decaying sum over the rounds.
    misses: [f64; CANDIDATES],
    /// The variance of the difference between each two of `misses`, taken from whole rounds, since
    /// the misses of a scan come together.
    variances: [[f64; CANDIDATES]; CANDIDATES],
    /// The misses that each miniature has saved in its current streak of rounds that saved at least half.
    saved_in_a_row: [usize; CANDIDATES],
}

impl<P: Policy> Tuner<P> {
    /// `build` makes a miniature's policy for a number of frames.
    pub(super) fn new(pool_frames: usize, build: impl Fn(usize, HalfLife) -> P) -> Self {
        let pool_frames = pool_frames.max(1);
        let frames = (pool_frames / FRAMES_PER_MINIATURE_FRAME)
            .clamp(MIN_MINIATURE_FRAMES, MAX_MINIATURE_FRAMES)
            .min(pool_frames);
        let miniature = |half_life| Miniature::new(Box::new(build(frames, half_life)), frames);
        Self {
            sample: Sample::new(frames as f64 / pool_frames as f64, Sample::TUNING_STEP),
            miniatures: HALF_LIVES.map(miniature),
            chosen: FIRST_CHOICE,
            round_length: frames.div_ceil(ROUNDS_PER_TURNOVER),
            round: Round::default(),
            misses: Default::default(),
            variances: Default::default(),
            saved_in_a_row: Default::default(),
        }
    }

    pub(super) fn half_life(&self) -> HalfLife {
        HALF_LIVES[self.chosen]
    }

    /// Returns the miniature to follow from now on, if this access has changed the leader.
    pub(super) fn observe(&mut self, request: &Request) -> Option<&P> {
        if !self.sample.contains(request.page) {
            return None;
        }
        let request = self.sample.shrink(request);
        for (candidate, miniature) in self.miniatures.iter_mut().enumerate() {
            if miniature.access(&request).missed {
                self.round.misses[candidate] += 1;
                self.round.unscanned_misses[candidate] += usize::from(request.op != Op::Scan);
            }
        }
        if self.round.misses[self.chosen] < self.round_length {
            return None;
        }
        self.score_round();
        let leader = self.leader();
        let has_changed = std::mem::replace(&mut self.chosen, leader) != leader;
        has_changed.then(|| self.miniatures[leader].policy())
    }

    fn score_round(&mut self) {
        let Round { misses, unscanned_misses } = std::mem::take(&mut self.round);
        for (in_a_row, own) in self.saved_in_a_row.iter_mut().zip(unscanned_misses) {
            let saved = unscanned_misses[self.chosen].saturating_sub(own);
            *in_a_row = if 2 * saved >= self.round_length { *in_a_row + saved } else { 0 };
        }
        let round = misses.map(|misses| misses as f64);
        let kept = (-MEMORY_ROUNDS.recip()).exp2();
        for (candidate, own) in round.into_iter().enumerate() {
            self.misses[candidate] = self.misses[candidate] * kept + own;
            for (variance, other) in self.variances[candidate].iter_mut().zip(round) {
                *variance = *variance * kept * kept + (own - other).powi(2);
            }
        }
    }

    /// The candidate that is furthest ahead of the chosen one, beyond what chance explains.
    fn leader(&self) -> usize {
        let mut leader = self.chosen;
        let mut fewest = self.misses[self.chosen];
        for candidate in 0..CANDIDATES {
            let misses = self.misses[candidate] + self.required_lead(candidate);
            if misses < fewest {
                leader = candidate;
                fewest = misses;
            }
        }
        leader
    }

    /// By how many misses a candidate has to be ahead of the chosen one.
    fn required_lead(&self, candidate: usize) -> f64 {
        let is_shorter = candidate < self.chosen;
        if is_shorter && self.saved_in_a_row[candidate] > 0 {
            return -EXPECTED_PER_SAVED * self.saved_in_a_row[candidate] as f64;
        }
        let turnovers = self.misses[self.chosen] / (self.round_length * ROUNDS_PER_TURNOVER) as f64;
        let lead = if is_shorter { LEAD_TO_SHORTEN } else { LEAD_TO_LENGTHEN };
        (lead + EARLY_LEAD / turnovers) * self.variances[candidate][self.chosen].sqrt()
    }
}
