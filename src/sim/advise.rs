//! `eeva sim advise`.

use std::path::PathBuf;

use eeva_client::Prediction;
use eeva_policy::PolicyKind;

use super::{pool::Pool, reading::Reading};
use crate::{advise, policy_flags::PolicyFlags, units::format_size};

#[derive(clap::Args)]
pub struct Args {
    /// The trace: plain, gzip or zstd; - reads stdin
    trace: PathBuf,
    /// The policy that the server runs
    #[arg(long, value_name = "NAME", default_value_t)]
    policy: PolicyKind,
    /// The server's pool, in frames, in bytes such as 64MiB, or as a share of the trace's distinct pages
    #[arg(long, value_name = "SIZE", default_value = "10%")]
    frames: Pool,
    /// Report as JSON: a list that is empty if the trace is too short
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    reading: Reading,
    #[command(flatten)]
    policy_flags: PolicyFlags,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let (settings, page_size) = (args.policy_flags.settings()?, args.reading.page_size);
    let page_bytes = page_size.get();
    let trace = args.reading.read(&args.trace)?;
    let forecast =
        eeva_sim::forecast(&trace, args.policy, args.frames.frames(&trace, page_size), &settings);
    let predictions = forecast.predictions.iter().map(|it| {
        let mut row = Prediction::default();
        (row.policy, row.pool_bytes) = (it.policy.into(), it.frames.saturating_mul(page_bytes));
        (row.miss_ratio, row.io_ratio) = (it.miss_ratio, it.io_ratio);
        (row.is_current, row.is_advised) = (it.is_current, it.is_advised);
        row
    });
    let sentence = forecast.advice(|frames| format_size(frames.saturating_mul(page_bytes)));
    advise::report(args.json, &Vec::from_iter(predictions), &sentence)
}
