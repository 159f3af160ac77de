//! A run's figures for Prometheus. They include the warm-up.

use axum::{Router, http::header::CONTENT_TYPE, routing::get};
use prometheus::{
    HistogramOpts, HistogramVec, IntCounterVec as Counters, Opts, Registry, TEXT_FORMAT,
    TextEncoder, exponential_buckets,
};
use tokio::{net::TcpListener, task::JoinSet};

use super::terminals::Completed;
use crate::{Error, Result};

const LABELS: [&str; 1] = ["type"];

pub(super) struct Metrics {
    transactions: Counters,
    rollbacks: Counters,
    conflicts: Counters,
    retries: Counters,
    hits: Counters,
    misses: Counters,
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
        let counters = |name, help| {
            let counters = Counters::new(Opts::new(name, help), &LABELS)?;
            registry.register(Box::new(counters.clone())).map(|()| counters)
        };
        let help = "Time to complete a transaction, retries included";
        let latency = HistogramOpts::new("transaction_duration_seconds", help)
            .buckets(exponential_buckets(1e-4, 2.0, 16)?);
        let metrics = Self {
            transactions: counters(
                "transactions_total",
                "Completed transactions, rollbacks included",
            )?,
            rollbacks: counters("rollbacks_total", "Orders rolled back for an unknown item")?,
            conflicts: counters("conflicts_total", "Commits refused because a page had changed")?,
            retries: counters("retries_total", "Attempts made again")?,
            hits: counters("page_hits_total", "Pages read that the buffer pool held")?,
            misses: counters("page_misses_total", "Pages read that the buffer pool did not hold")?,
            latency: HistogramVec::new(latency, &LABELS)?,
            _server: JoinSet::new(),
        };
        registry.register(Box::new(metrics.latency.clone()))?;
        Ok((metrics, registry))
    }

    pub fn add(&self, completed: &Completed) {
        let labels = [completed.kind.name()];
        self.latency.with_label_values(&labels).observe(completed.latency.as_secs_f64());
        for (counters, count) in [
            (&self.transactions, 1),
            (&self.rollbacks, completed.counts.rollbacks),
            (&self.conflicts, completed.counts.conflicts),
            (&self.retries, completed.counts.retries),
            (&self.hits, completed.counts.hits),
            (&self.misses, completed.counts.misses),
        ] {
            counters.with_label_values(&labels).inc_by(count);
        }
    }
}
