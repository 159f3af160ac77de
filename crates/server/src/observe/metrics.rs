//! The Prometheus metrics.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use eeva_engine::{
    Health, Observer, Occupancy, Op, PageId, PartitionStats, Prediction, Stats, Store, Table,
    TableOccupancy,
};
use eeva_remote::{Remote, Traffic};
use prometheus::{CounterVec, GaugeVec, Opts, Registry, TextEncoder};

use super::trace::Recorder;
use crate::{
    net::{Listener, Router},
    store::{Latencies, Service},
};

/// Only this many tables get series of their own: the tables with the most resident pages.
const MAX_TABLE_SERIES: usize = 64;

/// Receives the engine's events, for the histograms and the trace.
pub(crate) struct EngineObserver {
    pub(crate) latencies: Arc<Latencies>,
    pub(crate) recorder: Option<Arc<Recorder>>,
}

impl Observer for EngineObserver {
    fn page_accessed(&self, op: Op, page: PageId) {
        if let Some(recorder) = &self.recorder {
            recorder.record(op, page);
        }
    }

    fn log_synced(&self, took: Duration) {
        self.latencies.log_sync.observe(took.as_secs_f64());
    }

    fn checkpointed(&self, took: Duration) {
        self.latencies.checkpoint.observe(took.as_secs_f64());
    }
}

pub(crate) struct Metrics {
    pub(crate) listener: Arc<Listener>,
    pub(crate) observer: Arc<EngineObserver>,
}

type Result<T = ()> = prometheus::Result<T>;

/// The engine keeps its own counters, so each scrape copies them into a new registry.
struct Scrape(Registry);

impl Scrape {
    /// A name that ends in `_total` is a counter, and any other a gauge.
    fn labelled<const N: usize>(
        &self,
        name: &str,
        help: &str,
        labels: [&str; N],
        series: impl IntoIterator<Item = ([String; N], f64)>,
    ) -> Result {
        let options = Opts::new(format!("eeva_{name}"), help);
        if name.ends_with("_total") {
            let counters = CounterVec::new(options, &labels)?;
            for (values, count) in series {
                counters.with_label_values(&values).inc_by(count);
            }
            self.0.register(Box::new(counters))
        } else {
            let gauges = GaugeVec::new(options, &labels)?;
            for (values, level) in series {
                gauges.with_label_values(&values).set(level);
            }
            self.0.register(Box::new(gauges))
        }
    }

    fn plain(&self, figures: &[(&str, &str, u64)]) -> Result {
        for &(name, help, value) in figures {
            self.labelled(name, help, [], [([], value as f64)])?;
        }
        Ok(())
    }

    fn by_partition(&self, name: &str, help: &str, values: impl Iterator<Item = u64>) -> Result {
        let series = values.enumerate().map(|(index, value)| ([index.to_string()], value as f64));
        self.labelled(name, help, ["partition"], series)
    }
}

impl Metrics {
    /// Blocks, since the census visits every frame of the pool.
    pub(crate) fn render(&self, names_tables: bool) -> Result<String> {
        let service = self.listener.service.borrow().clone();
        let store = &service.store;
        let scrape = Scrape(Registry::new());
        let stats = store.stats();
        let occupancy = store.occupancy();
        let Latencies { read, commit, log_sync, checkpoint } = &*self.observer.latencies;
        for histogram in [read, commit, log_sync, checkpoint] {
            scrape.0.register(Box::new(histogram.clone()))?;
        }
        self.server(&scrape, store)?;
        if names_tables {
            tables(&scrape, store, &occupancy)?;
        }
        engine(&scrape, &stats)?;
        remote(&scrape, &service, &stats)?;
        role(&scrape, &service)?;
        pool(&scrape, &stats, &occupancy)?;
        forecast(&scrape, store)?;
        TextEncoder::new().encode_to_string(&scrape.0.gather())
    }

