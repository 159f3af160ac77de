//! The commands on tables: `tables`, `drop`, `rename`, `fork`, `diff`, `history`, `snapshot`,
//! `import` and `export`.
//!
//! A command that changes something talks to the writer, even with `--prefer-replicas`. An export
//! reads from one snapshot, and its file appears whole or not at all. An import fills a staging
//! table, which takes the name only when complete; after a kill, the next import of that name drops
//! it.

pub mod diff;
pub mod drop;
pub mod export;
pub mod fork;
pub mod history;
pub mod import;
pub mod list;
pub mod rename;
pub mod snapshot;
mod source;
mod sqlite_source;

use std::fmt;

use eeva_client::{Table, blocking::Client};
use serde::Serialize;

use self::source::{At, as_of};
use crate::common::output::{counted, escape, format_size};

/// A table as the commands report it.
#[derive(Serialize)]
struct Listing {
    #[serde(flatten)]
    table: Table,
    /// The table's length as a file. Pages never written take no space in the store.
    bytes: u64,
    /// The commit that was found, if the table was taken from a past moment.
    #[serde(skip_serializing_if = "Option::is_none")]
    at: Option<At>,
}

impl Listing {
    fn new(table: Table, client: &Client) -> Self {
        Self { bytes: table.bytes(client.page_size()), table, at: None }
    }

    fn at(self, at: Option<&At>) -> Self {
        Self { at: at.cloned(), ..self }
    }
}

impl fmt::Display for Listing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Table { name, page_count, .. } = &self.table;
        let pages = counted(*page_count, "page");
        let size = format_size(self.bytes);
        write!(f, "{}: {pages}, {size}{}", escape(name), as_of(self.at.as_ref()))
    }
}
