//! `eeva diff`.

use anyhow::{Context, ensure};
use eeva_client::blocking::Client;
use serde::Serialize;

use super::{
    listing::Listing,
    source::{At, SourceFlags, as_of, find_table, if_no_table},
};
use crate::common::{
    connection::{ClientFlags, flush_blocking},
    output::{self, counted},
};

/// The most ranges that the text lists.
const MAX_SHOWN_RANGES: usize = 20;

#[derive(clap::Args)]
pub struct Args {
    /// The table to compare, as it is now
    #[arg(long, value_name = "NAME")]
    table: String,
    /// The table to compare it with, at the chosen moment or snapshot [default: the same table]
    #[arg(long, value_name = "NAME")]
    against: Option<String>,
    #[command(flatten)]
    source: SourceFlags,
    #[command(flatten)]
    flags: ClientFlags,
}

#[derive(Serialize)]
struct Report {
    changed_pages: u64,
    ranges: Vec<PageRange>,
    table: Listing,
    against: Listing,
    /// The commit that was found for a past moment.
    #[serde(skip_serializing_if = "Option::is_none")]
    at: Option<At>,
}

#[derive(Serialize)]
struct PageRange {
    first_page: u64,
    page_count: u64,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let client = args.flags.connection.reader()?;
    let report = compare(&args, &client);
    flush_blocking(&client);
    output::report(args.flags.json, &report.context("cannot compare")?, describe)
}

fn compare(args: &Args, client: &Client) -> anyhow::Result<Report> {
    let now = client.lasting_snapshot()?;
    let table = now.table(&args.table).map_err(if_no_table)?;
    let then = args.source.open(client)?;
    ensure!(
        then.is_some() || args.against.is_some(),
        "say what to compare it with: --against, --snapshot, --at-time or --at-version"
    );
    let then = then.unwrap_or_else(|| now.clone());
    let at = At::of(&then);
    let against = find_table(client, &then, args.against.as_ref().unwrap_or(&args.table));
    let against = against.map_err(|error| args.source.if_no_table(error, at.as_ref()))?;
    let bar = output::step_progress(Some(table.page_count.max(against.page_count)));
    let changed = now.diff(&table, (&then, &against), |page| bar.set_position(page))?;
    let ranges = changed
        .into_iter()
        .map(|pages| PageRange { first_page: pages.start, page_count: pages.end - pages.start });
    let ranges = Vec::from_iter(ranges);
    Ok(Report {
        changed_pages: ranges.iter().map(|range| range.page_count).sum(),
        ranges,
        table: Listing::new(table, client, Some(&now)),
        against: Listing::new(against, client, Some(&then)),
        at,
    })
}

fn describe(Report { changed_pages, ranges, table, against, at }: &Report) -> String {
    let mut text = format!("compared {table}\n    with {against}{}\n", as_of(at.as_ref()));
    text += &format!("{} changed", counted(*changed_pages, "page"));
    let shown = ranges.iter().take(MAX_SHOWN_RANGES).map(|range| match range.page_count {
        1 => range.first_page.to_string(),
        count => format!("{}-{}", range.first_page, range.first_page + count - 1),
    });
    if !ranges.is_empty() {
        text += &format!(": {}", Vec::from_iter(shown).join(", "));
    }
    if ranges.len() > MAX_SHOWN_RANGES {
        let more = counted((ranges.len() - MAX_SHOWN_RANGES) as u64, "more range");
        text += &format!(" and {more}, which --json lists");
    }
    if table.bytes != against.bytes {
        text += &format!("\nthe sizes differ: {} and {} bytes", table.bytes, against.bytes);
    }
    text
}
