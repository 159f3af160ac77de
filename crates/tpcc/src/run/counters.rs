//! Adds up what the terminals did.

use std::time::Duration;

use hdrhistogram::Histogram;
use serde::Serialize;

use super::terminals::{Completed, Counts};
use crate::{Mix, mix::Kind};

const LONGEST_LATENCY_MICROS: u64 = 3_600_000_000;

/// What a run did, its warm-up aside.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct RunReport {
    /// The mix that ran.
    pub mix: Mix,
    /// How many transactions were in flight.
    pub terminals: usize,
    /// How long the measurement took.
    pub seconds: f64,
    /// Completed transactions, rollbacks included.
    pub transactions: u64,
    /// Completed transactions per second.
    pub transactions_per_second: f64,
    /// New orders per minute, rollbacks included, as the specification counts them.
    pub new_orders_per_minute: f64,
    /// Orders that named an item that doesn't exist.
    pub rollbacks: u64,
    /// Commits refused because another transaction had changed a page.
    pub conflicts: u64,
    /// Attempts made again: after a conflict, or because their snapshot had expired.
    pub retries: u64,
    /// Pages that completed attempts read, and that the buffer pool held. Writes don't count.
    pub hits: u64,
    /// Pages that completed attempts read, and that the buffer pool did not hold.
    pub misses: u64,
    /// Pages that completed attempts took from the client's cache, which neither hit nor missed.
    pub cached: u64,
    /// Hits over transactions.
    pub hits_per_transaction: f64,
    /// For each type of transaction that ran.
    pub latency: Vec<Latency>,
}

/// How long one type of transaction took, its retries included.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Latency {
    /// The type's name, such as `new-order`.
    pub transaction: &'static str,
    /// How many were completed.
    pub count: u64,
    /// The median.
    pub p50_micros: u64,
    /// The 90th percentile.
    pub p90_micros: u64,
    /// The 99th percentile.
    pub p99_micros: u64,
    /// The longest.
    pub max_micros: u64,
}

pub(crate) struct Counters {
    latency_micros: [Histogram<u64>; Kind::ALL.len()],
    totals: Counts,
}

impl Counters {
    pub fn new() -> Self {
        let histogram =
            |_| Histogram::new_with_max(LONGEST_LATENCY_MICROS, 3).expect("valid bounds");
        Self { latency_micros: Kind::ALL.map(histogram), totals: Counts::default() }
    }

    pub fn add(&mut self, completed: &Completed) {
        let micros = completed.latency.as_micros() as u64;
        self.latency_micros[completed.kind as usize].saturating_record(micros);
        self.totals.rollbacks += completed.counts.rollbacks;
        self.totals.conflicts += completed.counts.conflicts;
        self.totals.retries += completed.counts.retries;
        self.totals.hits += completed.counts.hits;
        self.totals.misses += completed.counts.misses;
        self.totals.cached += completed.counts.cached;
    }

    pub fn report(&self, mix: Mix, terminals: usize, elapsed: Duration) -> RunReport {
        let Counts { rollbacks, conflicts, retries, hits, misses, cached } = self.totals;
        let transactions = self.latency_micros.iter().map(Histogram::len).sum();
        let per_second = |count: u64| count as f64 / elapsed.as_secs_f64().max(f64::EPSILON);
        let latency = Kind::ALL.iter().zip(&self.latency_micros).map(|(kind, micros)| Latency {
            transaction: kind.name(),
            count: micros.len(),
            p50_micros: micros.value_at_quantile(0.5),
            p90_micros: micros.value_at_quantile(0.9),
            p99_micros: micros.value_at_quantile(0.99),
            max_micros: micros.max(),
        });
        RunReport {
            mix,
            terminals,
            seconds: elapsed.as_secs_f64(),
            transactions,
            transactions_per_second: per_second(transactions),
            new_orders_per_minute: 60.0
                * per_second(self.latency_micros[Kind::NewOrder as usize].len()),
            rollbacks,
            conflicts,
            retries,
            hits,
            misses,
            cached,
            hits_per_transaction: hits as f64 / transactions.max(1) as f64,
            latency: latency.filter(|latency| latency.count > 0).collect(),
        }
    }
}
