//! `eeva sim advise`.

use std::path::PathBuf;

use eeva_client::Prediction;
use eeva_policy::PolicyKind;
use eeva_sim::ReadOptions;

use super::{pool_size::PoolSize, trace_file};
use crate::{
    admin::advise,
    common::{output::format_size, policy_flags::PolicyFlags},
};

#[derive(clap::Args)]
pub struct Args {
    /// The trace: plain, gzip or zstd; - reads stdin
    trace: PathBuf,
    /// The policy that the server runs
    #[arg(long, value_name = "NAME", default_value_t)]
    policy: PolicyKind,
    /// The server's pool, in frames, in bytes such as 64MiB, or as a share of the trace's distinct pages
    #[arg(long, value_name = "SIZE", default_value = "10%")]
    frames: PoolSize,
    /// Report as JSON: a list that is empty if the trace is too short
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    read_options: ReadOptions,
    #[command(flatten)]
    policy_flags: PolicyFlags,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let settings = args.policy_flags.settings()?;
    let page_size = args.read_options.page_bytes;
    let page_bytes = page_size.get();
    let trace = trace_file::read(&args.trace, &args.read_options)?;
    let forecast =
        eeva_sim::forecast(&trace, args.policy, args.frames.frames(&trace, page_size), &settings);
    let predictions = forecast.predictions.iter().map(|predicted| {
        let mut row = Prediction::default();
        row.policy = predicted.policy.into();
        row.pool_bytes = predicted.frames.saturating_mul(page_bytes);
        row.miss_ratio = predicted.miss_ratio;
        row.io_ratio = predicted.io_ratio;
        row.is_current = predicted.is_current;
        row.is_advised = predicted.is_advised;
        row
    });
    let sentence = forecast.advice(|frames| format_size(frames.saturating_mul(page_bytes)));
    advise::report(args.json, &Vec::from_iter(predictions), &sentence)
}
