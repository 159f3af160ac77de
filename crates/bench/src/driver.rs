//! Fills the table, drives the server and measures.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use eeva_client::{Access, Client, Commit, Options, Page, TableId, Version};
use futures::future::try_join_all;
use hdrhistogram::Histogram;
use parking_lot::Mutex;
use rand::{Rng, SeedableRng, rngs::SmallRng};
use serde::Serialize;
use tokio::task::JoinSet;

use crate::{Error, Plan, Work, content::Content};

/// One call in this many has its pages compared with what was written.
const VERIFY_EVERY: u64 = 16;
const FILL_COMMIT_BYTES: usize = 64 << 20;
/// Few enough that a commit goes through the pool, and leaves the checkpoint something to write.
const REWRITE_PAGES: u64 = 128;
const COMMITTED_SAMPLE_PAGES: usize = 256;

/// How far a run has come.
pub enum Progress {
    /// This many pages of the table are written.
    Filled(u64),
    /// The warm-up is over.
    Measuring,
}

/// The result of a run. Latencies are per call.
#[derive(Serialize)]
#[allow(missing_docs, reason = "the names say it")]
pub struct Report {
    pub pages_per_second: f64,
    pub bytes_per_second: f64,
    pub calls_per_second: f64,
    pub p50_micros: f64,
    pub p99_micros: f64,
    pub max_micros: f64,
    /// The share of the pages read that hit the pool. Absent for commits.
    pub hit_ratio: Option<f64>,
    pub verified_pages: u64,
}

struct Counters {
    latency_nanos: Histogram<u64>,
    pages: u64,
    hits: u64,
    verified: u64,
    /// When the current measuring interval began. `None` while paused.
    since: Option<Instant>,
    /// The total length of the earlier intervals.
    measured: Duration,
}

impl Counters {
    fn pause(&mut self) {
        self.measured += self.since.take().map_or(Duration::ZERO, |since| since.elapsed());
    }
}

struct Run {
    plan: Plan,
    table: TableId,
    content: Content,
    /// Pages above this version were written by the run's commits.
    filled: Version,
    commits: AtomicU64,
}

/// Runs the plan, unless `interrupt` completes first. Either way the table is dropped.
pub async fn run(
    options: Options,
    plan: &Plan,
    progress: impl FnMut(Progress),
    interrupt: impl Future<Output = ()>,
) -> Result<Report, Error> {
    plan.validate()?;
    let client = Client::connect(options.clone()).await?;
    let table = client.create_table(&format!("bench-{:016x}", rand::random::<u64>())).await?.id;
    let report = tokio::select! {
        report = measure(&client, options, table, plan, progress) => report,
        () = interrupt => Err(Error::Interrupted),
    };
    let dropped = client.drop_table(table).await;
    let report = report?;
    dropped?;
    Ok(report)
}

async fn measure(
    client: &Client,
    options: Options,
    table: TableId,
    plan: &Plan,
    mut progress: impl FnMut(Progress),
) -> Result<Report, Error> {
    let mut run = Run {
        plan: plan.clone(),
        table,
        content: Content::new(client.page_size()),
        filled: Version(0),
        commits: 0.into(),
    };
    run.fill(client, &mut progress).await?;
    let run = Arc::new(run);
    let clients =
        try_join_all((0..plan.connections).map(|_| Client::connect(options.clone()))).await?;
    if plan.work == Work::Read && plan.pages <= client.stats().await?.frames {
        // Random reads would take long to bring in the last pages of a table that fits.
        let mut scan = client.scan(table, ..);
        while scan.next().await?.is_some() {}
    }
    run.drive(&clients, plan.warm_up, 0).await?;
    progress(Progress::Measuring);
    let Counters { latency_nanos, pages, hits, mut verified, measured, .. } =
        run.drive(&clients, plan.duration, 1).await?;
    let seconds = measured.as_secs_f64();
    if plan.work == Work::Commit {
        let sample = run.random_pages(&mut SmallRng::seed_from_u64(0), COMMITTED_SAMPLE_PAGES);
        verified += run.verify(&client.read(table, &sample, Access::Get).await?.pages, sample)?;
    }
    let micros = |quantile| latency_nanos.value_at_quantile(quantile) as f64 / 1000.0;
    Ok(Report {
        pages_per_second: pages as f64 / seconds,
        bytes_per_second: pages as f64 * client.page_size() as f64 / seconds,
        calls_per_second: latency_nanos.len() as f64 / seconds,
        p50_micros: micros(0.5),
        p99_micros: micros(0.99),
        max_micros: micros(1.0),
        hit_ratio: (plan.work != Work::Commit).then(|| hits as f64 / pages.max(1) as f64),
        verified_pages: verified,
    })
}

impl Run {
    async fn fill(
        &mut self,
        client: &Client,
        progress: &mut impl FnMut(Progress),
    ) -> Result<(), Error> {
        let bytes = client.info().max_commit_bytes.min(FILL_COMMIT_BYTES as u64);
        let step = (bytes / client.page_size() as u64).max(1);
        for first in (0..self.plan.pages).step_by(step as usize) {
            let mut commit = Commit::new();
            let end = self.plan.pages.min(first + step);
            for number in first..end {
                commit.write(self.table, number, self.content.filled(number));
            }
            self.filled = client.commit(commit).await?;
            progress(Progress::Filled(end));
        }
        // Checkpoint, so that no write-back from the fill falls into the measurement.
        Ok(client.checkpoint().await.map(drop)?)
    }

