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
use eeva_input::parse_duration;
use metrics::Metrics;
pub use terminals::Counts;
pub(crate) use terminals::{Terminals, Until};

use crate::{Mix, Progress, Result, error::require};

/// The flags of `eeva tpcc run` that shape the load.
#[derive(clap::Args)]
pub struct RunSettings {
    /// base, read-only, write-update, or weights such as 45/43/4/4/4 or new-order=1,payment=1
    #[arg(long, default_value = "base")]
    pub mix: Mix,
    /// Transactions in flight [default: one for each warehouse]
    #[arg(long, value_name = "N")]
    pub terminals: Option<u16>,
    /// How long to measure
    #[arg(long, default_value = "60s", value_name = "TIME", value_parser = parse_duration)]
    pub duration: Duration,
    /// How long to run before measuring [default: a tenth of the duration]
    #[arg(long, alias = "warmup", value_name = "TIME", value_parser = parse_duration)]
    pub warm_up: Option<Duration>,
    /// The same seed gives each terminal the same inputs
    #[arg(long, default_value_t = 1, value_name = "N")]
    pub seed: u64,
}

/// Runs transactions against a loaded database, with no pause between them. If `stop` completes
/// first, reports the figures so far: those of the warm-up, if the warm-up has not ended.
pub async fn run(
    client: &Client,
    RunSettings { mix, terminals, duration, warm_up, seed }: RunSettings,
    metrics_listener: Option<TcpListener>,
    progress: Progress<'_>,
    stop: impl Future<Output = ()>,
) -> Result<RunReport> {
    let warm_up = warm_up.unwrap_or(duration / 10);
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
        Ok::<_, crate::Error>((counters.report(&terminals, elapsed), stopped))
    };
    match phase(warm_up, "warming up").await? {
        (report, true) => Ok(report),
        _ => Ok(phase(duration, "measuring").await?.0),
    }
}
