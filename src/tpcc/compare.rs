//! `eeva tpcc compare`.

use std::{
    env,
    io::{self, Write},
    path::PathBuf,
};

use anyhow::Context;
use eeva_tpcc::{CompareSettings, Comparison, Estimate, FIGURES, PolicyResult};

use crate::common::{
    output::{self, counted, format_size},
    output_file::ReplaceFlag,
};

#[derive(clap::Args)]
#[group(skip)]
pub struct Args {
    #[command(flatten)]
    settings: CompareSettings,
    /// Where to draw the gains
    #[arg(long, value_name = "OUT.svg", default_value = "tpcc-compare.svg")]
    plot: PathBuf,
    #[command(flatten)]
    replace: ReplaceFlag,
}

pub async fn run(Args { mut settings, plot, replace }: Args, json: bool) -> anyhow::Result<()> {
    replace.check_result(&plot)?;
    settings.program = env::current_exe().context("cannot find eeva itself")?;
    settings.policies = settings.policies.iter().map(|name| name.trim().to_owned()).collect();
    let comparison = eeva_tpcc::compare(&settings, &output::fraction_progress()).await?;
    output::report(json, &comparison, text)?;
    if let Some(svg) = comparison.to_svg() {
        replace.write_result(&plot, &svg)?;
        let _ = writeln!(io::stderr(), "the plot is in {}", plot.display());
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
    let rows =
        FIGURES.into_iter().zip(result.figures.0).map(|(name, value)| [name.into(), cell(value)]);
    output::table([&result.mix.to_string(), &result.policy], 1, rows)
}

fn comparison_table(baseline: &PolicyResult, other: &PolicyResult) -> String {
    let rows = FIGURES.into_iter().enumerate().map(|(figure, name)| {
        let gain = other.gain(figure);
        let gain = gain.map_or("-".into(), |gain| format!("{:+.2}%{}", gain.mean, spread(gain, 2)));
        [name.into(), cell(baseline.figures.0[figure]), cell(other.figures.0[figure]), gain]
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
