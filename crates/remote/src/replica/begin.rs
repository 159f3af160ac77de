//! What a replica starts from. It only reads the remote.

use eeva_engine::{
    Version,
    home::{Directory, Replay, Standing},
};
use tokio::time::{Instant, sleep};

use super::watch::Leader;
use crate::{
    Error, Options, Point, Result,
    error::refused,
    format::names,
    link::{Link, probe::require_conditional_writes},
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

enum Finding {
    Ready(Box<Beginning>),
    /// There is nothing to follow until somebody becomes the writer, which somebody may be doing.
    NeedsWriter {
        reason: Error,
        is_one_starting: bool,
    },
}

/// `None` if a standby should be the writer instead.
pub(crate) async fn begin(
    link: &Link,
    directory: &Directory,
    options: &Options,
) -> Result<Option<Beginning>> {
    if let Standing::Local(_) = directory.standing() {
        return refused(
            "the directory holds a local store; give a replica an empty one, or leave --follow out to \
             move that store to the remote",
        );
    }
    let (began, tuning) = (Instant::now(), link.tuning());
    let patience = options.take_over_after.unwrap_or(tuning.patience);
    loop {
        match look(link, directory).await? {
            Finding::Ready(beginning) => {
                // Better refused now than when it is needed.
                if options.take_over_after.is_some() {
                    require_conditional_writes(link).await?;
                }
                return Ok(Some(*beginning));
            }
            Finding::NeedsWriter { is_one_starting: true, .. } if began.elapsed() < patience => {
                sleep(2 * tuning.heartbeat).await;
            }
            Finding::NeedsWriter { reason, .. } => {
                return options.take_over_after.map(|_| None).ok_or(reason);
            }
        }
    }
}

async fn look(link: &Link, directory: &Directory) -> Result<Finding> {
    let Some(owner) = Owner::read(link, &link.list_numbers(names::WRITERS).await?).await? else {
        return Ok(Finding::NeedsWriter {
            reason: fence::no_store(link).await,
            is_one_starting: false,
        });
    };
    check_identity(directory, &owner)?;
    if last_status(link).await?.is_none() {
        let reason = Error::Refused("its first server has not finished starting".into());
        return Ok(Finding::NeedsWriter { reason, is_one_starting: true });
    }
    let load = async |history: History| {
        history.require_arrived()?;
        if has_commits_to_send(directory, &history)? {
            let reason = Error::Refused(
                "the directory's log has acknowledged commits that the remote lacks; start once without \
                 --follow to send them, or give a replica an empty directory"
                    .into(),
            );
            return Ok(Finding::NeedsWriter {
                reason,
                is_one_starting: owner.epoch > history.last_epoch(),
            });
        }
        let (keys, epoch) = (directory.options().idempotency_keys, history.last_epoch());
        let (replay, _) = history.replay(link, Point::Latest, keys).await?;
        let writer = Leader { epoch, contact: fence::contact_of(link, epoch).await? };
        let owner = Owner { epoch: owner.epoch.max(epoch), ..owner };
        Ok(Finding::Ready(Beginning { owner, writer, history, replay }.into()))
    };
    with_history(link, load).await
}

/// Whether the directory's log continues the history. Commits there that never can are set aside.
fn has_commits_to_send(directory: &Directory, history: &History) -> Result<bool> {
    let Standing::Cache { term, version, .. } = directory.standing() else { return Ok(false) };
    let end = history.require_term(term, version)?;
    let (records, _) = directory.logged_after(Version(end))?;
    if term == history.status.term && !records.is_empty() {
        return Ok(true);
    }
    directory.set_aside(&records)?;
    Ok(false)
}
