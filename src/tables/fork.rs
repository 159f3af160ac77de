//! `eeva fork`.

use anyhow::{Context, anyhow, ensure};
use eeva_client::{Error, blocking::Client};

use super::{
    Listing,
    source::{At, SourceFlags, find_table},
};
use crate::common::{
    connection::{ClientFlags, flush_blocking},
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
    /// If a table has the copy's name, give it the source's contents. It keeps its id and its connections
    #[arg(long)]
    replace: bool,
    #[command(flatten)]
    source: SourceFlags,
    #[command(flatten)]
    flags: ClientFlags,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let tables = args.table.len();
    let names = args.names.len();
    ensure!(tables == names, "each --table needs one --as, and there are {tables} and {names}");
    let client = args.flags.connection.writer().context("cannot fork")?;
    let listings = fork(&args, &client);
    flush_blocking(&client);
    output::report(args.flags.json, &listings.context("cannot fork")?, |listings| {
        let lines = args.table.iter().zip(listings).map(|(source, copy)| describe(source, copy));
        lines.collect::<Vec<_>>().join("\n")
    })
}

fn fork(args: &Args, client: &Client) -> anyhow::Result<Vec<Listing>> {
    let snapshot = args.source.open(client)?;
    let at = snapshot.as_ref().and_then(At::of);
    let with_advice = |error| match error {
        Error::AlreadyExists(_) if !args.replace => {
            anyhow!("{error}; choose another name, or add --replace")
        }
        other => args.source.if_no_table(other, at.as_ref()),
    };
    let mut forks = Vec::new();
    for (source, name) in args.table.iter().zip(&args.names) {
        let table = match &snapshot {
            Some(snapshot) => find_table(client, snapshot, source),
            None => client.table(source),
        };
        forks.push((table.map_err(with_advice)?.id, name.as_str()));
    }
    let copies = match &snapshot {
        Some(snapshot) if args.replace => snapshot.fork_replacing(&forks),
        Some(snapshot) => snapshot.fork(&forks),
        None if args.replace => client.fork_replacing(&forks),
        None => client.fork(&forks),
    };
    let copies = copies.map_err(with_advice)?.into_iter();
    Ok(copies.map(|table| Listing::new(table, client).at(at.as_ref())).collect())
}

fn describe(source: &str, copy: &Listing) -> String {
    let was_replaced = copy.table.replaced_at == copy.table.version;
    format!("forked {} {} {copy}", escape(source), if was_replaced { "over" } else { "as" })
}
