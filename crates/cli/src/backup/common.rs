//! The flags and the output that these commands share.

use eeva_backup::{Place, Progress, S3Options, Summary};

use crate::{
    logging::{self, LogFormat},
    output,
    units::format_size,
};

#[derive(clap::Args)]
pub struct Common {
    /// The URL of an S3-compatible service [default: AWS_ENDPOINT_URL_S3, AWS_ENDPOINT_URL, or AWS]
    #[arg(long, value_name = "URL")]
    s3_endpoint: Option<String>,
    /// Without keys in AWS_* variables, ask the machine's metadata service for them
    #[arg(long)]
    s3_instance_credentials: bool,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

impl Common {
    pub async fn open(&self, location: &str) -> Result<Place, eeva_backup::Error> {
        // For the notice that a request is being tried again.
        logging::start(LogFormat::Text, tracing::Level::WARN);
        let mut s3 = S3Options::default();
        (s3.endpoint, s3.instance_credentials) =
            (self.s3_endpoint.clone(), self.s3_instance_credentials);
        Place::open(location, &s3).await
    }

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
        )
    }
}

pub fn progress_bar() -> impl FnMut(Progress) {
    let bar = output::byte_progress(Some(0));
    move |progress| {
        bar.set_length(progress.total_bytes);
        bar.set_position(progress.done_bytes);
    }
}
