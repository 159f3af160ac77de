//! `eeva rename`.

use anyhow::{Context, anyhow};
use eeva_client::Error;

use super::{listing::Listing, source::if_no_table};
use crate::common::{
    connection::ClientFlags,
    output::{self, escape},
};

#[derive(clap::Args)]
pub struct Args {
    /// The table to rename
    #[arg(long, value_name = "NAME")]
    table: String,
    /// Its new name, which must be free
    #[arg(long = "as", value_name = "NAME")]
    name: String,
    #[command(flatten)]
    flags: ClientFlags,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let client = args.flags.connection.writer()?;
    let table = client.table(&args.table);
    let renamed = table.and_then(|table| client.rename_table(table.id, &args.name));
    let renamed = renamed.map_err(with_advice).context("cannot rename the table")?;
    output::report(args.flags.json, &Listing::new(renamed, &client, None), |listing| {
        format!("renamed {} as {listing}", escape(&args.table))
    })
}

fn with_advice(error: Error) -> anyhow::Error {
    match error {
        Error::AlreadyExists(_) => {
            anyhow!("{error}; choose another name, or overwrite it with `eeva fork --replace`")
        }
        other => if_no_table(other),
    }
}
