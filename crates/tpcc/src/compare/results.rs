//! What a comparison found.

use std::array;

use serde::{Serialize, Serializer};

use crate::{Mix, RunReport};

/// The result of [`compare`](super::compare).
#[derive(Serialize)]
#[allow(missing_docs, reason = "the names say it")]
pub struct Comparison {
    pub warehouses: u16,
    /// How many transactions were in flight.
    pub terminals: u16,
    /// The size of the pages loaded.
    pub data_bytes: u64,
    /// The size of each server's buffer pool.
    pub pool_bytes: u64,
    /// How many times each policy ran each mix.
    pub runs: u32,
    /// By mix, then by policy.
    pub results: Vec<PolicyResult>,
}

/// One policy on one mix.
#[derive(Serialize)]
#[allow(missing_docs, reason = "the names say it")]
pub struct PolicyResult {
    pub mix: Mix,
    pub policy: String,
    #[serde(flatten)]
    pub figures: Figures<Estimate>,
    /// The change from the first policy, which itself has none. A change from 0 is absent too.
    pub gain_percent: Option<Figures<Option<Estimate>>>,
}

impl PolicyResult {
    /// The change in percent. `figure` is an index into [`FIGURES`].
    pub fn gain(&self, figure: usize) -> Option<Estimate> {
        self.gain_percent?.0[figure]
    }
}

/// What a comparison measures. The rates stand for the totals of a run of fixed length. Page writes
/// are those to the data file, and not to the WAL.
pub const FIGURES: [&str; 5] = [
    "transactions per second",
    "hits per second",
    "hits per transaction",
    "misses per transaction",
    "page writes per transaction",
];

/// One value for each of [`FIGURES`]. In JSON its key is the name with underscores.
#[derive(Clone, Copy)]
pub struct Figures<T>(pub [T; FIGURES.len()]);

impl<T: Serialize> Serialize for Figures<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(FIGURES.iter().map(|name| name.replace(' ', "_")).zip(&self.0))
    }
}

impl Figures<f64> {
    pub(super) fn of(run: &RunReport, page_writes: f64) -> Self {
        Self([
            run.transactions_per_second,
            run.transactions_per_second * run.hits_per_transaction,
            run.hits_per_transaction,
            run.counts.misses as f64 / run.transactions as f64,
            page_writes / run.transactions as f64,
        ])
    }
}

/// A figure over several runs.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[allow(missing_docs, reason = "the names say it")]
pub struct Estimate {
    pub mean: f64,
    /// The sample standard deviation, if there were at least two runs.
    pub deviation: Option<f64>,
}

impl Estimate {
    fn of(samples: impl Iterator<Item = f64> + Clone) -> Self {
        let count = samples.clone().count() as f64;
        let mean = samples.clone().sum::<f64>() / count;
        let squares: f64 = samples.map(|sample| (sample - mean).powi(2)).sum();
        Self { mean, deviation: (count > 1.0).then(|| (squares / (count - 1.0)).sqrt()) }
    }
}

/// Each of `runs` holds the figures of each of `policies`.
pub(super) fn summarise(
    mix: Mix,
    policies: &[String],
    runs: &[Vec<Figures<f64>>],
) -> Vec<PolicyResult> {
    let samples = |policy: usize, figure: usize| runs.iter().map(move |run| run[policy].0[figure]);
    let gain = |policy, figure| {
        let pairs = samples(policy, figure).zip(samples(0, figure));
        let gain = Estimate::of(pairs.map(|(ours, baseline)| 100.0 * (ours / baseline - 1.0)));
        gain.mean.is_finite().then_some(gain)
    };
    let results = policies.iter().enumerate().map(|(policy, name)| PolicyResult {
        mix,
        policy: name.clone(),
        figures: Figures(array::from_fn(|figure| Estimate::of(samples(policy, figure)))),
        gain_percent: (policy > 0).then(|| Figures(array::from_fn(|figure| gain(policy, figure)))),
    });
    results.collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_gain_is_free_of_noise_that_both_policies_share() {
        let figures = |rate| Figures([rate, 0.0, 0.0, 0.0, 0.0]);
        let run = |speed: f64| vec![figures(speed), figures(speed * 1.5)];
        let results = summarise(Mix::BASE, &["a".into(), "b".into()], &[1.0, 2.0, 3.0].map(run));
        let estimate = |mean, deviation| Estimate { mean, deviation: Some(deviation) };
        assert_eq!(results[0].figures.0[0], estimate(2.0, 1.0));
        assert!(results[0].gain_percent.is_none());
        let [transactions_per_second, .., page_writes] = results[1].gain_percent.unwrap().0;
        assert_eq!(transactions_per_second, Some(estimate(50.0, 0.0)));
        assert_eq!(page_writes, None);
    }
}
