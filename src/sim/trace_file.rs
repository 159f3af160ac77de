//! Reads the trace that a command names.

use std::{
    fs::File,
    io::{self, Write},
    path::Path,
};

use anyhow::Context;
use eeva_sim::{ReadOptions, Trace};

use crate::common::output::{escape, format_size};

/// Also reports the trace's format and size on stderr.
pub fn read(path: &Path, options: &ReadOptions) -> anyhow::Result<Trace> {
    let failed = || format!("cannot read the trace {}", path.display());
    let (trace, report) = if path == Path::new("-") {
        Trace::read(io::stdin().lock(), options).with_context(failed)?
    } else {
        Trace::read(File::open(path).with_context(failed)?, options).with_context(failed)?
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