    #[rustfmt::skip]
    fn server(&self, scrape: &Scrape, store: &Store) -> Result {
        let info = [env!("CARGO_PKG_VERSION"), store.options().policy.name(), store.io_backend()];
        scrape.labelled("build_info", "What is running.", ["version", "policy", "io"], [(info.map(String::from), 1.0)])?;
        let Listener { connections, budget, router: Router { authenticator, .. }, .. } = &*self.listener;
        let dropped = self.observer.recorder.as_ref().map_or(0, |recorder| recorder.dropped.load(Relaxed));
        scrape.plain(&[
            ("page_size_bytes", "The size of a page.", store.page_size() as u64),
            ("disk_full", "1 while writes are refused for lack of space.", (store.health() == Health::DiskFull).into()),
            ("connections", "Open gRPC connections.", connections.len() as u64),
            ("message_memory_bytes", "Memory held by requests and replies.", budget.used() as u64),
            ("stalled_connections_total", "Connections closed for holding memory while it was short.", budget.closed_for_stalling.load(Relaxed)),
            ("reloads_total", "Times that the tokens or the certificates were read again.", authenticator.reloads.load(Relaxed)),
            ("reload_failed", "1 while a token or TLS file can't be used, so that its old contents are.", authenticator.is_stale.load(Relaxed).into()),
            ("trace_dropped_total", "Accesses left out of the recorded trace.", dropped),
        ])
    }
}

#[rustfmt::skip]
fn remote(scrape: &Scrape, service: &Service, stats: &Stats) -> Result {
    let (Some(remote), Some(cache)) = (service.remote.as_ref().map(Remote::stats), stats.cache) else { return Ok(()) };
    let by_kind = |figure: fn(&Traffic) -> u64| remote.traffic.iter().map(move |(kind, traffic)| ([kind.name().into()], figure(traffic) as f64));
    scrape.labelled("remote_requests_total", "Requests to the remote, repeats included.", ["kind"], by_kind(|traffic| traffic.requests))?;
    scrape.labelled("remote_failed_requests_total", "Requests to the remote that failed.", ["kind"], by_kind(|traffic| traffic.failures))?;
    scrape.labelled("remote_bytes_total", "What requests to the remote carried.", ["kind"], by_kind(|traffic| traffic.bytes))?;
    scrape.labelled("remote_lag_seconds", "The age of the oldest commit that the remote lacks.", [], [([], stats.backlog.age.as_secs_f64())])?;
    let page_size = service.store.page_size() as u64;
    scrape.plain(&[
        ("remote_lag_commits", "Commits that the remote lacks.", stats.backlog.commits as u64),
        ("remote_down", "1 while the remote fails or is slow.", (service.store.health() == Health::RemoteDown).into()),
        ("remote_epoch", "Counts the starts of writers.", remote.epoch),
        ("remote_stored_bytes", "About what the remote holds.", remote.stored_bytes),
        ("remote_log_objects", "Log objects that a start would have to read.", remote.log_objects),
        ("remote_oldest_version", "The oldest commit that can be restored.", remote.oldest_version),
        ("remote_retain_seconds", "How much history the writer keeps.", remote.retain.as_secs()),
        ("remote_damaged_objects", "Objects found damaged or missing, and still in use.", remote.damaged_objects),
        ("remote_unmoved_pages", "Pages of a local store that have yet to move to the remote.", remote.unmoved_pages),
        ("cache_hits_total", "Pages read from the cache on disk.", cache.hits),
        ("cache_misses_total", "Pages fetched from the remote.", cache.misses),
        ("cache_faults_total", "Pages that the cache had damaged or lost, and that were fetched again.", cache.faults),
        ("cache_bytes", "The pages in the cache on disk.", cache.pages * page_size),
        ("cache_capacity_bytes", "The most pages that the cache on disk may hold.", cache.capacity_pages * page_size),
    ])
}

