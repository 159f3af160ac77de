//! Predicts a workload's miss ratio with another pool size or another policy.
//!
//! One miniature for each policy and size replays a sample of the pages. Recent accesses weigh most,
//! and nothing is predicted until there is enough traffic and the miniatures have nearly stopped
//! filling. The forecast changes nothing in the pool. It is not stored, and starts again after a restart.

mod advice;

use crate::{
    Op, Policy, PolicyKind, Request, Settings,
    miniature::{Miniature, Sample},
};

/// Multiples of the pool's size.
const SCALES: [f64; 5] = [0.25, 0.5, 1.0, 2.0, 4.0];
/// Simulated beside the running policy.
const POLICIES: [&str; 5] = ["eeva-seq", "eeva-adaptive", "s3-fifo", "lru", "opengauss"];
/// The size of the miniatures that stand for the pool's present size.
const MINIATURE_FRAMES: usize = 512;

/// These two count accesses to the sample. For a large pool, they are 16 and 256 for each frame.
const MIN_ACCESSES: f64 = 8192.0;
const MAX_HALF_LIFE_ACCESSES: f64 = 131_072.0;
/// Below the maximum, the half-life is this fraction of the run, so that the start soon stops counting.
const HALF_LIVES_PER_RUN: f64 = 6.0;
/// A miniature that is still filling misses where a pool that has run for long would not. No more
/// than this much of any miss ratio may come from that.
const MAX_FILLING_RATIO: f64 = 0.02;

/// What one policy would do with a pool of one size.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Prediction {
    /// The policy's name.
    pub policy: &'static str,
    /// The size, as a multiple of the present one.
    pub scale: f64,
    /// The size in frames.
    pub frames: u64,
    /// The share of gets, scanned pages and writes whose page would not be in the pool.
    pub miss_ratio: f64,
    /// Read misses and write-backs of evicted pages, per access.
    pub io_ratio: f64,
    /// Whether this is the running policy at the present size.
    pub is_current: bool,
    /// Whether the [advice](Forecast::advice) is to change to this.
    pub is_advised: bool,
}

/// What a [`Forecaster`] knows so far.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Forecast {
    /// By policy, the running one first, and then by size. Empty until there has been enough traffic.
    pub predictions: Vec<Prediction>,
    /// The accesses so far, sampled or not.
    pub accesses: u64,
    /// The fewest accesses from which anything is predicted.
    pub accesses_needed: u64,
}

/// Decaying counts.
#[derive(Clone, Copy, Default)]
struct Counts {
    misses: f64,
    filling_misses: f64,
    transfers: f64,
}

struct Candidate {
    policy: PolicyKind,
    scale: f64,
    miniature: Miniature<dyn Policy>,
    counts: Counts,
}

/// Runs the main policies in miniature, at a quarter to four times a pool's size.
///
/// Its memory does not grow with the pool, the tables or the traffic.
///
/// ```
/// use eeva_policy::*;
///
/// // A loop over 3,000 pages, which LRU can serve only with a pool that holds them all.
/// let mut forecaster = Forecaster::new("lru".parse()?, 2000, &Settings::default());
/// let page = |number| PageId { table: TableId(1), number: PageNo(number) };
/// let sampled = (0..3000).map(page).filter(|&page| Forecaster::sample_for(2000).contains(page));
/// let pass: Vec<_> = sampled.map(|page| Request::new(page, Op::Get, 3000)).collect();
/// for _ in 0..30 {
///     forecaster.observe(&pass, 3000);
/// }
/// let predictions = forecaster.forecast().predictions;
/// assert!(predictions[2].miss_ratio > 0.99 && predictions[3].miss_ratio < 0.01);
/// # Ok::<(), UnknownPolicy>(())
/// ```
pub struct Forecaster {
    running: PolicyKind,
    pool_frames: usize,
    sample: Sample,
    candidates: Vec<Candidate>,
    accesses: u64,
    /// The sample's fair share of the accesses, decayed as the counts are. Its real share is skewed by
    /// which of the few hottest pages it has, and those hardly ever miss.
    fair_accesses: f64,
}

impl Forecaster {
    /// For a pool of `frames` frames that evicts with `running`.
    pub fn new(running: PolicyKind, frames: usize, settings: &Settings) -> Self {
        let pool_frames = frames.max(1);
        let sample = Self::sample_for(pool_frames);
        let is_other = |kind: &PolicyKind| *kind != running;
        let others = POLICIES.iter().filter_map(|name| name.parse().ok()).filter(is_other);
        let mut candidates = Vec::new();
        for policy in [running].into_iter().chain(others) {
            for scale in SCALES {
                let frames =
                    ((pool_frames as f64 * sample.share() * scale).round() as usize).max(1);
                let miniature = Miniature::new(policy.build(frames, settings), frames);
                candidates.push(Candidate { policy, scale, miniature, counts: Counts::default() });
            }
        }
        Self { running, pool_frames, sample, candidates, accesses: 0, fair_accesses: 0.0 }
    }

    /// The pages whose accesses a forecaster must be given, for a pool of `frames` frames.
    pub fn sample_for(frames: usize) -> Sample {
        Sample::new((MINIATURE_FRAMES as f64 / frames as f64).min(1.0), Sample::FORECAST_STEP)
    }

    /// Takes the next `accesses` accesses, of which `sampled` are those in the [sample](Self::sample_for).
    /// Their `table_pages` are of whole tables. A few hundred at a time are best.
    pub fn observe(&mut self, sampled: &[Request], accesses: u64) {
        self.accesses += accesses;
        let fair_accesses = accesses as f64 * self.sample.share();
        let run = self.accesses as f64 * self.sample.share();
        let half_life = (run / HALF_LIVES_PER_RUN).clamp(1.0, MAX_HALF_LIFE_ACCESSES);
        let kept = (-fair_accesses / half_life).exp2();
        self.fair_accesses = self.fair_accesses * kept + fair_accesses;

        let requests: Vec<_> = sampled.iter().map(|request| self.sample.shrink(request)).collect();
        for Candidate { miniature, counts, .. } in &mut self.candidates {
            counts.misses *= kept;
            counts.filling_misses *= kept;
            counts.transfers *= kept;
            for request in &requests {
                let outcome = miniature.access(request);
                let has_read = outcome.missed && request.op != Op::Write;
                counts.misses += f64::from(outcome.missed);
                counts.filling_misses += f64::from(outcome.was_filling);
                counts.transfers += f64::from(has_read) + f64::from(outcome.wrote_back);
            }
        }
    }

    /// The current predictions, in which recent accesses weigh most.
    pub fn forecast(&self) -> Forecast {
        let accesses_needed = (MIN_ACCESSES / self.sample.share()) as u64;
        let is_settled = |candidate: &Candidate| {
            candidate.counts.filling_misses <= MAX_FILLING_RATIO * self.fair_accesses
        };
        let mut predictions = Vec::new();
        if self.accesses >= accesses_needed && self.candidates.iter().all(is_settled) {
            predictions.extend(self.candidates.iter().map(|candidate| self.predict(candidate)));
            advice::mark(&mut predictions);
        }
        Forecast { predictions, accesses: self.accesses, accesses_needed }
    }

    fn predict(&self, &Candidate { policy, scale, counts, .. }: &Candidate) -> Prediction {
        Prediction {
            policy: policy.name(),
            scale,
            frames: ((self.pool_frames as f64 * scale) as u64).max(1),
            miss_ratio: (counts.misses / self.fair_accesses).min(1.0),
            io_ratio: counts.transfers / self.fair_accesses,
            is_current: policy == self.running && scale == 1.0,
            is_advised: false,
        }
    }
}
