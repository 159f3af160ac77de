//! A table or a volume as the commands report it.

use std::fmt;

use eeva_client::{
    Table,
    blocking::{Client, Snapshot},
};
use eeva_volume::{Error, HEADER_PAGE, Totals, may_be_volume, totals_in};
use serde::Serialize;

use super::source::{At, as_of};
use crate::common::output::{counted, escape, format_size};

#[derive(Serialize)]
pub(super) struct Listing {
    #[serde(flatten)]
    pub table: Table,
    /// A table's length as a file, though pages never written take no space. For a volume, the size of
    /// its written pages.
    pub bytes: u64,
    /// For a volume, how many files of any kind it has.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub files: Option<u64>,
    /// The pages that `bytes` stands for.
    #[serde(skip)]
    pub pages: u64,
    /// The commit that was found, if the table was taken from a past moment.
    #[serde(skip_serializing_if = "Option::is_none")]
    at: Option<At>,
}

impl Listing {
    /// Describes a table of `snapshot`, or else of the latest state. A volume whose header can't be read
    /// is shown as a table, so that it can still be listed and dropped.
    pub fn new(table: Table, client: &Client, snapshot: Option<&Snapshot>) -> Self {
        let totals = volume_totals(&table, client, snapshot).ok();
        Self::with_totals(table, totals, client.page_size())
    }

    /// For a caller that has already asked for the [`volume_totals`].
    pub fn with_totals(table: Table, totals: Option<Totals>, page_size: usize) -> Self {
        Self {
            bytes: match totals {
                Some(totals) => totals.pages.saturating_mul(page_size as u64),
                None => table.bytes(page_size),
            },
            files: totals.map(|totals| totals.files),
            pages: totals.map_or(table.page_count, |totals| totals.pages),
            table,
            at: None,
        }
    }

    pub fn at(self, at: Option<&At>) -> Self {
        Self { at: at.cloned(), ..self }
    }
}

impl fmt::Display for Listing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let contents = match self.files {
            Some(files) => counted(files, "file"),
            None => counted(self.pages, "page"),
        };
        let size = format_size(self.bytes);
        write!(f, "{}: {contents}, {size}{}", escape(&self.table.name), as_of(self.at.as_ref()))
    }
}

/// Fails unless the table is a volume.
pub(super) fn volume_totals(
    table: &Table,
    client: &Client,
    snapshot: Option<&Snapshot>,
) -> Result<Totals, Error> {
    if !may_be_volume(table) {
        return Err(Error::NotAVolume);
    }
    let header = match snapshot {
        Some(snapshot) => snapshot.read_page(table.id, HEADER_PAGE)?,
        None => client.read_page(table.id, HEADER_PAGE)?,
    };
    totals_in(&header.data)
}
