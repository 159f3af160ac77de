//! `eeva sim run`.

use std::{
    num::{NonZeroU8, NonZeroU64},
    path::PathBuf,
};

use anyhow::ensure;
use eeva_sim::{Contender, Figure, Outcome, ReadOptions, Setup, simulate_all};

use super::{pool_size::PoolSize, trace_file};
use crate::common::{output, output_file::ReplaceFlag, policy_flags::PolicyFlags};

#[derive(clap::Args)]
pub struct Args {
    /// The trace: plain, gzip or zstd; - reads stdin
    trace: PathBuf,
    /// The policies to compare, separated by commas [default: all]
    #[arg(long, value_name = "NAMES", value_delimiter = ',')]
    policy: Vec<Contender>,
    /// Pool sizes, in frames, in bytes such as 64MiB, or as shares of the trace's distinct pages
    #[arg(long, value_name = "SIZES", value_delimiter = ',', default_value = "5%,10%,20%")]
    frames: Vec<PoolSize>,
    /// Report as JSON
    #[arg(long)]
    json: bool,
    /// Report as CSV
    #[arg(long, conflicts_with = "json")]
    csv: bool,
    /// Also draw miss ratio against pool size
    #[arg(long, value_name = "OUT.svg")]
    plot: Option<PathBuf>,
    #[command(flatten)]
    replace: ReplaceFlag,
    /// The cost of missing a scanned page, where any other miss costs 1
    #[arg(long, value_name = "COST", default_value_t = Setup::default().scan_cost)]
    scan_cost: f64,
    /// Split the pool as the server does, and choose victims ahead of need for its free lists
    #[arg(long, value_name = "N")]
    partitions: Option<NonZeroU8>,
    /// Write every dirty page back after each N writes, as the server's checkpoints do
    #[arg(long, value_name = "N")]
    checkpoint_writes: Option<NonZeroU64>,
    /// Seeds the policies that draw random numbers
    #[arg(long, default_value_t = 0)]
    seed: u64,
    #[command(flatten)]
    read_options: ReadOptions,
    #[command(flatten)]
    policy_flags: PolicyFlags,
}

impl Args {
    fn setup(&self) -> anyhow::Result<Setup> {
        ensure!((0.0..=1e6).contains(&self.scan_cost), "--scan-cost must be from 0 to 1000000");
        let mut setup = Setup::default();
        setup.settings = self.policy_flags.settings()?;
        setup.settings.seed = self.seed;
        setup.scan_cost = self.scan_cost;
        setup.partitions = self.partitions.unwrap_or(NonZeroU8::MIN);
        setup.evict_ahead = self.partitions.is_some();
        setup.checkpoint_writes = self.checkpoint_writes;
        Ok(setup)
    }
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let setup = args.setup()?;
    if let Some(plot) = &args.plot {
        let is_svg = plot.extension().is_some_and(|ending| ending.eq_ignore_ascii_case("svg"));
        ensure!(is_svg, "the plot is an SVG image; give --plot a name that ends in .svg");
        args.replace.check_result(plot)?;
    }
    let page_bytes = args.read_options.page_bytes;
    let trace = trace_file::read(&args.trace, &args.read_options)?;
    let contenders = if args.policy.is_empty() { Contender::all() } else { args.policy };
    let sizes: Vec<usize> =
        args.frames.iter().map(|size| size.frames(&trace, page_bytes)).collect();

    let progress = output::step_progress(Some((contenders.len() * sizes.len()) as u64));
    let outcomes = simulate_all(&trace, &contenders, &sizes, &setup, || progress.inc(1));
    drop(progress);

    output::report(args.json, &outcomes, |all| if args.csv { csv(all) } else { table(all) })?;
    if let Some(plot) = args.plot {
        let title = output::escape(&args.trace.file_name().unwrap_or_default().to_string_lossy());
        args.replace.write_result(&plot, &Figure::miss_ratios(&title, &outcomes).to_svg()?)?;
    }
    Ok(())
}

const COLUMNS: [&str; 11] = [
    "policy",
    "frames",
    "requests",
    "misses",
    "miss_ratio",
    "cost",
    "get_misses",
    "scan_misses",
    "write_misses",
    "write_backs",
    "io_ratio",
];

fn cells(outcome: &Outcome, decimals: usize) -> [String; 11] {
    [
        outcome.policy.to_owned(),
        outcome.frames.to_string(),
        outcome.requests.to_string(),
        outcome.misses.to_string(),
        format!("{:.decimals$}", outcome.miss_ratio),
        format!("{:.decimals$}", outcome.cost),
        outcome.get_misses.to_string(),
        outcome.scan_misses.to_string(),
        outcome.write_misses.to_string(),
        outcome.write_backs.to_string(),
        format!("{:.decimals$}", outcome.io_ratio),
    ]
}

fn table(outcomes: &[Outcome]) -> String {
    output::table(COLUMNS, 1, outcomes.iter().map(|outcome| cells(outcome, 4)))
}

fn csv(outcomes: &[Outcome]) -> String {
    let rows = outcomes.iter().map(|outcome| cells(outcome, 6).join(","));
    [COLUMNS.join(",")].into_iter().chain(rows).collect::<Vec<_>>().join("\n")
}
