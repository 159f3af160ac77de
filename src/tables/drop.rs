//! `eeva drop`.

use anyhow::Context;

use crate::{connect::Connection, output, tables::Listing};

#[derive(clap::Args)]
pub struct Args {
    /// The table to remove, with all of its pages
    #[arg(long, value_name = "NAME")]
    table: String,
    /// Report as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    connection: Connection,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let client = args.connection.writer()?;
    let table = client.table(&args.table);
    let dropped = table.and_then(|table| client.drop_table(table.id).map(|()| table));
    let listing = Listing::new(dropped.context("cannot drop the table")?, &client);
    output::report(args.json, &listing, |listing| format!("dropped {listing}"))
}