fn tables(scrape: &Scrape, store: &Store, occupancy: &Occupancy) -> Result {
    let mut tables: Vec<_> = occupancy.tables.iter().collect();
    tables.sort_by_key(|(_, table)| std::cmp::Reverse(table.resident_pages));
    let reader = store.latest();
    let named =
        tables.into_iter().filter_map(|(id, in_pool)| Some((reader.table(*id).ok()?, in_pool)));
    let named: Vec<_> = named.take(MAX_TABLE_SERIES).collect();
    let by_table = |name, help, figure: &dyn Fn(&Table, &TableOccupancy) -> Option<f64>| {
        let series = named
            .iter()
            .filter_map(|(table, in_pool)| Some(([table.name.clone()], figure(table, in_pool)?)));
        scrape.labelled(name, help, ["table"], series)
    };
    by_table("table_pages", "A table's page count.", &|table, _| Some(table.page_count as f64))?;
    by_table("table_written_pages", "A table's pages that take space.", &|table, _| {
        Some(reader.written_pages(table.id).ok()? as f64)
    })?;
    by_table("table_resident_pages", "Frames that hold a table's pages.", &|_, in_pool| {
        Some(in_pool.resident_pages as f64)
    })?;
    by_table(
        "table_reward",
        "What the policy thinks a page of the table is worth.",
        &|_, in_pool| in_pool.reward,
    )
}

#[rustfmt::skip]
fn role(scrape: &Scrape, service: &Service) -> Result {
    let Some(role) = service.role() else { return Ok(()) };
    let is_behind = service.as_replica().is_some_and(|replica| replica.is_too_far_behind);
    scrape.labelled("replica_lag_seconds", "How long ago a replica is last known to have had all that the remote has.", [], [([], role.lag.as_secs_f64())])?;
    let writer = role.writer_address.map(|address| ([address], 1.0));
    scrape.labelled("replica_writer_info", "Where a replica's writer is.", ["address"], writer)?;
    scrape.plain(&[
        ("writer", "1 on the writer, and 0 on a replica.", (role.is_writer && !service.is_fenced()).into()),
        ("replica_hears_writer", "1 while a replica hears of commits from the writer, and need not poll the remote.", role.hears_writer.into()),
        ("replica_too_far_behind", "1 while a replica's lag is above its --max-lag.", is_behind.into()),
        ("version", "The latest commit that the server shows.", service.store.version().0),
    ])
}

#[rustfmt::skip]
fn engine(scrape: &Scrape, stats: &Stats) -> Result {
    if let Some(bytes) = stats.disk_free_bytes {
        scrape.plain(&[("disk_free_bytes", "What the file system has left for the store.", bytes)])?;
    }
    scrape.plain(&[
        ("commits_total", "Commits, including those on the catalog.", stats.commits),
        ("conflicts_total", "Commits refused because a condition did not hold.", stats.conflicts),
        ("log_syncs_total", "Groups of commits made durable.", stats.log_syncs),
        ("log_written_bytes_total", "Bytes that commits took in the log.", stats.log_written_bytes),
        ("checkpoints_total", "Checkpoints finished.", stats.checkpoints),
        ("page_reads_total", "Pages read from the data file.", stats.page_reads),
        ("failed_page_reads_total", "Reads that met a damaged or unreadable page.", stats.failed_reads),
        ("page_writes_total", "Pages and map blocks written to the data file.", stats.page_writes),
        ("expired_snapshots_total", "Snapshots past their timeout or the space budget.", stats.expired_snapshots),
        ("open_snapshots", "Snapshots that are open.", stats.open_snapshots),
        ("named_snapshots", "Named snapshots in the store.", stats.named_snapshots),
        ("restore_points", "Restore points of a local store.", stats.restore_points),
        ("retained_bytes", "The space that restore points take.", stats.retained_bytes),
        ("scrubbed_pages_total", "Pages that the scrub has verified.", stats.scrubbed_pages),
        ("scrub_passes_total", "Passes over the whole store that the scrub has finished.", stats.scrub_passes),
        ("damaged_pages", "Pages that the scrub has found damaged, and that are still in use.", stats.damaged_pages),
        ("map_faults_total", "Damaged copies of the page map's blocks or of the superblock, which the server repairs.", stats.map_faults),
        ("old_versions", "Old page versions that are being kept.", stats.old_versions),
        ("tables", "Tables in the store.", stats.tables),
        ("log_bytes", "The size of the log.", stats.log_bytes),
        ("data_file_bytes", "The size of the data file.", stats.data_file_bytes),
        ("used_slots", "Page-sized slots of the data file that are in use.", stats.used_slots),
    ])
}

