//! Loading the state that a replica starts from.

use eeva_engine::{
    Version,
    remote::{Directory, DirectoryKind, Replay},
};
use tokio::time::{Instant, sleep};

use super::state::KnownWriter;
use crate::{
    Error, Options, Point, Result,
    error::refused,
    log::{History, Owner, fence, last_status, with_history},
    object_client::{ObjectClient, probe},
    writer::takeover::check_identity,
};

pub(crate) struct InitialState {
    /// With the last epoch that was taken.
    pub(crate) owner: Owner,
    pub(crate) writer: KnownWriter,
    pub(crate) history: History,
    pub(crate) replay: Replay,
}

pub(crate) enum Bootstrap {
    /// The replica can start.
    Ready(Box<InitialState>),
    /// There is nothing to follow until some server becomes the writer. `epoch` is the last that was
    /// taken, and `is_contested` says whether the server that took it may still be starting.
    NeedsWriter { epoch: u64, is_contested: bool, reason: Error },
}

/// Only a standby gets [`Bootstrap::NeedsWriter`], and should then become the writer.
pub(crate) async fn begin(
    client: &ObjectClient,
    directory: &Directory,
    options: &Options,
) -> Result<Bootstrap> {
    if let DirectoryKind::Local(_) = directory.kind() {
        return refused(
            "the directory holds a local store; give a replica an empty one, or leave --follow out to \
             move that store to the remote",
        );
    }
    let began = Instant::now();
    let tuning = client.tuning();
    let is_standby = options.take_over_after.is_some();
    let wait = options.take_over_after.unwrap_or(tuning.retry_timeout);
    loop {
        match try_load(client, directory, options).await? {
            Bootstrap::NeedsWriter { is_contested: true, .. } if began.elapsed() < wait => {
                sleep(2 * tuning.heartbeat).await;
            }
            Bootstrap::NeedsWriter { reason, .. } if !is_standby => return Err(reason),
            // A standby that could not take over is refused at its start, and not at a failover.
            ready @ Bootstrap::Ready(_) if is_standby && !options.has_been_writer => {
                probe::require_conditional_writes(client).await?;
                return probe::require_proof_of_absence(client).await.map(|()| ready);
            }
            outcome => return Ok(outcome),
        }
    }
}

async fn try_load(
    client: &ObjectClient,
    directory: &Directory,
    options: &Options,
) -> Result<Bootstrap> {
    let Some(owner) = Owner::open(client).await? else {
        let reason = fence::no_store(client).await;
        return Ok(Bootstrap::NeedsWriter { epoch: 0, is_contested: false, reason });
    };
    check_identity(directory, &owner)?;
    if last_status(client).await?.is_none() {
        let reason = History::not_begun();
        return Ok(Bootstrap::NeedsWriter { epoch: owner.epoch, is_contested: true, reason });
    }
    load(client, directory, options, owner).await
}

/// Reads the latest state of a store that has a batch.
pub(crate) async fn load(
    client: &ObjectClient,
    directory: &Directory,
    options: &Options,
    owner: Owner,
) -> Result<Bootstrap> {
    let load = async |history: History| {
        history.require_not_moving()?;
        let epoch = history.last_epoch();
        let owner = Owner { epoch: owner.epoch.max(epoch), ..owner };
        if has_commits_to_send(directory, &history)? {
            let reason = Error::Refused(
                "the directory's log has acknowledged commits that the remote lacks; start once without \
                 --follow to send them, or give a replica an empty directory"
                    .into(),
            );
            let is_contested = owner.epoch > epoch;
            return Ok(Bootstrap::NeedsWriter { epoch: owner.epoch, is_contested, reason });
        }
        let (replay, _) =
            history.replay(client, Point::Latest, directory.options().idempotency_keys).await?;
        let writer = KnownWriter::read(client, epoch, options.address.as_deref()).await?;
        Ok(Bootstrap::Ready(InitialState { owner, writer, history, replay }.into()))
    };
    with_history(client, load).await
}

/// Whether the WAL has commits that continue the history. Commits that never can are set aside.
fn has_commits_to_send(directory: &Directory, history: &History) -> Result<bool> {
    let DirectoryKind::Cache { writer_run, version, .. } = directory.kind() else {
        return Ok(false);
    };
    let end = history.require_run(writer_run, version)?;
    let (records, _) = directory.logged_after(Version(end))?;
    if writer_run == history.status.writer_run && !records.is_empty() {
        return Ok(true);
    }
    directory.set_aside(&records)?;
    Ok(false)
}
