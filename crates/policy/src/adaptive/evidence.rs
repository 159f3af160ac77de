//! The statistics: from observed reuses to hazard rates, and from those to what a page is worth.
//!
//! A *hazard* is the chance per unit of time that a page of some age is requested.

use super::ages::{BUCKETS, Curve, curve};

/// How much a bucket's neighbours count towards its hazard. For the trend, each bucket further away
/// counts this much less again.
const NEIGHBOUR_WEIGHT: f32 = 0.5;
const TREND_WEIGHT: f32 = 0.6;
/// A bucket needs this many times more evidence to depart from the trend than the trend needs to
/// depart from the prior.
const DETAIL_CAUTION: f32 = 24.0;
/// How many reuses it takes to outweigh the prior on what a read is worth, and on the share of writes.
const WORTH_PRIOR_REUSES: f32 = 64.0;
const WRITES_PRIOR_REUSES: f32 = 8.0;
/// Keeps decaying sums clear of the subnormal floats, which are slow.
const FLOOR: f32 = 1e-9;

/// A request for a page that was requested before.
#[derive(Clone, Copy)]
pub(super) struct Reuse {
    /// In units of alpha. `None` for a write.
    pub(super) read_worth: Option<f32>,
    /// How many pages the same scan has just brought back.
    pub(super) companions: f32,
}

/// What was observed of some set of pages.
#[derive(Clone)]
pub(super) struct Evidence {
    /// How many pages were reused at each age, and how many of those reuses were writes.
    reuses: Curve,
    writes: Curve,
    /// How long the pages waited at each age, in all.
    waits: Curve,
    /// Sums over the reuses.
    read_worth: f32,
    companions: f32,
}

#[derive(Clone)]
pub(super) struct Estimate {
    hazards: Curve,
    /// The share of the reuses at each age that are writes.
    write_shares: Curve,
    /// The mean over the reuses that are reads.
    pub(super) read_worth: f32,
}

impl Evidence {
    pub(super) const NONE: Self = Self {
        reuses: [0.0; BUCKETS],
        writes: [0.0; BUCKETS],
        waits: [0.0; BUCKETS],
        read_worth: 0.0,
        companions: 0.0,
    };

    pub(super) fn count_reuse(&mut self, bucket: usize, Reuse { read_worth, companions }: Reuse) {
        self.reuses[bucket] += 1.0;
        self.companions += companions;
        match read_worth {
            Some(worth) => self.read_worth += worth,
            None => self.writes[bucket] += 1.0,
        }
    }

    pub(super) fn count_wait(&mut self, bucket: usize, waited: f32) {
        self.waits[bucket] += waited;
    }

    pub(super) fn is_empty(&self) -> bool {
        self.waits.iter().chain(&self.reuses).all(|&seen| seen == 0.0)
    }

    pub(super) fn decay_and_add(&mut self, kept: f32, fresh: &Self) {
        let update = |old: f32, fresh: f32| old * kept + fresh + FLOOR;
        self.reuses = curve(|age| update(self.reuses[age], fresh.reuses[age]));
        self.writes = curve(|age| update(self.writes[age], fresh.writes[age]));
        self.waits = curve(|age| update(self.waits[age], fresh.waits[age]));
        self.read_worth = update(self.read_worth, fresh.read_worth);
        self.companions = update(self.companions, fresh.companions);
    }

    /// The share of all reuses that are writes.
    pub(super) fn write_share(&self) -> f32 {
        sum(&self.writes) / (sum(&self.reuses) + 1.0)
    }

    /// How many other pages a scan reuses with a page, on average. Together they are one observation.
    pub(super) fn companions(&self) -> f32 {
        self.companions / (sum(&self.reuses) + FLOOR)
    }

    /// Scales each prior hazard by the reuses seen over the reuses that it predicts: first over
    /// wide spans of ages, and then over narrow ones.
    pub(super) fn refine(&self, prior: &Estimate, prior_reuses: f32) -> Estimate {
        let trend = self.correct(&prior.hazards, spread, prior_reuses);
        self.estimate(self.correct(&trend, smooth, DETAIL_CAUTION * prior_reuses), prior)
    }

    /// Like `refine`, for evidence so ample that it needs no trend.
    pub(super) fn fit(&self, prior: &Estimate, prior_reuses: f32) -> Estimate {
        self.estimate(self.correct(&prior.hazards, smooth, prior_reuses), prior)
    }

    /// Like `refine`, but with one factor for all ages, which keeps the prior's shape.
    pub(super) fn rescale(&self, prior: &Estimate, prior_reuses: f32) -> Estimate {
        let pooled = |values: &Curve| [sum(values); BUCKETS];
        self.estimate(self.correct(&prior.hazards, pooled, prior_reuses), prior)
    }

    /// Adding `prior_reuses` to both sides leaves the hazards alone where the evidence is thin.
    fn correct(&self, hazards: &Curve, blur: impl Fn(&Curve) -> Curve, prior_reuses: f32) -> Curve {
        let seen = blur(&self.reuses);
        let predicted = blur(&curve(|age| self.waits[age] * hazards[age]));
        curve(|age| hazards[age] * ((seen[age] + prior_reuses) / (predicted[age] + prior_reuses)))
    }

