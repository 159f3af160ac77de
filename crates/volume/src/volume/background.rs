//! The tasks that commit what is dirty, and that renew the lease or the snapshot.

use std::{sync::Arc, time::Duration};

use tokio::time::{sleep, timeout};

use super::shared::Shared;
use crate::{
    Error,
    storage::{Claim, RENEWAL_INTERVAL, RETRY_DELAY, Storage},
};

/// The longest that a change waits for a commit that nobody asks for.
const COMMIT_DELAY: Duration = Duration::from_millis(250);
/// The same while the store is full, since each attempt sends all that is dirty.
const FULL_STORE_DELAY: Duration = Duration::from_secs(2);

/// Runs until the volume fails. The lease is then given up, for the mount that may have taken over.
pub(super) async fn run(shared: Arc<Shared>) {
    let committing = async {
        match &shared.storage {
            Storage::Writable(claim) => commit_changes(&shared, claim).await,
            Storage::ReadOnly(_) => std::future::pending().await,
        }
    };
    let cause = tokio::select! {
        cause = committing => cause,
        cause = renew(&shared) => cause,
    };
    shared.fail(cause);
    if let Storage::Writable(claim) = &shared.storage {
        claim.drop_lease();
    }
}

async fn commit_changes(shared: &Shared, claim: &Claim) -> Error {
    loop {
        let is_store_full = shared.state.lock().commits.is_store_full();
        let delay = if is_store_full { FULL_STORE_DELAY } else { COMMIT_DELAY };
        let _ = timeout(delay, until_commit_is_due(shared)).await;
        while let Err(error) = attempt_commit(shared, claim).await {
            if error.is_out_of_space() {
                break;
            }
            match claim.verify().await {
                Err(cause) if !cause.is_transient() => return cause,
                _ if !error.is_transient() => return error,
                _ => sleep(RETRY_DELAY).await,
            }
        }
    }
}

async fn until_commit_is_due(shared: &Shared) {
    while !shared.is_commit_due(&shared.state.lock()) {
        shared.commit_due.notified().await;
    }
}

async fn attempt_commit(shared: &Shared, claim: &Claim) -> Result<(), Error> {
    let (round, commit, totals) = {
        let mut state = shared.state.lock();
        if let Some(cause) = &state.failure {
            return Err(cause.clone());
        }
        let totals = state.tree.totals();
        if !claim.is_header_stale(totals) && state.commits.changed <= state.commits.durable {
            return Ok(());
        }
        let (round, commit) = state.end_round(claim.table);
        (round, commit, totals)
    };
    let outcome = claim.commit(commit, totals).await;

    let mut state = shared.state.lock();
    match &outcome {
        Ok(()) => {
            state.dirty.remove_through(round);
            state.commits.durable = round;
        }
        Err(error) if error.is_out_of_space() => {
            state.commits.refused = round;
            // Even a commit of only the header must be repeated, or the store would count as full.
            state.commits.changed = state.commits.changed.max(round);
        }
        Err(_) => {}
    }
    let earlier_error = std::mem::replace(&mut state.commits.error, outcome.clone().err());
    drop(state);
    shared.progress.notify_waiters();
    log_transition("commit", earlier_error.is_some(), &outcome);
    outcome
}

async fn renew(shared: &Shared) -> Error {
    let mut was_failing = false;
    loop {
        let outcome = shared.storage.renew().await;
        match outcome {
            Err(cause) if !cause.is_transient() => return cause,
            _ => log_transition("reach the server", was_failing, &outcome),
        }
        was_failing = outcome.is_err();
        sleep(RENEWAL_INTERVAL).await;
    }
}

/// Logs only the first of a series of failures, and its end.
fn log_transition(action: &str, was_failing: bool, outcome: &Result<(), Error>) {
    match outcome {
        Err(error) if !was_failing => tracing::warn!("cannot {action}: {error}"),
        Ok(()) if was_failing => tracing::info!("can {action} again"),
        _ => {}
    }
}