#[rustfmt::skip]
fn pool(scrape: &Scrape, stats: &Stats, occupancy: &Occupancy) -> Result {
    let by_op = |count: fn(&Stats, Op) -> u64| [Op::Get, Op::Scan, Op::Write].map(|op| ([op.name().into()], count(stats, op) as f64));
    scrape.labelled("page_hits_total", "Accesses to pages that were in the pool.", ["access"], by_op(Stats::hits))?;
    scrape.labelled("page_misses_total", "Accesses to pages that were not in the pool.", ["access"], by_op(Stats::misses))?;
    let each = |figure: fn(&PartitionStats) -> u64| stats.partitions.iter().map(figure);
    scrape.by_partition("free_list_depth", "Frames that are empty or listed for eviction.", each(|partition| partition.free_list_depth))?;
    scrape.by_partition("partition_frames", "Frames in a partition.", each(|partition| partition.frames))?;
    scrape.by_partition("partition_dirty_frames", "Dirty frames in a partition.", occupancy.dirty_frames.iter().copied())?;
    let half_lives = occupancy.half_lives.iter().enumerate().map(|(index, turnovers)| ([index.to_string()], *turnovers));
    scrape.labelled("partition_half_life_turnovers", "How often a partition turns over before its rewards halve.", ["partition"], half_lives)?;
    scrape.plain(&[
        ("warmed_pages_total", "Pages that were loaded because an earlier run, or the writer, had them in its pool.", stats.warmed_pages),
        ("frames", "Frames in the pool.", stats.total(|partition| partition.frames)),
        ("dirty_frames", "Frames whose page is not yet in the data file.", stats.dirty_frames),
        ("evictions_total", "Pages that lost their frame to another.", stats.total(|partition| partition.evictions)),
        ("free_list_frames_total", "Frames that were found on a free list.", stats.total(|partition| partition.free_list_frames)),
        ("direct_sweeps_total", "Frames that a request searched for because every list was empty.", stats.total(|partition| partition.direct_sweeps)),
        ("frame_waits_total", "Times that a request waited for a frame.", stats.total(|partition| partition.frame_waits)),
        ("unreported_hits_total", "Hits that the policy missed because its queue was full.", stats.total(|partition| partition.unreported_hits)),
    ])
}

#[rustfmt::skip]
fn forecast(scrape: &Scrape, store: &Store) -> Result {
    let Some(forecast) = store.forecast() else { return Ok(()) };
    let each = |figure: fn(&Prediction) -> f64| forecast.predictions.iter().map(move |prediction| ([prediction.policy.into(), prediction.scale.to_string()], figure(prediction)));
    let labels = ["policy", "pool_scale"];
    scrape.labelled("predicted_miss_ratio", "The share of accesses that would miss with a policy and a multiple of the pool.", labels, each(|prediction| prediction.miss_ratio))?;
    scrape.labelled("predicted_io_ratio", "The read misses and write-backs that an access would then cause.", labels, each(|prediction| prediction.io_ratio))?;
    scrape.labelled("advised", "1 for a policy or a multiple of the pool that is worth changing to.", labels, each(|prediction| prediction.is_advised.into()))?;
    scrape.plain(&[("forecast_ready", "1 once there has been enough traffic for predictions.", (!forecast.predictions.is_empty()).into())])
}
