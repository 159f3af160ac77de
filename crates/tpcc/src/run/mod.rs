//! Drives the transactions for a time, and reports what they did.
//!
//! Terminals run transactions back to back, and retry each conflict until it commits or rolls back.
//! Any other error ends the run. Every transaction is atomic, so a run that is stopped or killed
//! leaves the database consistent.

mod counters;
mod metrics;
mod terminals;

use std::{
    net::TcpListener,
    pin::pin,
    time::{Duration, Instant},
};

pub(crate) use counters::Counters;
pub use counters::{Latency, RunReport};
use eeva_client::Client;
use metrics::Metrics;
pub(crate) use terminals::{Terminals, Until};

use crate::{Mix, Progress, Result, error::require};

/// What to run.
#[derive(Debug)]
pub struct RunSettings {
    /// How often each transaction is chosen.
    pub mix: Mix,
    /// How many transactions are in flight. By default, one for each warehouse.
    pub terminals: Option<u16>,
    /// How long to run before measuring.
    pub warm_up: Duration,
    /// How long to measure.
    pub duration: Duration,
    /// The same seed gives each terminal the same inputs.
    pub seed: u64,
    /// Serves `/metrics` for Prometheus here during the run.
    pub metrics_listener: Option<TcpListener>,
}

/// Runs transactions against a loaded database, with no pause between them. If `stop` completes
/// first, reports the figures so far: those of the warm-up, if the warm-up has not ended.
pub async fn run(
    client: &Client,
    settings: RunSettings,
    progress: Progress<'_>,
    stop: impl Future<Output = ()>,
) -> Result<RunReport> {
    let RunSettings { mix, terminals, warm_up, duration, seed, metrics_listener } = settings;
    require(!duration.is_zero(), "the duration must be above 0")?;
    let mut terminals = Terminals::open(client, mix, terminals, seed).await?;
    let metrics = metrics_listener.map(Metrics::serve).transpose()?;
    let started = Instant::now();
    let total = warm_up.saturating_add(duration);
    let mut stop = pin!(stop);
    // Returns the phase's report, and whether `stop` ended the phase.
    let mut phase = async |length, name| {
        let mut counters = Counters::new();
        let phase_started = Instant::now();
        let driving = terminals.drive(Until::Elapsed(length), |completed| {
            counters.add(completed);
            if let Some(metrics) = &metrics {
                metrics.add(completed);
            }
            progress(started.elapsed().div_duration_f64(total).min(1.0), name);
        });
        let (elapsed, stopped) = tokio::select! {
            elapsed = driving => (elapsed?, false),
            () = &mut stop => (phase_started.elapsed(), true),
        };
        Ok::<_, crate::Error>((counters.report(mix, terminals.len(), elapsed), stopped))
    };
    match phase(warm_up, "warming up").await? {
        (report, true) => Ok(report),
        _ => Ok(phase(duration, "measuring").await?.0),
    }
}
