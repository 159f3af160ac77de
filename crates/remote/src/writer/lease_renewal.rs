//! Renewing the [lease](crate::lease): checking that the remote still holds this writer's store and
//! log, and has no later writer. A successful `PUT` proves none of that.

use std::{convert::Infallible, sync::Arc};

use futures::future::{try_join_all, try_join3};
use tokio::time::sleep;

use crate::{
    Error, Result,
    format::{Head, names},
    log::fence::{Holder, emptied},
    writer_state::WriterState,
};

/// An idle writer reads its own epoch object once in this many polls.
const POLLS_PER_OWN_CHECK: u64 = 5;
/// A check reads up to this many log objects one by one, which costs less than a listing.
const MAX_SINGLE_READS: u64 = 4;

/// Returns only with a reason to stop at once. Finding a successor only revokes the lease, so that
/// the writer can hand over. These polls are an idle writer's only reads.
pub(super) async fn run(state: &WriterState) -> Result<Infallible> {
    let mut witness = state.last_batch();
    let mut polls = 0u64;
    loop {
        tokio::select! {
            biased;
            () = state.lease.until_wanted() => witness = twice(state, || renew(state, &witness)).await?,
            () = state.recheck_epoch.notified() => {
                let _check = state.lease.begin_check();
                look_for_successor(state).await?;
            }
            () = sleep(state.client.tuning().poll) => {
                let _check = state.lease.begin_check();
                look_for_successor(state).await?;
                polls += 1;
                if polls.is_multiple_of(POLLS_PER_OWN_CHECK) {
                    twice(state, || require_own_object(state)).await?;
                }
            }
        }
    }
}

/// A gateway may send a request to the wrong service, so one report of a loss does not stop a writer.
async fn twice<T, F>(state: &WriterState, check: impl Fn() -> F) -> Result<T>
where
    F: Future<Output = Result<T>>,
{
    match check().await {
        Err(Error::Damaged(_)) => sleep(state.client.tuning().hedge_after).await,
        outcome => return outcome,
    }
    check().await
}

/// `witness` was the last batch at the previous check, so a rollback since then has removed it or
/// later batches, which the compactor deletes only after a check. Returns the next witness.
async fn renew(state: &WriterState, witness: &Head) -> Result<Arc<Head>> {
    let check = state.lease.begin_check();
    let next_witness = state.last_batch();
    let ((), has_successor, has_log) = try_join3(
        require_own_object(state),
        look_for_successor(state),
        has_batches(state, witness, &next_witness),
    )
    .await?;
    // A successor may have begun, and deleted the batches, between those requests.
    if !(has_log || has_successor || look_for_successor(state).await?) {
        require_own_object(state).await?;
        return Err(Error::Damaged(format!(
            "objects from {} on were deleted while in use, or an older copy has taken the remote's place",
            names::log(witness.number)
        )));
    }
    state.lease.renew(check);
    Ok(next_witness)
}

async fn look_for_successor(state: &WriterState) -> Result<bool> {
    let has_successor = state.epoch.owner.has_successor(&state.client).await?;
    if has_successor {
        state.lease.revoke(Error::Fenced);
    }
    Ok(has_successor)
}

async fn require_own_object(state: &WriterState) -> Result<()> {
    let owner = state.epoch.owner;
    match owner.holder_of(&state.client, owner.epoch).await? {
        Holder::ThisStore(writer) if writer.secret == state.epoch.contact.secret => Ok(()),
        Holder::ThisStore(_) => Err(Error::Fenced),
        // The witness's name still shows whose the remote is.
        Holder::Unknown => Ok(()),
        Holder::AnotherStore => Err(Error::Replaced),
        Holder::Nobody => {
            owner.read_again(&state.client).await?;
            owner.confirm(&state.client).await?;
            Err(emptied(owner.epoch))
        }
    }
}

/// False if two batches in a row are missing. The log survives one, whose head the next has too.
async fn has_batches(state: &WriterState, first: &Head, last: &Head) -> Result<bool> {
    let client = &state.client;
    let numbers = first.number..=last.number;
    let found = if last.number - first.number < MAX_SINGLE_READS {
        let exists = |number| async move { client.exists(&names::log(number)).await };
        try_join_all(numbers.map(exists)).await?
    } else {
        let listed = client.list_log(first.number - 1).await?;
        numbers.map(|number| listed.binary_search(&number).is_ok()).collect()
    };
    if found.windows(2).any(|pair| pair == [false, false]) {
        return Ok(false);
    }
    Ok(found[0] || client.exists(&names::log(first.previous)).await?)
}
