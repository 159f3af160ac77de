//! `eeva bench`.

use std::{io::Write, time::Duration};

use eeva_bench::{Error, Plan, Progress, Report, Work};
use eeva_input::parse_duration;

use crate::common::{
    connection::{ClientFlags, with_advice},
    interrupt::Interrupt,
    output::{self, format_size},
    runtime,
};

#[derive(Clone, Copy, clap::ValueEnum)]
enum Kind {
    /// Reads of random pages
    Read,
    /// Scans of the whole table
    Scan,
    /// Synced commits of random pages
    Commit,
}

#[derive(clap::Args)]
pub struct Args {
    /// What to measure
    work: Kind,
    /// The size of the table that is made, filled and afterwards dropped
    #[arg(long, value_name = "N", default_value = "16384")]
    pages: u64,
    /// Connections to the server
    #[arg(long, value_name = "N", default_value = "1")]
    connections: usize,
    /// Calls in flight on each connection
    #[arg(long, value_name = "N", default_value = "1")]
    depth: usize,
    /// Pages in each read or commit. The server sizes a scan's messages
    #[arg(long, value_name = "N", default_value = "1")]
    batch: usize,
    /// How long to measure
    #[arg(long, value_name = "TIME", default_value = "5s", value_parser = parse_duration)]
    duration: Duration,
    /// How long to run before measuring
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = parse_duration)]
    warm_up: Duration,
    /// Keep rewriting and checkpointing the table, and measure only during the checkpoints
    #[arg(long)]
    during_checkpoints: bool,
    #[command(flatten)]
    flags: ClientFlags,
}

pub fn run(args: Args, interrupt: &Interrupt) -> anyhow::Result<()> {
    let mut plan = Plan::new(match args.work {
        Kind::Read => Work::Read,
        Kind::Scan => Work::Scan,
        Kind::Commit => Work::Commit,
    });
    plan.pages = args.pages;
    plan.connections = args.connections;
    plan.depth = args.depth;
    plan.batch = args.batch;
    plan.duration = args.duration;
    plan.warm_up = args.warm_up;
    plan.during_checkpoints = args.during_checkpoints;
    let bar = output::step_progress(Some(plan.pages));
    let progress = move |progress| match progress {
        Progress::Filled(pages) => bar.set_position(pages),
        _ => {
            bar.finish_and_clear();
            let _ = writeln!(std::io::stderr(), "measuring for {:?}", args.duration);
        }
    };
    let running =
        eeva_bench::run(args.flags.connection.options()?, &plan, progress, interrupt.wait());
    match runtime::start()?.block_on(running) {
        Ok(report) => output::report(args.flags.json, &report, describe),
        Err(Error::Client(error)) => Err(with_advice(error)),
        Err(error) => Err(error.into()),
    }
}

fn describe(report: &Report) -> String {
    let Report { pages_per_second, p50_micros, p99_micros, max_micros, verified_pages, .. } =
        report;
    let hits = report.hit_ratio.map(|ratio| format!("hits        {:.1}%\n", 100.0 * ratio));
    format!(
        "throughput  {pages_per_second:.0} pages/s, {}/s\n\
         latency     p50 {p50_micros:.0} µs, p99 {p99_micros:.0} µs, max {max_micros:.0} µs\n\
         {}verified    {verified_pages} pages",
        format_size(report.bytes_per_second as u64),
        hits.unwrap_or_default(),
    )
}
