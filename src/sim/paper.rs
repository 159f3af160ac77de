//! `eeva sim paper`.

use std::{
    collections::BTreeMap,
    fs,
    num::{NonZeroU16, NonZeroU32},
    path::PathBuf,
};

use anyhow::Context;
use eeva_sim::{Experiment, PaperScale};

use crate::common::{output, output_file::ReplaceFlag};

#[derive(clap::Args)]
pub struct Args {
    /// The folder for the plots (SVG), their data (CSV) and the tables (tables.md)
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    #[command(flatten)]
    replace: ReplaceFlag,
    /// The queries in a regular scenario; fewer give a quick, rough run
    #[arg(long, value_name = "N", default_value_t = PaperScale::default().queries)]
    queries: NonZeroU32,
    /// The runs averaged in the dynamics and the ablation
    #[arg(long, value_name = "N", default_value_t = PaperScale::default().seeds)]
    seeds: NonZeroU16,
    /// Report every figure's data as JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    fs::create_dir_all(&args.out)
        .with_context(|| format!("cannot make the folder {}", args.out.display()))?;
    let tables_path = args.out.join("tables.md");
    args.replace.check_result(&tables_path)?;
    let mut scale = PaperScale::default();
    scale.queries = args.queries;
    scale.seeds = args.seeds;

    let mut figures = BTreeMap::new();
    let mut tables = Vec::new();
    let experiments = Experiment::all();
    let progress = output::step_progress(Some(experiments.len() as u64));
    progress.tick();
    for experiment in progress.wrap_iter(experiments.into_iter()) {
        for (name, figure) in
            experiment.run(scale).with_context(|| format!("{experiment} failed"))?
        {
            args.replace.write_result(&args.out.join(format!("{name}.svg")), &figure.to_svg()?)?;
            args.replace.write_result(&args.out.join(format!("{name}.csv")), &figure.to_csv())?;
            tables.push(figure.to_markdown());
            figures.insert(name, figure);
        }
    }
    drop(progress);

    let tables = tables.join("\n");
    args.replace.write_result(&tables_path, &tables)?;
    output::report(args.json, &figures, |_| tables.trim_end().to_owned())
}
