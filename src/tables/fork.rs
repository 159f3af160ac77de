//! `eeva fork`.

use anyhow::{Context, ensure};

use super::Listing;
use crate::common::{
    connection::{ClientFlags, if_no_table, named_snapshot},
    output::{self, escape},
};

#[derive(clap::Args)]
pub struct Args {
    /// A table to copy. Repeat it, with --as, to copy several as of one commit
    #[arg(long, value_name = "NAME", required = true)]
    table: Vec<String>,
    /// The name of its copy
    #[arg(long = "as", value_name = "NAME", required = true)]
    names: Vec<String>,
    /// Copy the tables as this named snapshot has them
    #[arg(long, value_name = "NAME")]
    snapshot: Option<String>,
    #[command(flatten)]
    flags: ClientFlags,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let tables = args.table.len();
    let names = args.names.len();
    ensure!(tables == names, "each --table needs one --as, and there are {tables} and {names}");
    let listings = fork(&args).context("cannot fork")?;
    output::report(args.flags.json, &listings, |listings| {
        let describe =
            |(source, copy): (&String, _)| format!("forked {} as {copy}", escape(source));
        args.table.iter().zip(listings).map(describe).collect::<Vec<_>>().join("\n")
    })
}

fn fork(args: &Args) -> anyhow::Result<Vec<Listing>> {
    let client = args.flags.connection.writer()?;
    let snapshot = args.snapshot.as_deref();
    let named = snapshot.map(|name| named_snapshot(&client, name)).transpose()?;
    let mut forks = Vec::new();
    for (source, name) in args.table.iter().zip(&args.names) {
        let table =
            named.as_ref().map_or_else(|| client.table(source), |named| named.table(source));
        forks.push((table.map_err(|error| if_no_table(error, snapshot))?.id, name.as_str()));
    }
    let copies = named.map_or_else(|| client.fork(&forks), |named| named.fork(&forks));
    let copies = copies.map_err(|error| if_no_table(error, snapshot))?;
    Ok(copies.into_iter().map(|table| Listing::new(table, &client)).collect())
}
