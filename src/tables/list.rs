//! `eeva tables`.

use eeva_client::{Error, Usage};
use serde::Serialize;

use super::Listing;
use crate::{
    connect::{Connection, named_snapshot},
    output,
    units::format_size,
};

#[derive(clap::Args)]
pub struct Args {
    /// List those in this named snapshot
    #[arg(long, value_name = "NAME")]
    snapshot: Option<String>,
    /// Report as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    connection: Connection,
}

#[derive(Serialize)]
struct Row {
    #[serde(flatten)]
    listing: Listing,
    /// What no fork and no named snapshot shares, and dropping the table would free.
    own_bytes: Option<u64>,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let client = args.connection.reader()?;
    let (tables, usage) = match &args.snapshot {
        Some(name) => (named_snapshot(&client, name)?.tables()?, Usage::default()),
        None => match (client.tables()?, client.usage()) {
            (tables, Err(Error::Unimplemented(_))) => (tables, Usage::default()),
            (tables, usage) => (tables, usage?),
        },
    };
    let rows = tables.into_iter().map(|table| Row {
        own_bytes: usage
            .tables
            .get(&table.id)
            .map(|pages| pages.saturating_mul(client.page_size() as u64)),
        listing: Listing::new(table, &client),
    });
    output::report(args.json, &Vec::from_iter(rows), |rows| {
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
