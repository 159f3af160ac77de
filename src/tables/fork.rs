//! `eeva fork`.

use anyhow::{Context, anyhow, ensure};
use eeva_client::{
    Error, TableId,
    blocking::{Client, Snapshot},
};

use super::{
    listing::Listing,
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
    let mut forks = Vec::new();
    for (source, name) in args.table.iter().zip(&args.names) {
        let table = match &snapshot {
            Some(snapshot) => find_table(client, snapshot, source),
            None => client.table(source),
        };
        let table = table.map_err(|error| args.source.if_no_table(error, at.as_ref()))?;
        forks.push((table.id, name.as_str()));
    }
    fork_tables(&forks, args.replace, client, snapshot.as_ref())
}

/// Forks tables of `snapshot`, or else of the latest state.
pub(super) fn fork_tables(
    forks: &[(TableId, &str)],
    replaces: bool,
    client: &Client,
    snapshot: Option<&Snapshot>,
) -> anyhow::Result<Vec<Listing>> {
    let copies = match snapshot {
        Some(snapshot) if replaces => snapshot.fork_replacing(forks),
        Some(snapshot) => snapshot.fork(forks),
        None if replaces => client.fork_replacing(forks),
        None => client.fork(forks),
    };
    let copies = copies.map_err(|error| match error {
        Error::AlreadyExists(_) if !replaces => {
            anyhow!("{error}; choose another name, or add --replace")
        }
        other => other.into(),
    })?;
    let at = snapshot.and_then(At::of);
    Ok(copies.into_iter().map(|table| Listing::new(table, client, None).at(at.as_ref())).collect())
}

pub(super) fn describe(source: &str, copy: &Listing) -> String {
    let was_replaced = copy.table.replaced_at == copy.table.version;
    format!("forked {} {} {copy}", escape(source), if was_replaced { "over" } else { "as" })
}
