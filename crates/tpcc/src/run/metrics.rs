//! A run's figures for Prometheus. They include the warm-up.

use axum::{Router, http::header::CONTENT_TYPE, routing::get};
use prometheus::{
    HistogramOpts, HistogramVec, IntCounterVec, Opts, Registry, TEXT_FORMAT, TextEncoder,
    exponential_buckets,
};
use tokio::{net::TcpListener, task::JoinSet};

use super::terminals::{Completed, Counts};
use crate::{Error, Result};

const LABELS: [&str; 1] = ["type"];

/// Each counter's name, its help, and what a transaction adds to it.
const COUNTERS: [(&str, &str, Increment); 6] = [
    ("transactions_total", "Completed transactions, rollbacks included", |_| 1),
    ("rollbacks_total", "Orders rolled back for an unknown item", |counts| counts.rollbacks),
    ("conflicts_total", "Commits refused because a page had changed", |counts| counts.conflicts),
    ("retries_total", "Attempts made again", |counts| counts.retries),
    ("page_hits_total", "Pages read that the buffer pool held", |counts| counts.hits),
    ("page_misses_total", "Pages read that the buffer pool did not hold", |counts| counts.misses),
];

type Increment = fn(&Counts) -> u64;

pub(super) struct Metrics {
    counters: Vec<(IntCounterVec, Increment)>,
    latency: HistogramVec,
    /// Stops serving when dropped.
    _server: JoinSet<std::io::Result<()>>,
}

impl Metrics {
    pub fn serve(listener: std::net::TcpListener) -> Result<Self> {
        let listener =
            listener.set_nonblocking(true).and_then(|()| TcpListener::from_std(listener));
        let listener = listener.map_err(Error::local("serve metrics"))?;
        let (mut metrics, registry) =
            Self::register().expect("the names and buckets are constants");
        let page = async move || {
            let text = TextEncoder::new().encode_to_string(&registry.gather());
            text.map(|text| ([(CONTENT_TYPE, TEXT_FORMAT)], text))
                .map_err(|error| error.to_string())
        };
        let router = Router::new().route("/metrics", get(page));
        metrics._server.spawn(axum::serve(listener, router).into_future());
        Ok(metrics)
    }

    fn register() -> prometheus::Result<(Self, Registry)> {
        let registry = Registry::new_custom(Some("eeva_tpcc".into()), None)?;
        let mut counters = Vec::new();
        for (name, help, increment) in COUNTERS {
            let counter = IntCounterVec::new(Opts::new(name, help), &LABELS)?;
            registry.register(Box::new(counter.clone()))?;
            counters.push((counter, increment));
        }
        let help = "Time to complete a transaction, retries included";
        let options = HistogramOpts::new("transaction_duration_seconds", help);
        let latency =
            HistogramVec::new(options.buckets(exponential_buckets(1e-4, 2.0, 16)?), &LABELS)?;
        registry.register(Box::new(latency.clone()))?;
        Ok((Self { counters, latency, _server: JoinSet::new() }, registry))
    }

    pub fn add(&self, completed: &Completed) {
        let labels = [completed.kind.name()];
        self.latency.with_label_values(&labels).observe(completed.latency.as_secs_f64());
        for (counter, increment) in &self.counters {
            counter.with_label_values(&labels).inc_by(increment(&completed.counts));
        }
    }
}
