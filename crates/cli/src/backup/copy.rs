//! `eeva backup` and `eeva restore`.

use std::path::PathBuf;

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

#[derive(clap::Args)]
pub struct RestoreArgs {
    /// The folder or s3://BUCKET/PREFIX that holds the backups
    #[arg(long, value_name = "PATH_OR_URL")]
    from: String,
    /// An empty or new directory for the store
    #[arg(long, value_name = "DIR")]
    data_dir: PathBuf,
    /// The version that `eeva backup` printed [default: the latest]
    #[arg(long, value_name = "VERSION")]
    backup_version: Option<u64>,
    #[command(flatten)]
    common: Common,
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
                    "its snapshot has ended, since the server restarted or ran out of space; run \
                     it again, which takes up what was sent"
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

pub fn restore(
    RestoreArgs { from, data_dir, backup_version, common }: RestoreArgs,
    interrupt: &Interrupt,
) -> anyhow::Result<()> {
    let restoring = async {
        Ok(eeva_backup::restore(
            &common.open(&from).await?,
            backup_version,
            &data_dir,
            progress_bar(),
        )
        .await?)
    };
    let summary = crate::runtime::start()?.block_on(interrupt.or(restoring));
    if interrupt.came() {
        eeva_engine::Restore::discard(&data_dir)?;
    }
    let summary =
        summary.with_context(|| format!("cannot restore from {from} to {}", data_dir.display()))?;
    common.report("restored", &summary)
}
