//! `eeva restore`.

use std::{path::PathBuf, time::SystemTime};

use anyhow::{Context, bail, ensure};
use eeva_backup::Summary;
use eeva_engine::Version;
use eeva_input::parse_time;
use eeva_remote::{Point, Restored};
use serde::Serialize;

use crate::{
    backup::common::{Common, check_source, progress_bar},
    interrupt::Interrupt,
    output,
    units::format_size,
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
    common: Common,
}

enum Outcome {
    Backup(Summary),
    Remote(Restored),
}

/// Has the fields of a backup's summary, and one more.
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
    let outcome = crate::runtime::start()?.block_on(interrupt.or(restore(&args)));
    if interrupt.came() {
        eeva_engine::Restore::discard(&args.data_dir)?;
    }
    match outcome.with_context(|| {
        format!("cannot restore from {} to {}", args.from, args.data_dir.display())
    })? {
        Outcome::Backup(summary) => args.common.report("restored", &summary),
        Outcome::Remote(restored) => report(&args, restored),
    }
}

async fn restore(
    Args { from, data_dir, backup_version, at_version, at_time, common }: &Args,
) -> anyhow::Result<Outcome> {
    let (place, s3) = (common.open(from).await?, common.s3.options());
    check_source(from)?;
    let point = at_version.map(|it| Point::Version(Version(it))).or(at_time.map(Point::Time));
    // Whoever may read only backups may be refused this look. Any other failure comes again.
    let is_remote = eeva_remote::holds_store(from, &s3).await;
    if point.is_none() && !matches!(is_remote, Ok(true)) {
        return Ok(Outcome::Backup(
            eeva_backup::restore(&place, *backup_version, data_dir, progress_bar()).await?,
        ));
    }
    if !is_remote? {
        match eeva_backup::list(&place).await {
            Err(eeva_backup::Error::Refused(_)) => bail!(
                "it is no store's remote, and holds no backup that can be read; give the same place \
                 as to `eeva serve --remote`"
            ),
            listed => listed?,
        };
        bail!("it holds backups, and is no store's remote; choose one with --backup-version");
    }
    ensure!(backup_version.is_none(), "it is a store's remote; choose a commit with --at-version");
    let progress = output::following(output::byte_progress(Some(0)));
    Ok(Outcome::Remote(
        eeva_remote::restore(from, &s3, point.unwrap_or_default(), data_dir, progress).await?,
    ))
}

fn report(
    args: &Args,
    Restored { version, time, contents, transferred_bytes, .. }: Restored,
) -> anyhow::Result<()> {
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
    output::report(
        args.common.json,
        &report,
        |Report { version, time, tables, pages, .. }| {
            let (tables, pages) =
                (output::counted(*tables, "table"), output::counted(*pages, "page"));
            format!(
                "restored version {version}, of {time}: {tables}, {pages}; fetched {}",
                format_size(transferred_bytes)
            )
        },
    )?;
    ensure!(
        report.damaged_pages == 0,
        "the remote has lost {}; the new store has all the rest, and `eeva check --data-dir {}` names them",
        output::counted(report.damaged_pages, "page"),
        args.data_dir.display()
    );
    Ok(())
}