    async fn drive(
        self: &Arc<Self>,
        clients: &[Client],
        duration: Duration,
        seed: u64,
    ) -> Result<Counters, Error> {
        let counters = Arc::new(Mutex::new(Counters {
            latency_nanos: Histogram::new(3).expect("three digits is a valid precision"),
            pages: 0,
            hits: 0,
            verified: 0,
            since: Some(Instant::now()),
            measured: Duration::ZERO,
        }));
        let deadline = Instant::now() + duration;
        let mut callers = JoinSet::new();
        let each_call =
            clients.iter().flat_map(|client| std::iter::repeat_n(client, self.plan.depth));
        for (index, client) in (0..).zip(each_call) {
            let run = self.clone();
            let client = client.clone();
            let counters = counters.clone();
            let rng = SmallRng::seed_from_u64(seed << 32 | index);
            callers.spawn(async move { run.call_until(deadline, &client, rng, &counters).await });
        }
        if self.plan.during_checkpoints {
            self.checkpoint_until(deadline, &clients[0], &counters).await?;
        }
        while let Some(outcome) = callers.join_next().await {
            outcome.unwrap_or_else(|error| std::panic::resume_unwind(error.into_panic()))?;
        }
        counters.lock().pause();
        Ok(Arc::into_inner(counters).expect("every caller has ended").into_inner())
    }

    /// Only the calls that end during a checkpoint are measured.
    async fn checkpoint_until(
        &self,
        deadline: Instant,
        client: &Client,
        counters: &Mutex<Counters>,
    ) -> Result<(), Error> {
        counters.lock().pause();
        while Instant::now() < deadline {
            for first in (0..self.plan.pages).step_by(REWRITE_PAGES as usize) {
                let numbers: Vec<_> = (first..self.plan.pages.min(first + REWRITE_PAGES)).collect();
                self.commit(client, &numbers).await?;
            }
            if Instant::now() < deadline {
                counters.lock().since = Some(Instant::now());
                client.checkpoint().await?;
                counters.lock().pause();
            }
        }
        Ok(())
    }

    async fn call_until(
        &self,
        deadline: Instant,
        client: &Client,
        mut rng: SmallRng,
        counters: &Mutex<Counters>,
    ) -> Result<(), Error> {
        let mut started = Instant::now();
        let mut scan = None;
        let mut scanned = 0;
        for call in 0.. {
            let numbers = match self.plan.work {
                Work::Scan => Vec::new(),
                _ => self.random_pages(&mut rng, self.plan.batch),
            };
            let reply = match self.plan.work {
                Work::Read => client.read(self.table, &numbers, Access::Get).await?,
                Work::Commit => self.commit(client, &numbers).await.map(|_| Default::default())?,
                Work::Scan => {
                    match scan.get_or_insert_with(|| client.scan(self.table, ..)).next().await? {
                        Some(reply) => reply,
                        None => {
                            scan = None;
                            scanned = 0;
                            continue;
                        }
                    }
                }
            };
            let call_started = std::mem::replace(&mut started, Instant::now());
            let pages = numbers.len().max(reply.pages.len()) as u64;
            let verified = match self.plan.work {
                _ if call % VERIFY_EVERY != 0 => 0,
                Work::Scan => self.verify(&reply.pages, scanned..)?,
                _ => self.verify(&reply.pages, numbers)?,
            };
            scanned += pages;
            let mut counters = counters.lock();
            if counters.since.is_some_and(|since| since <= started) {
                // The histogram grows as needed, so recording cannot fail.
                let _ = counters.latency_nanos.record((started - call_started).as_nanos() as u64);
                counters.pages += pages;
                counters.hits += reply.hits;
                counters.verified += verified;
            }
            if started >= deadline {
                break;
            }
        }
        Ok(())
    }

    fn random_pages(&self, rng: &mut SmallRng, count: usize) -> Vec<u64> {
        (0..count).map(|_| rng.random_range(0..self.plan.pages)).collect()
    }

    async fn commit(&self, client: &Client, numbers: &[u64]) -> eeva_client::Result<Version> {
        let mut commit = Commit::new();
        let count = self.commits.fetch_add(1, Relaxed);
        for &number in numbers {
            commit.write(self.table, number, self.content.rewritten(number, count));
        }
        client.commit(commit).await
    }

    fn verify(&self, pages: &[Page], numbers: impl IntoIterator<Item = u64>) -> Result<u64, Error> {
        let is_right = |page: &Page, number| {
            if page.version > self.filled {
                self.content.is_rewritten(number, &page.data)
            } else {
                self.content.filled(number) == page.data
            }
        };
        match pages.iter().zip(numbers).find(|(page, number)| !is_right(page, *number)) {
            Some((_, number)) => Err(Error::WrongPage(number)),
            None => Ok(pages.len() as u64),
        }
    }
}
