//! `eeva backups`.

use std::num::NonZeroUsize;

use anyhow::{Context, ensure};
use eeva_backup::{Backup, Pruned};

use super::{RepositoryFlags, check_source};
use crate::common::{
    output::{self, counted, escape, format_size},
    runtime,
};

/// The text shows at most this many problems of each backup. The JSON has them all.
const MAX_SHOWN_PROBLEMS: usize = 10;

#[derive(clap::Subcommand)]
pub enum Command {
    /// List the backups, oldest first
    List(Source),
    /// Read every chunk of the backups; exits 1 on damage, which the next backup then repairs
    Verify {
        /// Only the backup of this version [default: all]
        #[arg(long, value_name = "VERSION")]
        backup_version: Option<u64>,
        #[command(flatten)]
        source: Source,
    },
    /// Delete all but the latest backups. It is safe beside a running backup
    Prune {
        /// How many backups to keep, not counting those with known damage or lost pages
        #[arg(long, value_name = "N", value_parser = parse_count)]
        keep_last: NonZeroUsize,
        /// Only say what would be deleted
        #[arg(long)]
        dry_run: bool,
        #[command(flatten)]
        source: Source,
    },
}

#[derive(clap::Args)]
pub struct Source {
    /// The folder or s3://BUCKET/PREFIX that holds the backups
    #[arg(long, value_name = "PATH_OR_URL")]
    from: String,
    #[command(flatten)]
    flags: RepositoryFlags,
}

impl Source {
    fn run<T>(
        &self,
        verb: &str,
        job: impl AsyncFnOnce(&eeva_backup::Repository) -> Result<T, eeva_backup::Error>,
    ) -> anyhow::Result<T> {
        let outcome = runtime::start()?.block_on(async {
            let repo = self.flags.open(&self.from).await?;
            check_source(&self.from)?;
            anyhow::Ok(job(&repo).await?)
        });
        outcome.with_context(|| format!("cannot {verb} the backups in {}", self.from))
    }
}

fn parse_count(text: &str) -> Result<NonZeroUsize, &'static str> {
    text.trim().parse().or(Err("expected a number from 1, since the latest backup always stays"))
}

pub fn run(command: Command) -> anyhow::Result<()> {
    match command {
        Command::List(source) => {
            let backups = source.run("list", eeva_backup::list)?;
            output::report(source.flags.json, &backups, |backups| describe(backups))
        }
        Command::Verify { backup_version, source } => {
            let backups = source.run("verify", async |repo| {
                eeva_backup::verify(repo, backup_version, output::byte_callback()).await
            })?;
            let damaged = backups.iter().filter(|backup| !backup.problems.is_empty()).count();
            let count = counted(backups.len() as u64, "backup");
            let verdict =
                if damaged == 0 { format!("\nverified {count}: no damage") } else { String::new() };
            output::report(source.flags.json, &backups, |backups| describe(backups) + &verdict)?;
            ensure!(
                damaged == 0,
                "{damaged} of {count} cannot be restored whole; the next `eeva backup` sends again all that the server can read"
            );
            Ok(())
        }
        Command::Prune { keep_last, dry_run, source } => {
            let pruned = source
                .run("prune", async |repo| eeva_backup::prune(repo, keep_last, dry_run).await)?;
            output::report(source.flags.json, &pruned, |pruned| describe_pruning(pruned, dry_run))
        }
    }
}

fn describe(backups: &[Backup]) -> String {
    let rows = backups.iter().map(|backup| {
        let Backup { version, time, tables, pages, .. } = backup;
        let stored = format_size(backup.stored_bytes);
        [version.to_string(), time.clone(), tables.to_string(), pages.to_string(), stored]
    });
    let mut lines = vec![output::table(["version", "time", "tables", "pages", "stored"], 2, rows)];
    for Backup { version, problems, .. } in backups {
        for problem in problems.iter().take(MAX_SHOWN_PROBLEMS) {
            lines.push(format!("damaged: version {version}: {}", escape(problem)));
        }
        if let more @ 1.. = problems.len().saturating_sub(MAX_SHOWN_PROBLEMS) {
            lines.push(format!("damaged: version {version}: and {more} more"));
        }
    }
    lines.join("\n")
}

fn describe_pruning(pruned: &Pruned, dry_run: bool) -> String {
    format!(
        "{} {} and {} of {}, leaving {}",
        if dry_run { "would remove" } else { "removed" },
        counted(pruned.removed_versions.len() as u64, "backup"),
        counted(pruned.removed_chunks, "chunk"),
        format_size(pruned.freed_bytes),
        counted(pruned.kept_versions.len() as u64, "backup"),
    )
}
