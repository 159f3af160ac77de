//! `eeva tpcc compare`.

use std::{
    env,
    ffi::OsString,
    io::{self, Write},
    path::PathBuf,
};

use anyhow::Context;
use eeva_tpcc::{CompareSettings, Comparison, Estimate, Mix, PolicyResult};

use crate::common::{
    output::{self, counted, format_size},
    output_file::ReplaceFlag,
};

fn defaults() -> CompareSettings {
    CompareSettings::new(PathBuf::new())
}

#[derive(clap::Args)]
#[group(skip)]
pub struct Args {
    /// The policies. Gains are relative to the first
    #[arg(long, value_delimiter = ',', value_name = "A,B", default_values_t = defaults().policies)]
    policy: Vec<String>,
    /// The mixes: base, read-only, write-update, or weights such as 45/43/4/4/4
    #[arg(long, value_delimiter = ',', value_name = "A,B", default_values_t = defaults().mixes)]
    mix: Vec<Mix>,
    /// How many times each policy runs each mix
    #[arg(long, value_name = "N", default_value_t = defaults().runs)]
    runs: u32,
    /// The database's size. Each warehouse takes about 70 MiB
    #[arg(long, value_name = "N", default_value_t = defaults().warehouses)]
    warehouses: u16,
    /// Transactions in flight [default: one for each warehouse]
    #[arg(long, value_name = "N")]
    terminals: Option<u16>,
    /// The buffer pool's size, as a percentage of the data
    #[arg(long, value_name = "PERCENT", default_value_t = defaults().pool_percent)]
    #[arg(value_parser = |text: &str| text.trim_end_matches('%').trim().parse::<f64>())]
    pool_percent: f64,
    /// Transactions measured in each run
    #[arg(long, value_name = "N", default_value_t = defaults().transactions)]
    transactions: u64,
    /// Transactions before each run is measured
    #[arg(long, value_name = "N", default_value_t = defaults().warm_up_transactions)]
    warm_up_transactions: u64,
    /// The seed of the load and of the first run
    #[arg(long, value_name = "N", default_value_t = defaults().seed)]
    seed: u64,
    /// Keep the temporary stores in this folder, whose disk is the one measured
    #[arg(long, value_name = "DIR", default_value = ".")]
    dir: PathBuf,
    /// Where to draw the gains
    #[arg(long, value_name = "OUT.svg", default_value = "tpcc-compare.svg")]
    plot: PathBuf,
    #[command(flatten)]
    replace: ReplaceFlag,
    /// More flags for every `eeva serve`
    #[arg(last = true)]
    serve_flags: Vec<OsString>,
}

pub async fn run(args: Args, json: bool) -> anyhow::Result<()> {
    args.replace.check_result(&args.plot)?;
    let mut settings = CompareSettings::new(env::current_exe().context("cannot find eeva itself")?);
    settings.policies = args.policy.iter().map(|name| name.trim().to_owned()).collect();
    settings.mixes = args.mix;
    settings.runs = args.runs;
    settings.warehouses = args.warehouses;
    settings.terminals = args.terminals;
    settings.pool_percent = args.pool_percent;
    settings.transactions = args.transactions;
    settings.warm_up_transactions = args.warm_up_transactions;
    settings.seed = args.seed;
    settings.folder = args.dir;
    settings.serve_flags = args.serve_flags;

    let comparison = eeva_tpcc::compare(&settings, &output::fraction_progress()).await?;
    output::report(json, &comparison, text)?;
    if let Some(svg) = comparison.to_svg() {
        args.replace.write_result(&args.plot, &svg)?;
        let _ = writeln!(io::stderr(), "the plot is in {}", args.plot.display());
    }
    Ok(())
}

fn text(comparison: &Comparison) -> String {
    let heading = format!(
        "{}, {} of data, a pool of {}, {}; mean ± standard deviation of {}",
        counted(comparison.warehouses, "warehouse"),
        format_size(comparison.data_bytes),
        format_size(comparison.pool_bytes),
        counted(comparison.terminals, "terminal"),
        counted(comparison.runs, "run"),
    );
    let mut sections = vec![heading];
    for mix in comparison.results.chunk_by(|_, next| next.gain_percent.is_some()) {
        match mix {
            [only] => sections.push(policy_table(only)),
            _ => sections.extend(mix[1..].iter().map(|other| comparison_table(&mix[0], other))),
        }
    }
    sections.join("\n\n")
}

fn policy_table(result: &PolicyResult) -> String {
    let rows = result.figures.named().into_iter().map(|(name, value)| [name.into(), cell(value)]);
    output::table([&result.mix.to_string(), &result.policy], 1, rows)
}

fn comparison_table(baseline: &PolicyResult, other: &PolicyResult) -> String {
    let values = baseline.figures.named().into_iter().zip(other.figures.named());
    let gains = other.gain_percent.into_iter().flat_map(|gains| gains.named());
    let rows = values.zip(gains).map(|(((name, before), (_, after)), (_, gain))| {
        let gain = gain.map(|gain| format!("{:+.2}%{}", gain.mean, spread(gain, 2)));
        [name.into(), cell(before), cell(after), gain.unwrap_or_else(|| "-".into())]
    });
    output::table([&other.mix.to_string(), &baseline.policy, &other.policy, "change"], 1, rows)
}

fn cell(value: Estimate) -> String {
    let decimals = if value.mean < 200.0 { 2 } else { 0 };
    format!("{:.decimals$}{}", value.mean, spread(value, decimals))
}

fn spread(value: Estimate, decimals: usize) -> String {
    value.deviation.map(|deviation| format!(" ± {deviation:.decimals$}")).unwrap_or_default()
}
