//! `eeva restore`.

use std::{path::PathBuf, time::SystemTime};

use anyhow::{Context, bail, ensure};
use eeva_backup::Summary;
use eeva_engine::Version;
use eeva_input::parse_time;
use eeva_remote::{Point, Restored};
use serde::Serialize;

use super::{RepositoryFlags, check_source};
use crate::common::{
    interrupt::Interrupt,
    output::{self, counted, format_size},
    runtime,
};

#[derive(clap::Args)]
pub struct Args {
    /// The folder or s3://BUCKET/PREFIX that holds backups, or that is a store's remote
    #[arg(long, value_name = "PATH_OR_URL")]
    from: String,
    /// An empty or new directory for the store
    #[arg(long, value_name = "DIR")]
    data_dir: PathBuf,
    /// Of backups: the version that `eeva backup` printed [default: the latest]
    #[arg(long, value_name = "VERSION", group = "point")]
    backup_version: Option<u64>,
    /// Of a remote: the commit with this version, or the last before it [default: the latest]
    #[arg(long, value_name = "VERSION", group = "point")]
    at_version: Option<u64>,
    /// Of a remote: the last commit by this time, such as 2027-01-31T14:05:00Z or "10m ago"
    #[arg(long, value_name = "TIME", group = "point", value_parser = parse_time)]
    at_time: Option<SystemTime>,
    #[command(flatten)]
    flags: RepositoryFlags,
}

enum Outcome {
    Backup(Summary),
    Remote(Restored),
}

/// The report of a restore from a remote: a backup's summary, but with lost pages only counted.
#[derive(Serialize)]
struct Report {
    version: u64,
    time: String,
    tables: u64,
    named_snapshots: u64,
    pages: u64,
    copied_pages: u64,
    transferred_bytes: u64,
    damaged_pages: u64,
}

pub fn run(args: Args, interrupt: &Interrupt) -> anyhow::Result<()> {
    let outcome = runtime::start()?.block_on(interrupt.or(restore(&args)));
    if interrupt.is_set() {
        eeva_engine::Restore::discard(&args.data_dir)?;
    }
    let failure = || format!("cannot restore from {} to {}", args.from, args.data_dir.display());
    match outcome.with_context(failure)? {
        Outcome::Backup(summary) => args.flags.report("restored", &summary),
        Outcome::Remote(restored) => report(&args, restored),
    }
}

async fn restore(args: &Args) -> anyhow::Result<Outcome> {
    let Args { from, data_dir, backup_version, at_version, at_time, flags } = args;
    let repo = flags.open(from).await?;
    let s3 = flags.s3.options();
    check_source(from)?;
    let point = at_version.map(Version).map(Point::Version).or(at_time.map(Point::Time));
    // Credentials that can read only backups may fail this probe. Any other failure will recur.
    let is_remote = eeva_remote::holds_store(from, &s3).await;
    if point.is_none() && !matches!(is_remote, Ok(true)) {
        let summary =
            eeva_backup::restore(&repo, *backup_version, data_dir, output::byte_callback()).await;
        return Ok(Outcome::Backup(summary?));
    }
    if !is_remote? {
        match eeva_backup::list(&repo).await {
            Err(eeva_backup::Error::Refused(_)) => bail!(
                "it is no store's remote, and holds no backup that can be read; give the same \
                 location as to `eeva serve --remote`"
            ),
            listed => listed?,
        };
        bail!("it holds backups, and is no store's remote; choose one with --backup-version");
    }
    ensure!(backup_version.is_none(), "it is a store's remote; choose a commit with --at-version");
    let progress = output::byte_callback();
    let restored = eeva_remote::restore(from, &s3, point.unwrap_or_default(), data_dir, progress);
    Ok(Outcome::Remote(restored.await?))
}

fn report(args: &Args, restored: Restored) -> anyhow::Result<()> {
    let Restored { version, time, contents, transferred_bytes, .. } = restored;
    let report = Report {
        version: version.0,
        time: humantime::format_rfc3339_millis(time).to_string(),
        tables: contents.tables,
        named_snapshots: contents.named_snapshots,
        pages: contents.pages,
        copied_pages: contents.pages,
        transferred_bytes,
        damaged_pages: contents.damaged_pages.len() as u64,
    };
    output::report(args.flags.json, &report, |Report { version, time, .. }| {
        let tables = counted(report.tables, "table");
        let pages = counted(report.pages, "page");
        let size = format_size(transferred_bytes);
        format!("restored version {version}, of {time}: {tables}, {pages}; fetched {size}")
    })?;
    ensure!(
        report.damaged_pages == 0,
        "the remote has lost {}; the new store has all the rest, and `eeva check --data-dir {}` names them",
        counted(report.damaged_pages, "page"),
        args.data_dir.display()
    );
    Ok(())
}
