//! Driving the transactions for a time.

mod metrics;
mod tally;
mod terminals;

use std::{
    net::TcpListener,
    pin::pin,
    time::{Duration, Instant},
};

use eeva_client::Client;
use metrics::Metrics;
pub(crate) use tally::Tally;
pub use tally::{Latency, RunReport};
pub(crate) use terminals::{Terminals, Until};

use crate::{Mix, Progress, Result, error::require};

/// What to run.
#[derive(Debug)]
#[non_exhaustive]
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

impl RunSettings {
    /// A run of the base mix, without a warm-up.
    pub fn new(duration: Duration) -> Self {
        Self {
            mix: Mix::BASE,
            terminals: None,
            warm_up: Duration::ZERO,
            duration,
            seed: 1,
            metrics_listener: None,
        }
    }
}

/// Runs transactions against a loaded database, with no pause between them.
pub async fn run(
    client: &Client,
    settings: RunSettings,
    progress: Progress<'_>,
) -> Result<RunReport> {
    run_until(client, settings, progress, std::future::pending()).await
}

/// Like [`run`], but if `stop` completes first, reports the figures so far: those of the warm-up,
/// if that has not ended.
pub async fn run_until(
    client: &Client,
    settings: RunSettings,
    progress: Progress<'_>,
    stop: impl Future<Output = ()>,
) -> Result<RunReport> {
    let RunSettings { mix, terminals, warm_up, duration, seed, metrics_listener } = settings;
    require(!duration.is_zero(), "the duration must be above 0")?;
    let mut terminals = Terminals::open(client, mix, terminals, seed).await?;
    let metrics = metrics_listener.map(Metrics::serve).transpose()?;
    let (started, total) = (Instant::now(), warm_up.saturating_add(duration));
    let mut stop = pin!(stop);
    // Also returns whether it was stopped.
    let mut phase = async |length, name| {
        let (mut tally, phase_started) = (Tally::new(), Instant::now());
        let driving = terminals.drive(Until::Elapsed(length), |completed| {
            tally.add(completed);
            metrics.iter().for_each(|metrics| metrics.add(completed));
            progress(started.elapsed().div_duration_f64(total).min(1.0), name);
        });
        let (elapsed, stopped) = tokio::select! {
            elapsed = driving => (elapsed?, false),
            () = &mut stop => (phase_started.elapsed(), true),
        };
        Ok::<_, crate::Error>((tally.report(mix, terminals.len(), elapsed), stopped))
    };
    match phase(warm_up, "warming up").await? {
        (report, true) => Ok(report),
        _ => Ok(phase(duration, "measuring").await?.0),
    }
}
