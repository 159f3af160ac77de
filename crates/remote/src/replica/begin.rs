//! What a replica starts from. It only reads the remote.

use eeva_engine::{
    Version,
    remote::{Directory, DirectoryKind, Replay},
};
use tokio::time::{Instant, sleep};

use super::watch::Leader;
use crate::{
    Error, Options, Point, Result,
    error::refused,
    link::{
        Link,
        probe::{require_conditional_writes, require_proof_of_absence},
    },
    log::{
        fence::{self, Owner},
        history::{History, last_status, with_history},
    },
    writer::takeover::check_identity,
};

pub(crate) struct Beginning {
    /// With the last epoch that was taken.
    pub(crate) owner: Owner,
    pub(crate) writer: Leader,
    pub(crate) history: History,
    pub(crate) replay: Replay,
}

pub(crate) enum Finding {
    Ready(Box<Beginning>),
    NeedsWriter(Vacancy),
}

/// There is nothing to follow until somebody becomes the writer.
pub(crate) struct Vacancy {
    /// The last that was taken.
    pub(crate) epoch: u64,
    /// Whether its taker may be about to.
    is_contested: bool,
    reason: Error,
}

/// Only a standby gets a vacancy, which it should fill.
pub(crate) async fn begin(
    link: &Link,
    directory: &Directory,
    options: &Options,
) -> Result<Finding> {
    if let DirectoryKind::Local(_) = directory.standing() {
        return refused(
            "the directory holds a local store; give a replica an empty one, or leave --follow out to \
             move that store to the remote",
        );
    }
    let (began, tuning, is_standby) =
        (Instant::now(), link.tuning(), options.take_over_after.is_some());
    let patience = options.take_over_after.unwrap_or(tuning.patience);
    loop {
        match look(link, directory, options).await? {
            Finding::NeedsWriter(vacancy) if vacancy.is_contested && began.elapsed() < patience => {
                sleep(2 * tuning.heartbeat).await;
            }
            Finding::NeedsWriter(vacancy) if !is_standby => return Err(vacancy.reason),
            // Better refused now than when it is needed.
            ready @ Finding::Ready(_) if is_standby && !options.has_been_writer => {
                require_conditional_writes(link).await?;
                return require_proof_of_absence(link).await.map(|()| ready);
            }
            finding => return Ok(finding),
        }
    }
}

fn vacancy(epoch: u64, is_contested: bool, reason: Error) -> Finding {
    Finding::NeedsWriter(Vacancy { epoch, is_contested, reason })
}

async fn look(link: &Link, directory: &Directory, options: &Options) -> Result<Finding> {
    let Some(owner) = Owner::open(link).await? else {
        return Ok(vacancy(0, false, fence::no_store(link).await));
    };
    check_identity(directory, &owner)?;
    if last_status(link).await?.is_none() {
        return Ok(vacancy(owner.epoch, true, History::not_begun()));
    }
    load(link, directory, options, owner).await
}

/// Reads the latest state of a store that has a batch.
pub(crate) async fn load(
    link: &Link,
    directory: &Directory,
    options: &Options,
    owner: Owner,
) -> Result<Finding> {
    let load = async |history: History| {
        history.require_arrived()?;
        let epoch = history.last_epoch();
        if has_commits_to_send(directory, &history)? {
            let reason = Error::Refused(
                "the directory's log has acknowledged commits that the remote lacks; start once without \
                 --follow to send them, or give a replica an empty directory"
                    .into(),
            );
            return Ok(vacancy(owner.epoch.max(epoch), owner.epoch > epoch, reason));
        }
        let (replay, _) =
            history.replay(link, Point::Latest, directory.options().idempotency_keys).await?;
        let writer = Leader::read(link, epoch, options.address.as_deref()).await?;
        let owner = Owner { epoch: owner.epoch.max(epoch), ..owner };
        Ok(Finding::Ready(Beginning { owner, writer, history, replay }.into()))
    };
    with_history(link, load).await
}

/// Whether the directory's log continues the history. Commits there that never can are set aside.
fn has_commits_to_send(directory: &Directory, history: &History) -> Result<bool> {
    let DirectoryKind::Cache { term, version, .. } = directory.standing() else { return Ok(false) };
    let end = history.require_term(term, version)?;
    let (records, _) = directory.logged_after(Version(end))?;
    if term == history.status.term && !records.is_empty() {
        return Ok(true);
    }
    directory.set_aside(&records)?;
    Ok(false)
}
