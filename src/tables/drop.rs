//! `eeva drop`.

use anyhow::Context;

use super::{Listing, source::if_no_table};
use crate::common::{connection::ClientFlags, output};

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
    let table = client.table(&args.table);
    let dropped = table.and_then(|table| client.drop_table(table.id).map(|()| table));
    let listing =
        Listing::new(dropped.map_err(if_no_table).context("cannot drop the table")?, &client);
    output::report(args.flags.json, &listing, |listing| format!("dropped {listing}"))
}
