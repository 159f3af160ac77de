//! `eeva drop`.

use anyhow::{Context, anyhow};
use eeva_client::{Table, blocking::Client};
use eeva_volume::lock_out_mounts;

use super::{
    listing::{Listing, volume_totals},
    source::if_no_table,
};
use crate::common::{
    connection::{ClientFlags, Connection, connect},
    output, runtime,
};

#[derive(clap::Args)]
pub struct Args {
    /// The table to remove, with all of its pages
    #[arg(long, value_name = "NAME")]
    table: String,
    #[command(flatten)]
    flags: ClientFlags,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let client = args.flags.connection.writer()?;
    let table = client.table(&args.table).map_err(if_no_table);
    let dropped = table.and_then(|table| drop_table(table, &client, &args.flags.connection));
    let listing = dropped.context("cannot drop the table")?;
    output::report(args.flags.json, &listing, |listing| format!("dropped {listing}"))
}

/// Refuses a volume that is mounted.
pub(super) fn drop_table(
    table: Table,
    client: &Client,
    connection: &Connection,
) -> anyhow::Result<Listing> {
    let totals = volume_totals(&table, client, None);
    // Even a volume whose header can't be read may be mounted.
    let is_volume = !matches!(totals, Err(eeva_volume::Error::NotAVolume));
    let listing = Listing::with_totals(table, totals.ok(), client.page_size());
    if is_volume {
        runtime::start_on_this_thread()?.block_on(drop_volume(&listing.table, connection))?;
    } else {
        client.drop_table(listing.table.id).map_err(if_no_table)?;
    }
    Ok(listing)
}

async fn drop_volume(table: &Table, connection: &Connection) -> anyhow::Result<()> {
    let client = connect(connection.options()?.prefer_replicas(false)).await?;
    let _lease = lock_out_mounts(&client, table).await.map_err(|error| match error {
        eeva_volume::Error::Mounted => anyhow!("the volume is mounted; unmount it first"),
        other => other.into(),
    })?;
    Ok(client.drop_table(table.id).await?)
}
