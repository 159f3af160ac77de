//! Recording where the remote log ends, so that a log which has lost its end is detected.

use std::{convert::Infallible, sync::atomic::Ordering::Relaxed, time::Duration};

use tokio::time::{sleep, timeout};

use crate::{format::Bounds, writer_state::WriterState};

/// For the write at a stop, once the commits are safe.
const LAST_WRITE_TIMEOUT: Duration = Duration::from_secs(2);

/// Writes only after a commit or a pruning, so an idle writer makes no request.
pub(super) async fn record_regularly(state: &WriterState, mut recorded: Bounds) -> Infallible {
    loop {
        sleep(state.client.tuning().bounds_interval).await;
        let bounds = current(state);
        let has_changed = bounds.last_version > recorded.last_version
            || bounds.pruned_through > recorded.pruned_through;
        if has_changed && record(state, bounds).await {
            recorded = bounds;
        }
    }
}

pub(super) async fn record_at_stop(state: &WriterState) {
    if timeout(LAST_WRITE_TIMEOUT, record(state, current(state))).await.is_err() {
        tracing::warn!("cannot record where the log ends: the remote does not answer");
    }
}

fn current(state: &WriterState) -> Bounds {
    let pruned_through = state.pruned_through.load(Relaxed);
    let last = state.last_batch();
    Bounds { pruned_through, last_number: last.number, last_version: last.status().version }
}

async fn record(state: &WriterState, bounds: Bounds) -> bool {
    let written = bounds.write(&state.client.optional()).await;
    written.inspect_err(|error| tracing::warn!("cannot record where the log ends: {error}")).is_ok()
}
