//! The flags that say how to read a trace.

use std::{
    fs::File,
    io::{self, Write},
    num::NonZeroU64,
    path::Path,
};

use anyhow::Context;
use eeva_input::parse_size;
use eeva_sim::{Columns, Format, ReadOptions, Trace};

use crate::common::output::{escape, format_size};

#[derive(clap::Args)]
#[command(next_help_heading = "Reading the trace")]
pub struct TraceFlags {
    /// csv, pages, arc, msr, spc, oracle-general or authors [default: detected]
    #[arg(long)]
    format: Option<Format>,
    /// Which column is which, by name or by number from 1, such as op=4,offset=5,size=6. The roles
    /// are op, table, size, and one of page, key (any text) and offset [default: by the header]
    #[arg(long, value_name = "ROLE=COLUMN,...", conflicts_with = "format")]
    columns: Option<Columns>,
    /// The size of the pages that offsets and sizes are turned into
    #[arg(long, value_name = "SIZE", default_value = "8KiB", value_parser = parse_unit)]
    pub page_size: NonZeroU64,
    /// What offsets count, such as 512 for sectors [default: bytes, or 512 for spc]
    #[arg(long, value_name = "SIZE", value_parser = parse_unit)]
    offset_unit: Option<NonZeroU64>,
}

fn parse_unit(text: &str) -> anyhow::Result<NonZeroU64> {
    NonZeroU64::new(parse_size(text)?).context("expected a size above 0")
}

impl TraceFlags {
    /// Reads the trace, and reports its format and size on stderr.
    pub fn read(self, path: &Path) -> anyhow::Result<Trace> {
        read_trace(path, self).with_context(|| format!("cannot read the trace {}", path.display()))
    }
}

fn read_trace(path: &Path, trace_flags: TraceFlags) -> anyhow::Result<Trace> {
    let mut options = ReadOptions::default();
    options.format = trace_flags.format;
    options.columns = trace_flags.columns;
    options.page_bytes = trace_flags.page_size;
    options.offset_unit_bytes = trace_flags.offset_unit;
    let (trace, report) = if path == Path::new("-") {
        Trace::read(io::stdin().lock(), &options)?
    } else {
        Trace::read(File::open(path)?, &options)?
    };
    let requests = trace.requests();
    let pages = trace.distinct_pages();
    let mut note = format!("{requests} requests to {pages} pages, in the {} format", report.format);
    if let Some(bytes) = report.page_bytes {
        note += &format!("; offsets became pages of {} (--page-size)", format_size(bytes));
    }
    if !report.ignored_columns.is_empty() {
        note += &format!("; ignored the columns {}", escape(&report.ignored_columns.join(", ")));
    }
    if let Some(first) = report.first_skipped_line {
        note += &match report.skipped_lines {
            1 => format!("; skipped line {first} as a title or comment"),
            lines => format!("; skipped {lines} lines of titles or comments, from line {first}"),
        };
    }
    let _ = writeln!(io::stderr(), "{note}");
    Ok(trace)
}
