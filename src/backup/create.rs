//! `eeva backup`.

use anyhow::{Context, anyhow};

use super::RepositoryFlags;
use crate::common::{
    connection::{Connection, connect, flush},
    interrupt::Interrupt,
    output, runtime,
};

#[derive(clap::Args)]
pub struct Args {
    /// A folder or s3://BUCKET/PREFIX that is empty or holds this store's backups
    #[arg(long, value_name = "PATH_OR_URL")]
    to: String,
    #[command(flatten)]
    flags: RepositoryFlags,
    #[command(flatten)]
    connection: Connection,
}

pub fn run(Args { to, flags, connection }: Args, interrupt: &Interrupt) -> anyhow::Result<()> {
    let options = connection.options()?;
    let summary = runtime::start()?.block_on(async {
        let client = interrupt.or(connect(options)).await?;
        let backing_up = async {
            let repo = flags.open(&to).await?;
            let summary = eeva_backup::back_up(&client, &repo, output::byte_callback()).await;
            summary.map_err(|error| match error {
                eeva_backup::Error::Client(eeva_client::Error::SnapshotExpired(_)) => anyhow!(
                    "its snapshot has ended, since the server restarted, was replaced or ran out of \
                     space; run it again, which takes up what was sent"
                ),
                other => other.into(),
            })
        };
        let summary =
            interrupt.or(backing_up).await.with_context(|| format!("cannot back up to {to}"));
        flush(&client).await;
        summary
    })?;
    flags.report("backed up", &summary)
}
