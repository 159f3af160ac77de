//! `eeva backup`, `eeva backups` and `eeva restore`, and the flags and output that they share.
//!
//! `eeva_backup` does the work, or `eeva_remote` for a restore from a remote. Each command is safe
//! to interrupt and to run again. A backup or restore with lost pages completes, reports what it
//! did, and then exits with 1.

pub mod create;
pub mod manage;
pub mod restore;

use anyhow::ensure;
use eeva_backup::{Repository, Summary};

use crate::common::{
    logging,
    output::{self, counted, format_size},
    s3_flags::S3Flags,
};

/// The error names at most this many lost pages. The JSON has them all.
const MAX_NAMED_PAGES: usize = 10;

#[derive(clap::Args)]
pub struct RepositoryFlags {
    #[command(flatten)]
    pub s3: S3Flags,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

impl RepositoryFlags {
    pub async fn open(&self, location: &str) -> Result<Repository, eeva_backup::Error> {
        logging::start_for_warnings();
        Repository::open(location, &self.s3.options()).await
    }

    /// Prints the summary, and then fails if pages were lost.
    pub fn report(&self, done: &str, summary: &Summary) -> anyhow::Result<()> {
        output::report(self.json, summary, |Summary { version, copied_pages, .. }| {
            let mut tables = counted(summary.tables, "table");
            if summary.named_snapshots > 0 {
                tables += &format!(", {}", counted(summary.named_snapshots, "named snapshot"));
            }
            let pages = counted(summary.pages, "page");
            let size = format_size(summary.transferred_bytes);
            format!("{done} version {version}: {tables}, {pages}; copied {copied_pages} as {size}")
        })?;
        let lost = &summary.lost_pages;
        let named: Vec<_> = lost.iter().take(MAX_NAMED_PAGES).map(ToString::to_string).collect();
        ensure!(
            lost.is_empty(),
            "{done} all but {}, which the server could not read: {}{}; in each table, fork and snapshot \
             that shares a lost page, reading it fails until it is written again",
            counted(lost.len() as u64, "page"),
            named.join(", "),
            if lost.len() > named.len() { " and more" } else { "" },
        );
        Ok(())
    }
}

/// Gives a specific error if the source is a missing folder or a data directory.
pub fn check_source(location: &str) -> anyhow::Result<()> {
    let Some(folder) = eeva_objects::folder_of(location)? else { return Ok(()) };
    ensure!(folder.try_exists()?, "there is no such folder, so no complete backup and no remote");
    ensure!(
        !eeva_files::is_data_directory(&folder),
        "it is a data directory, which holds no backups and no past commits; name a location that \
         `eeva backup --to` or `eeva serve --remote` has written to"
    );
    Ok(())
}
