//! `eeva tables`.

use eeva_client::Usage;
use serde::Serialize;

use super::Listing;
use crate::common::{
    connection::{ClientFlags, named_snapshot},
    output::{self, format_size},
};

#[derive(clap::Args)]
pub struct Args {
    /// List the tables in this named snapshot
    #[arg(long, value_name = "NAME")]
    snapshot: Option<String>,
    #[command(flatten)]
    flags: ClientFlags,
}

#[derive(Serialize)]
struct Row {
    #[serde(flatten)]
    listing: Listing,
    /// The bytes that no fork and no named snapshot shares, which dropping the table would free.
    own_bytes: Option<u64>,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let client = args.flags.connection.reader()?;
    let (tables, usage) = match &args.snapshot {
        Some(name) => (named_snapshot(&client, name)?.tables()?, Usage::default()),
        None => (client.tables()?, client.usage()?),
    };
    let rows = tables.into_iter().map(|table| {
        let own_pages = usage.tables.get(&table.id);
        let own_bytes = own_pages.map(|pages| pages.saturating_mul(client.page_size() as u64));
        Row { listing: Listing::new(table, &client), own_bytes }
    });
    output::report(args.flags.json, &Vec::from_iter(rows), |rows| {
        let rows = rows.iter().map(|Row { listing: Listing { table, bytes }, own_bytes }| {
            [
                table.name.clone(),
                table.id.to_string(),
                table.page_count.to_string(),
                format_size(*bytes),
                table.version.to_string(),
                own_bytes.map_or("-".into(), format_size),
            ]
        });
        output::table(["name", "id", "pages", "size", "version", "own"], 1, rows)
    })
}
