//! Measuring eviction policies against each other.
//!
//! The gains are a few percent, so whatever else differs between two policies' runs is removed.
//!
//! - Each run starts from a copy of one loaded store, and does a fixed number of transactions with
//!   the same inputs. So the tables grow alike, and a faster policy doesn't face a larger database.
//! - The policies' servers are up together and take turns, a fraction of a second each. So a
//!   slowdown of the machine or its disk affects all of them.
//! - A gain is worked out within each run, and only then averaged.
//!
//! On a failure the servers are killed and their temporary stores removed.

mod plot;
mod results;
mod server;

use std::{
    ffi::OsString,
    path::{Path, PathBuf},
    time::Duration,
};

pub use results::{Comparison, Estimate, FIGURES, Figures, PolicyResult};
use server::Server;

use crate::{
    Error, LoadSettings, Mix, Progress, Result,
    error::require,
    load,
    run::{Counters, Terminals, Until},
};

/// Long enough that the start and the end of a turn, with some terminals idle, matter little.
const TURN_TRANSACTIONS_PER_TERMINAL: u64 = 50;
const LOADING_POOL_BYTES: u64 = 128 << 20;

/// The flags of `eeva tpcc compare`. The defaults are the paper's, sized to take a few minutes.
#[derive(clap::Args)]
pub struct CompareSettings {
    /// The `eeva` binary that serves.
    #[arg(skip)]
    pub program: PathBuf,
    /// The policies. Gains are relative to the first
    #[arg(long = "policy", value_delimiter = ',', value_name = "A,B", default_values = ["opengauss", "eeva-seq"])]
    pub policies: Vec<String>,
    /// The mixes: base, read-only, write-update, or weights such as 45/43/4/4/4
    #[arg(long = "mix", value_delimiter = ',', value_name = "A,B", default_values = ["base", "read-only", "write-update"])]
    pub mixes: Vec<Mix>,
    /// How many times each policy runs each mix
    #[arg(long, value_name = "N", default_value_t = 3)]
    pub runs: u32,
    /// The database's size. Each warehouse takes about 70 MiB
    #[arg(long, value_name = "N", default_value_t = 4)]
    pub warehouses: u16,
    /// Transactions in flight [default: one for each warehouse]
    #[arg(long, value_name = "N")]
    pub terminals: Option<u16>,
    /// The buffer pool's size, as a percentage of the data
    #[arg(long, value_name = "PERCENT", default_value_t = 10.0)]
    #[arg(value_parser = |text: &str| text.trim_end_matches('%').trim().parse::<f64>())]
    pub pool_percent: f64,
    /// Transactions measured in each run
    #[arg(long, value_name = "N", default_value_t = 3000)]
    pub transactions: u64,
    /// Transactions before each run is measured
    #[arg(long, value_name = "N", default_value_t = 2000)]
    pub warm_up_transactions: u64,
    /// The seed of the load and of the first run
    #[arg(long, value_name = "N", default_value_t = 1)]
    pub seed: u64,
    /// Keep the temporary stores in this folder, whose disk is the one measured
    #[arg(long, value_name = "DIR", default_value = ".")]
    pub dir: PathBuf,
    /// More flags for every `eeva serve`
    #[arg(last = true)]
    pub serve_flags: Vec<OsString>,
}

impl CompareSettings {
    fn validate(&self) -> Result<()> {
        require(!self.policies.is_empty(), "name at least one policy")?;
        require(!self.mixes.is_empty(), "name at least one mix")?;
        require(self.runs > 0, "there must be at least one run")?;
        require(self.transactions > 0, "a run needs at least one transaction")?;
        require(self.terminals != Some(0), "a run needs at least one terminal")?;
        let pool_is_sane = self.pool_percent > 0.0 && self.pool_percent <= 1000.0;
        require(pool_is_sane, "the pool must be above 0% of the data, and at most 1000%")
    }
}

/// Loads a database, and runs every mix under every policy on servers of its own. The servers and
/// their stores are gone when this returns or is dropped.
pub async fn compare(settings: &CompareSettings, progress: Progress<'_>) -> Result<Comparison> {
    settings.validate()?;
    let scratch = tempfile::Builder::new().prefix("eeva-compare-").tempdir_in(&settings.dir);
    let action = format!("make a folder in {}", settings.dir.display());
    let scratch = scratch.map_err(Error::local(action))?;
    // The load takes about as long as one run.
    let steps = 1.0 + settings.mixes.len() as f64 * f64::from(settings.runs);
    let loaded = scratch.path().join("loaded");
    let data_bytes =
        prepare(settings, &loaded, &|done, doing| progress(done / steps, doing)).await?;
    let pool_bytes = (data_bytes as f64 * settings.pool_percent / 100.0) as u64;
    let bench = Bench { settings, scratch: scratch.path(), loaded: &loaded, pool_bytes };
    let mut results = Vec::new();
    let mut step = 1.0;
    for &mix in &settings.mixes {
        let mut runs = Vec::new();
        for run in 0..settings.runs {
            let doing = format!("{mix}, run {} of {}", run + 1, settings.runs);
            runs.push(bench.run(mix, run, &|done| progress((step + done) / steps, &doing)).await?);
            step += 1.0;
        }
        results.extend(results::summarise(mix, &settings.policies, &runs));
    }
    let CompareSettings { warehouses, runs, .. } = *settings;
    let terminals = settings.terminals.unwrap_or(warehouses);
    Ok(Comparison { warehouses, terminals, data_bytes, pool_bytes, runs, results })
}