    fn estimate(&self, hazards: Curve, prior: &Estimate) -> Estimate {
        let mean = |sum: f32, count: f32, prior: f32, weight: f32| {
            (sum + prior * weight) / (count + weight)
        };
        let write_shares = curve(|age| {
            mean(self.writes[age], self.reuses[age], prior.write_shares[age], WRITES_PRIOR_REUSES)
        });
        let reads = sum(&curve(|age| self.reuses[age] - self.writes[age]));
        let read_worth = mean(self.read_worth, reads, prior.read_worth, WORTH_PRIOR_REUSES);
        Estimate { hazards, write_shares, read_worth }
    }
}

fn sum(values: &Curve) -> f32 {
    values.iter().sum()
}

fn smooth(values: &Curve) -> Curve {
    let mut padded = [0.0; BUCKETS + 2];
    padded[1..=BUCKETS].copy_from_slice(values);
    curve(|age| values[age] + NEIGHBOUR_WEIGHT * (padded[age] + padded[age + 2]))
}

fn spread(values: &Curve) -> Curve {
    let mut spread = *values;
    let mut from_younger = 0.0;
    let mut from_older = 0.0;
    for (young, old) in (0..BUCKETS).zip((0..BUCKETS).rev()) {
        spread[young] += from_younger;
        spread[old] += from_older;
        from_younger = (from_younger + values[young]) * TREND_WEIGHT;
        from_older = (from_older + values[old]) * TREND_WEIGHT;
    }
    spread
}

/// What comes of holding a page through some adjacent buckets, per page that enters the first.
#[derive(Clone, Copy, Default)]
struct HoldingPeriod {
    savings: f32,
    time: f32,
    survivors: f32,
}

impl HoldingPeriod {
    fn new(hazard: f32, width: f32, saving: f32) -> Self {
        // 1 / (1 + x + x^2 / 2) stands in for exp(-x).
        let x = (hazard * width).min(1e6);
        let survivors = (1.0 + x + x * x / 2.0).recip();
        let time = width * (1.0 + x / 2.0) * survivors;
        Self { savings: time * hazard * saving, time, survivors }
    }

    fn then(self, next: Self) -> Self {
        Self {
            savings: self.savings + self.survivors * next.savings,
            time: self.time + self.survivors * next.time,
            survivors: self.survivors * next.survivors,
        }
    }
}

impl Estimate {
    /// An estimate for pages that are only read.
    pub(super) fn new(hazards: Curve) -> Self {
        Self { hazards, write_shares: [0.0; BUCKETS], read_worth: 1.0 }
    }

    /// Applies to `self` the factor by which `other` departs from `base`.
    pub(super) fn times_ratio(&self, other: &Self, base: &Self) -> Self {
        let hazards = curve(|age| self.hazards[age] * (other.hazards[age] / base.hazards[age]));
        Self { hazards, ..*self }
    }

    /// For the start of each bucket, the best saving per unit of time over any holding period, given
    /// what it saves to have the page when it is read, and when it is written.
    ///
    /// The best period from a bucket takes in the best periods after it for as long as they pay
    /// better, so a stack of those finds them all in one pass.
    pub(super) fn values(&self, widths: &Curve, on_read: f32, on_write: f32) -> Curve {
        let mut values = [0.0; BUCKETS];
        let mut later = [HoldingPeriod::default(); BUCKETS];
        let mut depth = 0;
        for age in (0..BUCKETS).rev() {
            let write_share = self.write_shares[age].min(1.0);
            let saving = (1.0 - write_share) * on_read + write_share * on_write;
            let mut best = HoldingPeriod::new(self.hazards[age], widths[age], saving);
            while let Some(&next) = later[..depth].last()
                && next.savings * best.time > best.savings * next.time
            {
                best = best.then(next);
                depth -= 1;
            }
            later[depth] = best;
            depth += 1;
            values[age] = best.savings / best.time;
        }
        values
    }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng, rngs::SmallRng};

    use super::*;

    #[test]
    fn values_match_a_search_of_every_holding_period() {
        let mut rng = SmallRng::seed_from_u64(1);
        let widths = curve(|age| 1.0 + age as f32);
        let hazards = curve(|_| rng.random::<f32>().powi(4) / 10.0);
        let values = Estimate::new(hazards).values(&widths, 1.0, 0.0);
        for (start, value) in values.into_iter().enumerate() {
            let mut held = HoldingPeriod { survivors: 1.0, ..HoldingPeriod::default() };
            let rates = (start..BUCKETS).map(|age| {
                held = held.then(HoldingPeriod::new(hazards[age], widths[age], 1.0));
                held.savings / held.time
            });
            assert!((value / rates.fold(0.0, f32::max) - 1.0).abs() < 1e-4, "bucket {start}");
        }
    }

    #[test]
    fn ample_evidence_overrides_the_prior_and_none_leaves_it() {
        let prior = Estimate::new([0.5; BUCKETS]);
        assert_eq!(Evidence::NONE.refine(&prior, 8.0).hazards, prior.hazards);
        let ample = Evidence {
            reuses: [1e5; BUCKETS],
            writes: [5e4; BUCKETS],
            waits: [1e7; BUCKETS],
            read_worth: 1.6e6,
            companions: 0.0,
        };
        let Estimate { hazards, write_shares, read_worth } = ample.refine(&prior, 8.0);
        assert!(hazards.iter().all(|hazard| (hazard - 0.01).abs() < 1e-5));
        assert!(write_shares.iter().all(|share| (share - 0.5).abs() < 1e-3));
        assert!((read_worth - 0.8).abs() < 1e-4);
    }
}
