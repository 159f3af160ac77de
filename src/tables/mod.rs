//! The commands on tables: `tables`, `drop`, `fork`, `snapshot`, `import` and `export`.
//!
//! A command that changes something talks to the writer, even with `--prefer-replicas`. An export
//! reads from one snapshot, and its file appears whole or not at all. An import fills a staging
//! table, which takes the name only when complete; after a kill, the next import of that name drops
//! it.

pub mod drop;
pub mod export;
pub mod fork;
pub mod import;
pub mod list;
pub mod snapshot;
mod sqlite_source;

use std::fmt;

use eeva_client::{Table, blocking::Client};
use serde::Serialize;

use crate::common::output::{counted, escape, format_size};

/// A table as the commands report it.
#[derive(Serialize)]
struct Listing {
    #[serde(flatten)]
    table: Table,
    /// The table's length as a file. Pages never written take no space in the store.
    bytes: u64,
}

impl Listing {
    fn new(table: Table, client: &Client) -> Self {
        Self { bytes: table.page_count.saturating_mul(client.page_size() as u64), table }
    }
}

impl fmt::Display for Listing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Table { name, page_count, .. } = &self.table;
        let pages = counted(*page_count, "page");
        write!(f, "{}: {pages}, {}", escape(name), format_size(self.bytes))
    }
}
