//! `eeva backup`.

use anyhow::{Context, anyhow};
use eeva_client::Client;

use super::common::{Common, progress_bar};
use crate::{
    connect::{Connection, take_leave, with_advice},
    interrupt::Interrupt,
};

#[derive(clap::Args)]
pub struct BackupArgs {
    /// A folder or s3://BUCKET/PREFIX that is empty or holds this store's backups
    #[arg(long, value_name = "PATH_OR_URL")]
    to: String,
    #[command(flatten)]
    common: Common,
    #[command(flatten)]
    connection: Connection,
}

pub fn back_up(
    BackupArgs { to, common, connection }: BackupArgs,
    interrupt: &Interrupt,
) -> anyhow::Result<()> {
    let options = connection.options()?;
    let summary = crate::runtime::start()?.block_on(async {
        let client =
            interrupt.or(async { Client::connect(options).await.map_err(with_advice) }).await?;
        let backing_up = async {
            let place = common.open(&to).await?;
            eeva_backup::back_up(&client, &place, progress_bar()).await.map_err(|error| match error
            {
                eeva_backup::Error::Client(eeva_client::Error::SnapshotExpired(_)) => anyhow!(
                    "its snapshot has ended, since the server restarted, was replaced or ran out of \
                     space; run it again, which takes up what was sent"
                ),
                other => other.into(),
            })
        };
        let summary =
            interrupt.or(backing_up).await.with_context(|| format!("cannot back up to {to}"));
        take_leave(&client).await;
        summary
    })?;
    common.report("backed up", &summary)
}
