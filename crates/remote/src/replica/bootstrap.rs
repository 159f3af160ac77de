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
    Ready(Box<InitialState>),
    NeedsWriter(NoWriter),
}

/// There is nothing to follow until some server becomes the writer.
pub(crate) struct NoWriter {
    /// The last epoch that was taken.
    pub(crate) epoch: u64,
    /// Whether the server that took the epoch may still be starting.
    is_contested: bool,
    reason: Error,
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
            Bootstrap::NeedsWriter(missing) if missing.is_contested && began.elapsed() < wait => {
                sleep(2 * tuning.heartbeat).await;
            }
            Bootstrap::NeedsWriter(missing) if !is_standby => return Err(missing.reason),
            // A standby that could not take over is refused at its start, and not at a failover.
            ready @ Bootstrap::Ready(_) if is_standby && !options.has_been_writer => {
                return probe::require_fencing(client).await.map(|()| ready);
            }
            outcome => return Ok(outcome),
        }
    }
}

fn no_writer(epoch: u64, is_contested: bool, reason: Error) -> Bootstrap {
    Bootstrap::NeedsWriter(NoWriter { epoch, is_contested, reason })
}

async fn try_load(
    client: &ObjectClient,
    directory: &Directory,
    options: &Options,
) -> Result<Bootstrap> {
    let Some(owner) = Owner::open(client).await? else {
        return Ok(no_writer(0, false, fence::no_store(client).await));
    };
    check_identity(directory, &owner)?;
    if last_status(client).await?.is_none() {
        return Ok(no_writer(owner.epoch, true, History::not_begun()));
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
        if has_commits_to_send(directory, &history)? {
            let reason = Error::Refused(
                "the directory's log has acknowledged commits that the remote lacks; start once without \
                 --follow to send them, or give a replica an empty directory"
                    .into(),
            );
            return Ok(no_writer(owner.epoch.max(epoch), owner.epoch > epoch, reason));
        }
        let (replay, _) =
            history.replay(client, Point::Latest, directory.options().idempotency_keys).await?;
        let writer = KnownWriter::read(client, epoch, options.address.as_deref()).await?;
        let owner = Owner { epoch: owner.epoch.max(epoch), ..owner };
        Ok(Bootstrap::Ready(InitialState { owner, writer, history, replay }.into()))
    };
    with_history(client, load).await
}

/// Whether the WAL has commits that continue the history. Commits that never can are set aside.
fn has_commits_to_send(directory: &Directory, history: &History) -> Result<bool> {
    let DirectoryKind::Cache { writer_run: run, version, .. } = directory.kind() else {
        return Ok(false);
    };
    let end = history.require_run(run, version)?;
    let (records, _) = directory.logged_after(Version(end))?;
    if run == history.status.writer_run && !records.is_empty() {
        return Ok(true);
    }
    directory.set_aside(&records)?;
    Ok(false)
}
