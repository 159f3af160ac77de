//! Recording how far the log goes, so that one which has lost its end is not taken for whole.

use std::{convert::Infallible, sync::atomic::Ordering::Relaxed, time::Duration};

use tokio::time::{sleep, timeout};

use crate::{format::Bounds, keeper::Desk};

/// At a stop, once the commits are safe.
const LAST_WRITE_TIMEOUT: Duration = Duration::from_secs(2);

/// Writes only after a commit or a pruning, so an idle writer makes no request.
pub(super) async fn record_regularly(desk: &Desk, mut recorded: Bounds) -> Infallible {
    loop {
        sleep(desk.link.tuning().bounds_interval).await;
        let bounds = current(desk);
        let has_news = bounds.last_version > recorded.last_version
            || bounds.pruned_through > recorded.pruned_through;
        if has_news && record(desk, bounds).await {
            recorded = bounds;
        }
    }
}

pub(super) async fn record_at_stop(desk: &Desk) {
    if timeout(LAST_WRITE_TIMEOUT, record(desk, current(desk))).await.is_err() {
        tracing::warn!("cannot record where the log ends: the remote does not answer");
    }
}

fn current(desk: &Desk) -> Bounds {
    let pruned_through = desk.pruned_through.load(Relaxed);
    let last = desk.last_batch();
    Bounds { pruned_through, last_number: last.number, last_version: last.status().version }
}

async fn record(desk: &Desk, bounds: Bounds) -> bool {
    let written = bounds.write(&desk.link.optional()).await;
    written.inspect_err(|error| tracing::warn!("cannot record where the log ends: {error}")).is_ok()
}