/// Leaves a loaded store in `folder`, and returns the size of its data.
async fn prepare(settings: &CompareSettings, folder: &Path, progress: Progress<'_>) -> Result<u64> {
    // A misspelt policy should fail now, not after the load.
    for policy in &settings.policies {
        Server::start(settings, folder, policy, LOADING_POOL_BYTES).await?.stop().await?;
    }
    let server = Server::start(settings, folder, &settings.policies[0], LOADING_POOL_BYTES).await?;
    let load_settings =
        LoadSettings { warehouses: settings.warehouses, seed: settings.seed, replace: false };
    let report = load(&server.client, load_settings, progress, std::future::pending()).await?;
    // With nothing to replay, every copy starts with an empty pool.
    server.client.checkpoint().await?;
    server.stop().await?;
    Ok(report.bytes)
}

struct Bench<'a> {
    settings: &'a CompareSettings,
    scratch: &'a Path,
    loaded: &'a Path,
    pool_bytes: u64,
}

/// One policy within one run.
struct PolicyRun {
    server: Server,
    terminals: Terminals,
    counters: Counters,
    elapsed: Duration,
}

impl Bench<'_> {
    /// Returns each policy's figures.
    async fn run(&self, mix: Mix, run: u32, progress: &dyn Fn(f64)) -> Result<Vec<Figures<f64>>> {
        let CompareSettings { warm_up_transactions: warm_up, transactions, .. } = *self.settings;
        let mut policy_runs = self.start(mix, run).await?;
        let total = warm_up as f64 + transactions as f64;
        take_turns(&mut policy_runs, warm_up, &|done| progress(done / total)).await?;
        let mut writes_before = Vec::new();
        for policy_run in &mut policy_runs {
            policy_run.counters = Counters::new();
            policy_run.elapsed = Duration::ZERO;
            writes_before.push(policy_run.server.page_writes().await?);
        }
        let progress = |done| progress((warm_up as f64 + done) / total);
        take_turns(&mut policy_runs, transactions, &progress).await?;
        let mut figures = Vec::new();
        for (policy_run, before) in policy_runs.into_iter().zip(writes_before) {
            let PolicyRun { server, terminals, counters, elapsed } = policy_run;
            let writes = server.page_writes().await? - before;
            figures.push(Figures::of(&counters.report(&terminals, elapsed), writes));
            server.discard().await?;
        }
        Ok(figures)
    }

    async fn start(&self, mix: Mix, run: u32) -> Result<Vec<PolicyRun>> {
        let settings = self.settings;
        let seed = settings.seed.wrapping_add(run.into());
        // Rotate which policy's store is copied first, in case the first gets a better disk layout.
        let shift = run as usize % settings.policies.len();
        let mut policies: Vec<_> = settings.policies.iter().enumerate().collect();
        policies.rotate_left(shift);
        let mut policy_runs = Vec::new();
        for (index, policy) in policies {
            let folder = self.scratch.join(index.to_string());
            server::copy_store(self.loaded, &folder).await?;
            let server = Server::start(settings, &folder, policy, self.pool_bytes).await?;
            let terminals = Terminals::open(&server.client, mix, settings.terminals, seed).await?;
            let counters = Counters::new();
            policy_runs.push(PolicyRun { server, terminals, counters, elapsed: Duration::ZERO });
        }
        policy_runs.rotate_right(shift);
        Ok(policy_runs)
    }
}

/// Has every policy do `transactions`, rounded up to the same number for each terminal.
async fn take_turns(
    policy_runs: &mut [PolicyRun],
    transactions: u64,
    progress: &dyn Fn(f64),
) -> Result<()> {
    let terminals = policy_runs[0].terminals.len() as u64;
    let quota = transactions.div_ceil(terminals);
    let mut done = 0;
    while done < quota {
        let turn = TURN_TRANSACTIONS_PER_TERMINAL.min(quota - done);
        for PolicyRun { terminals, counters, elapsed, .. } in policy_runs.iter_mut() {
            *elapsed += terminals
                .drive(Until::Completed(turn), |completed| counters.add(completed))
                .await?;
        }
        done += turn;
        progress(done as f64 / quota as f64 * transactions as f64);
    }
    Ok(())
}
