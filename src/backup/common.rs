//! The flags and the output that these commands share.

use anyhow::ensure;
use eeva_backup::{Place, Progress, Summary};

use crate::{logging, output, s3_flags::S3Flags, units::format_size};

/// The JSON has them all.
const MAX_NAMED_PAGES: usize = 10;

#[derive(clap::Args)]
pub struct Common {
    #[command(flatten)]
    pub s3: S3Flags,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

impl Common {
    pub async fn open(&self, location: &str) -> Result<Place, eeva_backup::Error> {
        logging::start_for_warnings();
        Place::open(location, &self.s3.options()).await
    }

    /// Fails if pages are lost, once it has said what was done.
    pub fn report(&self, done: &str, summary: &Summary) -> anyhow::Result<()> {
        output::report(
            self.json,
            summary,
            |Summary { version, tables, pages, copied_pages, .. }| {
                let size = format_size(summary.transferred_bytes);
                let (tables, pages) =
                    (output::counted(*tables, "table"), output::counted(*pages, "page"));
                let tables = match summary.named_snapshots {
                    0 => tables,
                    count => format!("{tables}, {}", output::counted(count, "named snapshot")),
                };
                format!(
                    "{done} version {version}: {tables}, {pages}; copied {copied_pages} as {size}"
                )
            },
        )?;
        let lost = &summary.lost_pages;
        let named: Vec<_> = lost.iter().take(MAX_NAMED_PAGES).map(ToString::to_string).collect();
        anyhow::ensure!(
            lost.is_empty(),
            "{done} all but {}, which the server could not read: {}{}; in each table, fork and snapshot \
             that shares a lost page, reading it fails until it is written again",
            output::counted(lost.len() as u64, "page"),
            named.join(", "),
            if lost.len() > named.len() { " and more" } else { "" },
        );
        Ok(())
    }
}

/// Names the cause if a place to read from is a folder that is missing, or is a data directory.
pub fn check_source(location: &str) -> anyhow::Result<()> {
    let Some(folder) = eeva_objects::folder_of(location)? else { return Ok(()) };
    ensure!(folder.try_exists()?, "there is no such folder, so no complete backup and no remote");
    ensure!(
        !eeva_files::is_data_directory(&folder),
        "it is a data directory, which holds no backups and no past commits; name a place that \
         `eeva backup --to` or `eeva serve --remote` has written to"
    );
    Ok(())
}

pub fn progress_bar() -> impl FnMut(Progress) {
    let show = output::following(output::byte_progress(Some(0)));
    move |progress| show(progress.done_bytes, progress.total_bytes)
}
