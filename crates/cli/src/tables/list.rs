//! `eeva tables`.

use super::Listing;
use crate::{connect::Connection, output, units::format_size};

#[derive(clap::Args)]
pub struct Args {
    /// Report as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    connection: Connection,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let client = args.connection.blocking()?;
    let listings: Vec<_> =
        client.tables()?.into_iter().map(|table| Listing::new(table, &client)).collect();
    output::report(args.json, &listings, |listings| {
        let rows = listings.iter().map(|Listing { table, bytes }| {
            [
                table.name.clone(),
                table.id.to_string(),
                table.page_count.to_string(),
                format_size(*bytes),
                table.version.to_string(),
            ]
        });
        output::table(["name", "id", "pages", "size", "version"], 1, rows)
    })
}
