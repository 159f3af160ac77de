//! `eeva sim generate`.

use std::{
    io,
    num::NonZeroU64,
    path::{Path, PathBuf},
    sync::mpsc::{self, RecvTimeoutError},
    thread,
};

use anyhow::{Context, ensure};
use eeva_sim::{Scenario, Workload};

use crate::common::{
    interrupt::{Interrupt, POLL_INTERVAL},
    output_file::{self, ReplaceFlag},
};

#[derive(clap::Args)]
pub struct Args {
    /// get-only, low-scan, medium-scan, high-scan, worst-case, dynamics, ablation or shifting
    scenario: Scenario,
    /// Write to this file, compressed if its name ends in .zst or .gz [default: stdout]
    #[arg(long, short, value_name = "FILE")]
    out: Option<PathBuf>,
    #[command(flatten)]
    replace: ReplaceFlag,
    /// The same seed gives the same trace
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// How many gets and scans to make [default: the scenario's, usually 1000000]
    #[arg(long, value_name = "N")]
    queries: Option<NonZeroU64>,
    /// The chance that a query scans a whole table [default: the scenario's]
    #[arg(long, value_name = "P")]
    scan_probability: Option<f64>,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let mut workload = Workload::new(args.scenario, args.seed);
    workload.queries = args.queries.map_or(workload.queries, NonZeroU64::get);
    if let Some(probability) = args.scan_probability {
        ensure!((0.0..=1.0).contains(&probability), "--scan-probability must be from 0 to 1");
        ensure!(
            !matches!(args.scenario, Scenario::GetOnly | Scenario::WorstCase),
            "{} has no scans; use --scan-probability with ablation",
            args.scenario
        );
        workload.scan_probability = probability;
    }
    match args.out.filter(|path| !output_file::is_stdout(path)) {
        Some(path) => Interrupt::watch(|interrupt| {
            save(workload, &path, args.replace, interrupt)
                .with_context(|| output_file::cannot_write(&path))
        }),
        None => match workload.write_csv(io::stdout().lock()) {
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
            outcome => outcome.context("cannot write to stdout"),
        },
    }
}

/// The file appears whole or not at all, since part of a trace would pass for a shorter one.
fn save(
    workload: Workload,
    path: &Path,
    replace: ReplaceFlag,
    interrupt: &Interrupt,
) -> anyhow::Result<()> {
    let output = replace.output(path).create().map_err(output_file::with_advice)?;
    let file = output.file().try_clone()?;
    let name = path.to_owned();
    let (report, outcome) = mpsc::sync_channel(1);
    thread::Builder::new().spawn(move || report.send(workload.save(file, &name)))?;
    loop {
        match outcome.recv_timeout(POLL_INTERVAL) {
            Err(RecvTimeoutError::Timeout) => ensure!(!interrupt.is_set(), "interrupted"),
            saved => break saved??,
        }
    }
    Ok(output.finish()?)
}
