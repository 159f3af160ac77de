//! `eeva check`.

use std::{fmt::Write, path::PathBuf};

use anyhow::{Context, ensure};
use eeva_engine::CheckReport;
use serde::Serialize;

use crate::common::{
    logging,
    output::{self, counted, escape},
    runtime,
    s3_flags::S3Flags,
};

/// The text report lists at most this many pages of each table. The JSON has them all.
const MAX_LISTED_PAGES: usize = 100;

#[derive(clap::Args)]
pub struct Args {
    /// The directory of a store that no server is using
    #[arg(long, env = "EEVA_DATA_DIR", value_name = "DIR", default_value = "./eeva-data")]
    data_dir: PathBuf,
    /// Verify this remote instead, a folder or s3://BUCKET/PREFIX. Its writer may be running
    #[arg(long, alias = "from", value_name = "PATH_OR_URL")]
    remote: Option<String>,
    #[command(flatten)]
    s3: S3Flags,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Report {
    sound: bool,
    tables: u64,
    named_snapshots: u64,
    pages: u64,
    logged_commits: u64,
    problems: Vec<String>,
    warnings: Vec<String>,
    damaged_tables: Vec<DamagedTable>,
}

#[derive(Serialize)]
struct DamagedTable {
    id: u32,
    name: String,
    /// The named snapshot that the table is in, if only snapshots have these pages.
    #[serde(skip_serializing_if = "Option::is_none")]
    snapshot: Option<String>,
    pages: Vec<u64>,
}

fn check(args: &Args) -> anyhow::Result<CheckReport> {
    let Some(remote) = &args.remote else {
        let progress = output::progress_callback(output::step_progress(None));
        let found = eeva_engine::check(&args.data_dir, progress);
        return found.with_context(|| format!("cannot check {}", args.data_dir.display()));
    };
    let progress = output::byte_callback();
    logging::start_for_warnings();
    let found =
        runtime::start()?.block_on(eeva_remote::check(remote, &args.s3.options(), progress));
    found.with_context(|| format!("cannot check {remote}"))
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let found = check(&args)?;
    let by_table =
        found.damaged_pages.chunk_by(|a, b| (a.table, &a.snapshot) == (b.table, &b.snapshot));
    let damaged_tables = by_table.map(|pages| DamagedTable {
        id: pages[0].table.0,
        name: pages[0].table_name.to_string(),
        snapshot: pages[0].snapshot.as_deref().map(Into::into),
        pages: pages.iter().map(|damaged| damaged.page.0).collect(),
    });
    let report = Report {
        sound: found.is_sound(),
        tables: found.tables,
        named_snapshots: found.named_snapshots,
        pages: found.pages,
        logged_commits: found.logged_commits,
        damaged_tables: damaged_tables.collect(),
        problems: found.problems,
        warnings: found.warnings,
    };
    output::report(args.json, &report, describe)?;
    ensure!(
        report.problems.is_empty(),
        "the store is damaged; where the above names no remedy, restore a backup"
    );
    ensure!(
        report.sound,
        "the store is damaged; write damaged pages again and drop the named snapshots that have them, or restore a backup"
    );
    Ok(())
}

fn describe(report: &Report) -> String {
    let mut text = String::new();
    for problem in &report.problems {
        let _ = writeln!(text, "damaged: {problem}");
    }
    for warning in &report.warnings {
        let _ = writeln!(text, "warning: {warning}");
    }
    for DamagedTable { id, name, snapshot, pages } in &report.damaged_tables {
        let name = escape(name);
        let snapshot = snapshot.as_ref().map(|name| format!(" in snapshot {}", escape(name)));
        let snapshot = snapshot.unwrap_or_default();
        let listed: Vec<_> = pages.iter().take(MAX_LISTED_PAGES).map(u64::to_string).collect();
        let _ =
            write!(text, "damaged: table {name} (id {id}){snapshot}, pages {}", listed.join(", "));
        let _ = match pages.len() - listed.len() {
            0 => writeln!(text),
            more => writeln!(text, " and {more} more"),
        };
    }
    let tables = counted(report.tables, "table");
    let pages = counted(report.pages, "page");
    let commits = counted(report.logged_commits, "commit");
    let verdict = if report.sound && report.warnings.is_empty() { ": no damage" } else { "" };
    let snapshots = match report.named_snapshots {
        0 => String::new(),
        count => format!(" and {}", counted(count, "named snapshot")),
    };
    text + &format!("checked {pages} in {tables}{snapshots}, and {commits} in the log{verdict}")
}
