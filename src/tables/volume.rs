//! `eeva volume`. A volume is one table, so these are the commands on tables, limited to volumes.

use std::time::Duration;

use anyhow::{Context, anyhow};
use eeva_client::{Error, Table, blocking::Client};

use super::{
    drop::drop_table,
    fork::{describe, fork_tables},
    list,
    listing::{Listing, volume_totals},
    source::{At, SourceFlags, find_table},
};
use crate::common::{
    connection::{ClientFlags, flush_blocking},
    logging, output,
};

#[derive(clap::Subcommand)]
pub enum Command {
    /// List the volumes. `own` is what no fork or named snapshot shares, which a drop would free
    List(list::Args),
    /// Remove a volume that is not mounted, with all its files
    Drop(DropArgs),
    /// Copy a volume in an instant, even while it is in use, as a power cut would leave it
    Fork(ForkArgs),
}

#[derive(clap::Args)]
pub struct DropArgs {
    /// The volume to remove
    name: String,
    #[command(flatten)]
    flags: ClientFlags,
}

#[derive(clap::Args)]
pub struct ForkArgs {
    /// The volume to copy
    name: String,
    /// The name of its copy
    #[arg(long = "as", value_name = "NEW")]
    new_name: String,
    /// If a volume has the copy's name, give it the source's files. Its mount then fails every call
    #[arg(long)]
    replace: bool,
    #[command(flatten)]
    source: SourceFlags,
    #[command(flatten)]
    flags: ClientFlags,
}

pub fn run(command: Command) -> anyhow::Result<()> {
    match command {
        Command::List(args) => list::run_for_volumes(args),
        Command::Drop(args) => {
            let dropped = drop(&args).with_context(|| format!("cannot drop {:?}", args.name))?;
            output::report(args.flags.json, &dropped, |listing| format!("dropped {listing}"))
        }
        Command::Fork(args) => {
            logging::start_for_warnings();
            let failed = || format!("cannot fork {:?}", args.name);
            let client = args.flags.connection.writer().with_context(failed)?;
            let copy = fork(&args, &client);
            flush_blocking(&client);
            let copy = copy.with_context(failed)?;
            output::report(args.flags.json, &copy, |copy| describe(&args.name, copy))
        }
    }
}

fn drop(args: &DropArgs) -> anyhow::Result<Listing> {
    let client = args.flags.connection.writer()?;
    let if_no_volume = |error| SourceFlags::default().if_no_volume(error, &args.name, None);
    let table = client.table(&args.name).map_err(if_no_volume)?;
    volume_totals(&table, &client, None)?;
    drop_table(table, &client, &args.flags.connection)
}

fn is_mounted(table: &Table, client: &Client) -> Result<bool, Error> {
    Ok(client.lease(table.id, Duration::from_secs(1)).acquire(Duration::ZERO)?.is_none())
}

fn fork(args: &ForkArgs, client: &Client) -> anyhow::Result<Listing> {
    let snapshot = args.source.open(client)?;
    let at = snapshot.as_ref().and_then(At::of);
    let source = match &snapshot {
        Some(snapshot) => find_table(client, snapshot, &args.name),
        None => client.table(&args.name),
    };
    let source =
        source.map_err(|error| args.source.if_no_volume(error, &args.name, at.as_ref()))?;
    volume_totals(&source, client, snapshot.as_ref())?;
    match client.table(&args.new_name) {
        Ok(target) => {
            let taken = || format!("the name {:?} is taken", args.new_name);
            volume_totals(&target, client, None).with_context(taken)?;
            if args.replace && is_mounted(&target, client)? {
                tracing::warn!(
                    "{:?} is mounted; that mount fails every call once it is replaced",
                    target.name
                );
            }
        }
        Err(Error::NotFound(_)) => {}
        Err(error) => return Err(error.into()),
    }
    let forks = [(source.id, args.new_name.as_str())];
    let copies = fork_tables(&forks, args.replace, client, snapshot.as_ref())?;
    copies.into_iter().next().ok_or_else(|| anyhow!("the server has made no copy"))
}
