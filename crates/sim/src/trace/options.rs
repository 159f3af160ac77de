//! The trace formats, the options for reading a trace, and the report on what was read.

use std::{fmt, num::NonZeroU64, str::FromStr};

use super::Columns;
use crate::{ParseError, choose};

/// The layouts of a trace file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Format {
    /// Columns such as `op`, `table` and `page`.
    Csv,
    /// One page number per line.
    Pages,
    /// Lines of `start count ignored sequence`, from the ARC paper.
    Arc,
    /// libCacheSim's 24-byte binary records.
    OracleGeneral,
    /// Columns named `pg_id` and `req_info`, from the EEvA authors' generator.
    Authors,
    /// MSR Cambridge: `time,host,disk,op,offset,size,latency`.
    Msr,
    /// The Storage Performance Council's `unit,sector,size,op,time`.
    Spc,
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Csv => "csv",
            Self::Pages => "pages",
            Self::Arc => "arc",
            Self::OracleGeneral => "oracle-general",
            Self::Authors => "authors",
            Self::Msr => "msr",
            Self::Spc => "spc",
        })
    }
}

impl FromStr for Format {
    type Err = ParseError;

    fn from_str(name: &str) -> Result<Self, ParseError> {
        use Format::*;
        choose("format", name, [Csv, Pages, Arc, OracleGeneral, Authors, Msr, Spc])
    }
}

/// How to read a file. Start from [`ReadOptions::default`] and set what differs.
#[derive(Clone, Debug, clap::Args)]
#[command(about = None, long_about = None, next_help_heading = "Reading the trace")]
#[non_exhaustive]
pub struct ReadOptions {
    /// csv, pages, arc, msr, spc, oracle-general or authors [default: detected]
    #[arg(long)]
    pub format: Option<Format>,
    /// Which column is which, by name or by number from 1, such as op=4,offset=5,size=6. The roles
    /// are op, table, size, and one of page, key (any text) and offset [default: by the header]
    #[arg(long, value_name = "ROLE=COLUMN,...", conflicts_with = "format")]
    pub columns: Option<Columns>,
    /// The size of the pages that offsets and sizes are turned into
    #[arg(long = "page-size", value_name = "SIZE", default_value = "8KiB", value_parser = parse_unit)]
    pub page_bytes: NonZeroU64,
    /// What offsets count, such as 512 for sectors [default: bytes, or 512 for spc]
    #[arg(long = "offset-unit", value_name = "SIZE", value_parser = parse_unit)]
    pub offset_unit_bytes: Option<NonZeroU64>,
}

fn parse_unit(text: &str) -> Result<NonZeroU64, String> {
    let bytes = eeva_input::parse_size(text).map_err(|error| error.to_string())?;
    NonZeroU64::new(bytes).ok_or_else(|| "expected a size above 0".into())
}

impl Default for ReadOptions {
    fn default() -> Self {
        const PAGE_BYTES: NonZeroU64 = NonZeroU64::new(8192).unwrap();
        Self { format: None, columns: None, page_bytes: PAGE_BYTES, offset_unit_bytes: None }
    }
}

/// How a file was understood.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ReadReport {
    /// The format found.
    pub format: Format,
    /// How many lines were taken for titles, comments or repeated headers.
    pub skipped_lines: u64,
    /// The number of the first such line.
    pub first_skipped_line: Option<u64>,
    /// The header's columns that played no part.
    pub ignored_columns: Vec<String>,
    /// The size of a page, if the file had offsets to turn into pages.
    pub page_bytes: Option<u64>,
}

impl ReadReport {
    pub(super) fn new(format: Format) -> Self {
        Self {
            format,
            skipped_lines: 0,
            first_skipped_line: None,
            ignored_columns: Vec::new(),
            page_bytes: None,
        }
    }

    pub(super) fn skip(&mut self, line: u64) {
        self.skipped_lines += 1;
        self.first_skipped_line.get_or_insert(line);
    }
}
