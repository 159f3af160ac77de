//! Checking that the remote still holds this writer's store and log, and has no later writer.
//!
//! A `PUT` that succeeds shows none of that. [`crate::lease`] says what rests on these checks.

use std::{convert::Infallible, sync::Arc};

use futures::future::{try_join_all, try_join3};
use tokio::time::sleep;

use crate::{
    Error, Result,
    format::{Head, names},
    keeper::Desk,
    log::fence::{Holder, emptied},
};

/// An idle writer reads its own object with one in so many polls.
const POLLS_PER_OWN_LOOK: u64 = 5;
/// A check asks for up to so many log objects one by one, which costs less than a listing.
const MAX_SINGLE_LOOKS: u64 = 4;

/// Ends only with a reason to stop at once. A successor just revokes the lease, so that the writer
/// can hand over. An idle writer makes no other request.
pub(super) async fn run(desk: &Desk) -> Result<Infallible> {
    let mut witness = desk.last_batch();
    let mut polls = 0u64;
    loop {
        tokio::select! {
            biased;
            () = desk.lease.until_wanted() => witness = twice(desk, || renew(desk, &witness)).await?,
            () = desk.doubt.notified() => {
                let _check = desk.lease.begin_check();
                look_for_successor(desk).await?;
            }
            () = sleep(desk.link.tuning().poll) => {
                let _check = desk.lease.begin_check();
                look_for_successor(desk).await?;
                polls += 1;
                if polls.is_multiple_of(POLLS_PER_OWN_LOOK) {
                    twice(desk, || require_own_object(desk)).await?;
                }
            }
        }
    }
}

/// A gateway may send a request to the wrong service, so one report of a loss does not stop a writer.
async fn twice<T, F: Future<Output = Result<T>>>(desk: &Desk, check: impl Fn() -> F) -> Result<T> {
    match check().await {
        Err(Error::Damaged(_)) => sleep(desk.link.tuning().resend_after).await,
        outcome => return outcome,
    }
    check().await
}

/// The *witness* is the batch that was the last at the check before. A rollback since then has taken
/// it or later ones. The keeper deletes only after a check, and so never those. Returns the next witness.
async fn renew(desk: &Desk, witness: &Head) -> Result<Arc<Head>> {
    let check = desk.lease.begin_check();
    let next_witness = desk.last_batch();
    let ((), has_successor, has_log) = try_join3(
        require_own_object(desk),
        look_for_successor(desk),
        has_batches(desk, witness, &next_witness),
    )
    .await?;
    // A successor may have begun and pruned it between those requests.
    if !(has_log || has_successor || look_for_successor(desk).await?) {
        require_own_object(desk).await?;
        return Err(Error::Damaged(format!(
            "objects from {} on were deleted while in use, or an older copy has taken the remote's place",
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

/// One missing batch is damage that the log survives, since the next has a copy of its head. False if
/// two in a row are missing.
async fn has_batches(desk: &Desk, first: &Head, last: &Head) -> Result<bool> {
    let (link, numbers) = (&desk.link, first.number..=last.number);
    let found = if last.number - first.number < MAX_SINGLE_LOOKS {
        let exists = |number| async move { link.exists(&names::log(number)).await };
        try_join_all(numbers.map(exists)).await?
    } else {
        let listed = link.list_log(first.number - 1).await?;
        numbers.map(|number| listed.binary_search(&number).is_ok()).collect()
    };
    if found.windows(2).any(|pair| pair == [false, false]) {
        return Ok(false);
    }
    Ok(found[0] || link.exists(&names::log(first.previous)).await?)
}
