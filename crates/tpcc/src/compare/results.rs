//! What a comparison found.

use serde::Serialize;

use crate::{Mix, RunReport};

/// The result of [`compare`](super::compare).
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Comparison {
    /// The number of warehouses.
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
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct PolicyResult {
    /// The mix.
    pub mix: Mix,
    /// The policy's name.
    pub policy: String,
    /// What was measured.
    #[serde(flatten)]
    pub figures: Figures<Estimate>,
    /// The change from the first policy, which itself has none.
    pub gain_percent: Option<Gains>,
}

/// Changes in percent. A change is absent if the first policy's figure was 0.
pub type Gains = Figures<Option<Estimate>>;

/// One value for each thing that a comparison measures.
#[derive(Clone, Copy, Debug, Serialize)]
#[non_exhaustive]
pub struct Figures<T> {
    /// In proportion to the transactions that a run of fixed length would complete.
    pub transactions_per_second: T,
    /// In proportion to the hits that such a run would have.
    pub hits_per_second: T,
    /// Pages read that the buffer pool held.
    pub hits_per_transaction: T,
    /// Pages read that the buffer pool did not hold.
    pub misses_per_transaction: T,
    /// Pages written to the data file. The WAL doesn't count.
    pub page_writes_per_transaction: T,
}

const FIGURES: usize = 5;

impl<T> Figures<T> {
    /// Each value with its display name.
    pub fn named(self) -> Vec<(&'static str, T)> {
        vec![
            ("transactions per second", self.transactions_per_second),
            ("hits per second", self.hits_per_second),
            ("hits per transaction", self.hits_per_transaction),
            ("misses per transaction", self.misses_per_transaction),
            ("page writes per transaction", self.page_writes_per_transaction),
        ]
    }

    /// Takes an index in the order of [`Self::named`].
    fn from_fn(value: impl FnMut(usize) -> T) -> Self {
        let [transactions, hits, hits_each, misses, writes]: [T; FIGURES] =
            std::array::from_fn(value);
        Self {
            transactions_per_second: transactions,
            hits_per_second: hits,
            hits_per_transaction: hits_each,
            misses_per_transaction: misses,
            page_writes_per_transaction: writes,
        }
    }
}

impl Figures<f64> {
    pub(super) fn of(run: &RunReport, page_writes: f64) -> Self {
        Self {
            transactions_per_second: run.transactions_per_second,
            hits_per_second: run.transactions_per_second * run.hits_per_transaction,
            hits_per_transaction: run.hits_per_transaction,
            misses_per_transaction: run.misses as f64 / run.transactions as f64,
            page_writes_per_transaction: page_writes / run.transactions as f64,
        }
    }
}

/// A figure over several runs.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Estimate {
    /// The mean of the runs.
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
    let samples =
        |policy: usize, figure: usize| runs.iter().map(move |run| run[policy].named()[figure].1);
    let gain = |policy, figure| {
        let pairs = samples(policy, figure).zip(samples(0, figure));
        let gain = Estimate::of(pairs.map(|(ours, baseline)| 100.0 * (ours / baseline - 1.0)));
        gain.mean.is_finite().then_some(gain)
    };
    let results = policies.iter().enumerate().map(|(policy, name)| PolicyResult {
        mix,
        policy: name.clone(),
        figures: Figures::from_fn(|figure| Estimate::of(samples(policy, figure))),
        gain_percent: (policy > 0).then(|| Figures::from_fn(|figure| gain(policy, figure))),
    });
    results.collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_gain_is_free_of_noise_that_both_policies_share() {
        let run = |speed: f64| {
            [speed, speed * 1.5]
                .map(|rate| Figures::from_fn(|at| if at == 0 { rate } else { 0.0 }))
                .to_vec()
        };
        let results = summarise(Mix::BASE, &["a".into(), "b".into()], &[1.0, 2.0, 3.0].map(run));
        let estimate = |mean, deviation| Estimate { mean, deviation: Some(deviation) };
        assert_eq!(results[0].figures.transactions_per_second, estimate(2.0, 1.0));
        assert!(results[0].gain_percent.is_none());
        let gains = results[1].gain_percent.unwrap();
        assert_eq!(gains.transactions_per_second, Some(estimate(50.0, 0.0)));
        assert_eq!(gains.page_writes_per_transaction, None);
    }
}
