//! A table as the commands report it.

use std::fmt;

use eeva_client::{Table, blocking::Client};
use serde::Serialize;

use crate::common::output::{counted, escape, format_size};

#[derive(Serialize)]
pub struct Listing {
    #[serde(flatten)]
    pub table: Table,
    /// The table's length as a file. Pages never written take no space in the store.
    pub bytes: u64,
}

impl Listing {
    pub fn new(table: Table, client: &Client) -> Self {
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
