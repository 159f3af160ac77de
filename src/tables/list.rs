//! `eeva tables`.

use std::collections::HashMap;

use anyhow::Context;
use eeva_client::{Usage, blocking::Client};
use serde::Serialize;

use super::{
    listing::Listing,
    source::{At, SourceFlags},
};
use crate::common::{
    connection::{ClientFlags, flush_blocking},
    output::{self, format_size},
};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    source: SourceFlags,
    #[command(flatten)]
    flags: ClientFlags,
}

#[derive(Serialize)]
struct Row {
    #[serde(flatten)]
    listing: Listing,
    /// The bytes that no fork and no named snapshot shares, which dropping the table would free.
    own_bytes: Option<u64>,
    /// The name of the table that this one was forked or replaced from, unless that is gone.
    parent_name: Option<String>,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    report(&args, |_| true).context("cannot list the tables")
}

pub(super) fn run_for_volumes(args: Args) -> anyhow::Result<()> {
    report(&args, |row| row.listing.files.is_some()).context("cannot list the volumes")
}

fn report(args: &Args, is_shown: fn(&Row) -> bool) -> anyhow::Result<()> {
    let client = args.flags.connection.reader()?;
    let listed = list(&args.source, &client);
    flush_blocking(&client);
    let (mut rows, at) = listed?;
    rows.retain(is_shown);
    output::report(args.flags.json, &rows, |rows| {
        let header = ["name", "id", "pages", "size", "version", "own", "parent", "files"];
        let table = output::table(header, 1, rows.iter().map(Row::cells));
        match at {
            Some(at) => format!("as of {at}\n{table}"),
            None => table,
        }
    })
}

fn list(source: &SourceFlags, client: &Client) -> anyhow::Result<(Vec<Row>, Option<At>)> {
    let snapshot = source.open(client)?;
    let at = snapshot.as_ref().and_then(At::of);
    let (tables, usage) = match &snapshot {
        Some(snapshot) => (snapshot.tables()?, Usage::default()),
        None => (client.tables()?, client.usage()?),
    };
    let names: HashMap<_, _> = tables.iter().map(|table| (table.id, table.name.clone())).collect();
    let rows = tables.into_iter().map(|table| {
        let own_pages = usage.tables.get(&table.id);
        let own_bytes = own_pages.map(|pages| pages.saturating_mul(client.page_size() as u64));
        let parent_name = table.parent.and_then(|parent| names.get(&parent)).cloned();
        let listing = Listing::new(table, client, snapshot.as_ref()).at(at.as_ref());
        Row { listing, own_bytes, parent_name }
    });
    Ok((rows.collect(), at))
}

impl Row {
    fn cells(&self) -> [String; 8] {
        let Listing { table, bytes, files, pages, .. } = &self.listing;
        let parent = match (&self.parent_name, table.parent) {
            (Some(name), _) => name.clone(),
            (None, Some(id)) => format!("(dropped, id {id})"),
            (None, None) => "-".into(),
        };
        [
            table.name.clone(),
            table.id.to_string(),
            pages.to_string(),
            format_size(*bytes),
            table.version.to_string(),
            self.own_bytes.map_or("-".into(), format_size),
            parent,
            files.map_or("-".into(), |files| files.to_string()),
        ]
    }
}
