//! Checking that the remote still holds this writer's store and log, and has no later writer.
//!
//! A `PUT` that succeeds shows none of that. [`crate::lease`] says what rests on these checks.

use std::{convert::Infallible, sync::Arc};

use futures::future::try_join3;
use tokio::time::sleep;

use crate::{
    Error, Result,
    format::{Head, names},
    keeper::Desk,
    log::fence::{Holder, emptied},
};

/// An idle writer reads its own object with one in so many polls.
const POLLS_PER_OWN_LOOK: u64 = 5;

/// Ends only with a reason to stop at once. A successor just revokes the lease, so that the writer
/// can hand over. An idle writer makes no other request.
pub(super) async fn run(desk: &Desk) -> Result<Infallible> {
    let mut witness = desk.last_batch();
    let mut polls = 0u64;
    loop {
        tokio::select! {
            biased;
            () = desk.lease.until_wanted() => witness = renew(desk, &witness).await?,
            () = desk.doubt.notified() => {
                let _check = desk.lease.begin_check();
                look_for_successor(desk).await?;
            }
            () = sleep(desk.link.tuning().poll) => {
                let _check = desk.lease.begin_check();
                look_for_successor(desk).await?;
                polls += 1;
                if polls.is_multiple_of(POLLS_PER_OWN_LOOK) {
                    require_own_object(desk).await?;
                }
            }
        }
    }
}

/// `witness` was the last batch at the check before, so an older copy of the remote lacks it. Returns
/// the next witness. The keeper deletes only after a check, and so never the current one.
async fn renew(desk: &Desk, witness: &Head) -> Result<Arc<Head>> {
    let check = desk.lease.begin_check();
    let next_witness = desk.last_batch();
    let ((), has_successor, has_witness) =
        try_join3(require_own_object(desk), look_for_successor(desk), has_batch(desk, witness))
            .await?;
    // A successor may have begun and pruned it between those requests.
    if !(has_witness || has_successor || look_for_successor(desk).await?) {
        require_own_object(desk).await?;
        return Err(Error::Damaged(format!(
            "{} was deleted while in use, or an older copy has taken the remote's place",
            names::log(witness.number)
        )));
    }
    desk.lease.renew(check);
    Ok(next_witness)
}

async fn look_for_successor(desk: &Desk) -> Result<bool> {
    let has_successor = desk.epoch.owner.has_successor(&desk.link).await?;
    if has_successor {
        desk.lease.revoke(Error::Deposed);
    }
    Ok(has_successor)
}

async fn require_own_object(desk: &Desk) -> Result<()> {
    let owner = desk.epoch.owner;
    match owner.holder_of(&desk.link, owner.epoch).await? {
        Holder::ThisStore(writer) if writer.secret == desk.epoch.contact.secret => Ok(()),
        Holder::ThisStore(_) => Err(Error::Deposed),
        // The witness shows whose the remote is, by its name.
        Holder::Unknown => Ok(()),
        Holder::AnotherStore => Err(Error::Replaced),
        Holder::Nobody => {
            owner.read_again(&desk.link).await?;
            owner.confirm(&desk.link).await?;
            Err(emptied(owner.epoch))
        }
    }
}

/// One missing batch is damage that the log survives, since the next has a copy of its head.
async fn has_batch(desk: &Desk, batch: &Head) -> Result<bool> {
    Ok(desk.link.exists(&names::log(batch.number)).await?
        || desk.link.exists(&names::log(batch.previous)).await?)
}
