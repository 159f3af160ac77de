//! Adds up what the terminals did.

use std::time::Duration;

use hdrhistogram::Histogram;
use serde::Serialize;

use super::terminals::{Completed, Counts, Terminals};
use crate::{Mix, mix::Kind};

const LONGEST_LATENCY_MICROS: u64 = 3_600_000_000;

/// What a run did, its warm-up aside.
#[derive(Serialize)]
#[allow(missing_docs, reason = "the names say it")]
pub struct RunReport {
    pub mix: Mix,
    /// How many transactions were in flight.
    pub terminals: usize,
    pub seconds: f64,
    /// Completed transactions, rollbacks included.
    pub transactions: u64,
    pub transactions_per_second: f64,
    /// New orders per minute, rollbacks included, as the specification counts them.
    pub new_orders_per_minute: f64,
    #[serde(flatten)]
    pub counts: Counts,
    pub hits_per_transaction: f64,
    /// For each type of transaction that ran.
    pub latency: Vec<Latency>,
}

/// How long one type of transaction took, its retries included.
#[derive(Serialize)]
#[allow(missing_docs, reason = "the names say it")]
pub struct Latency {
    /// The type's name, such as `new-order`.
    pub transaction: &'static str,
    pub count: u64,
    pub p50_micros: u64,
    pub p90_micros: u64,
    pub p99_micros: u64,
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

    pub fn report(&self, terminals: &Terminals, elapsed: Duration) -> RunReport {
        let new_orders = self.latency_micros[Kind::NewOrder as usize].len();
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
            mix: terminals.mix,
            terminals: terminals.len(),
            seconds: elapsed.as_secs_f64(),
            transactions,
            transactions_per_second: per_second(transactions),
            new_orders_per_minute: 60.0 * per_second(new_orders),
            counts: self.totals,
            hits_per_transaction: self.totals.hits as f64 / transactions.max(1) as f64,
            latency: latency.filter(|latency| latency.count > 0).collect(),
        }
    }
}
