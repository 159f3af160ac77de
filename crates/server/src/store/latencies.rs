//! Latency histograms, which outlive any one store.

use prometheus::{Histogram, HistogramOpts, exponential_buckets};

pub(crate) struct Latencies {
    pub(crate) read: Histogram,
    pub(crate) commit: Histogram,
    pub(crate) log_sync: Histogram,
    pub(crate) checkpoint: Histogram,
}

impl Latencies {
    pub(crate) fn new() -> Self {
        let histogram = |name, help, lowest_seconds| {
            let buckets = exponential_buckets(lowest_seconds, 2.0, 20);
            let options = buckets.map(|buckets| HistogramOpts::new(name, help).buckets(buckets));
            options.and_then(Histogram::with_opts).expect("the names and buckets are constants")
        };
        Self {
            read: histogram("eeva_read_duration_seconds", "Time to serve a read.", 2e-6),
            commit: histogram(
                "eeva_commit_duration_seconds",
                "Time to serve a commit that came in one message.",
                16e-6,
            ),
            log_sync: histogram(
                "eeva_log_sync_duration_seconds",
                "Time to write and sync one batch of the log.",
                16e-6,
            ),
            checkpoint: histogram(
                "eeva_checkpoint_duration_seconds",
                "Time to make a checkpoint.",
                250e-6,
            ),
        }
    }
}
