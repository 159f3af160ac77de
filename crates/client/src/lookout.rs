//! Leaving a server whose place another has taken, though its connection is still there.
//!
//! A writer that is paused, or cut off from its remote, breaks no connection. Its calls just wait.

use std::{
    sync::{Arc, Weak},
    time::Duration,
};

use tokio::time::{sleep, timeout};

use crate::{
    link::Connected,
    search::{Fit, Search, Want},
};

const TICK: Duration = Duration::from_millis(250);
/// A call that has waited this long makes the client ask the other servers.
const STALL: Duration = Duration::from_millis(500);
/// Without one, its own server is asked in one of so many ticks how it is doing.
const TICKS_PER_CHECK: u32 = 8;
const CHECK_PATIENCE: Duration = Duration::from_secs(1);
/// Waiting may be normal, as for a lease, so the searches slow down to this.
const LONGEST_PAUSE: Duration = Duration::from_millis(500);

/// Ends with the connection. `search` knows that connection's store and epoch.
pub(crate) async fn keep_watch(connected: Weak<Connected>, search: Search) {
    let mut pause = Duration::ZERO;
    for tick in (0..TICKS_PER_CHECK).cycle() {
        sleep(TICK + pause).await;
        // Not held during a search, so that it closes when its last user is gone.
        let Some(own) = connected.upgrade().filter(|own| own.session.is_open()) else { return };
        let is_stalled = own.session.has_waited(STALL);
        let is_check_due = is_stalled || tick + 1 == TICKS_PER_CHECK;
        let (run_id, doubt) =
            (own.info.run_id, if is_check_due { doubt(own, &search).await } else { None });
        let Some(own_fit) = doubt else {
            pause = Duration::ZERO;
            continue;
        };
        if let Ok(found) = search.find().await
            && let Some(own) = connected.upgrade()
        {
            let is_better = match search.want {
                Want::Writer => search.is_successor(&found.info),
                Want::Replica => {
                    let is_silent = own_fit.is_none() && own.session.has_waited(STALL);
                    found.info.run_id != run_id && (is_silent || search.fit(&found.info) < own_fit)
                }
            };
            if is_better {
                tracing::debug!(from = own.address, to = found.address, "changing servers");
                return own.session.forsake();
            }
        }
        pause = LONGEST_PAUSE.min(pause + TICK);
    }
}

/// If another server might be better, how well this one fits: `Some(None)` if it does not say.
async fn doubt(own: Arc<Connected>, search: &Search) -> Option<Option<Fit>> {
    if search.want == Want::Writer && own.session.has_waited(STALL) {
        return Some(None);
    }
    match timeout(CHECK_PATIENCE, own.session.info()).await {
        Ok(Ok(info)) if info.is_remote_down || search.fit(&info) == Some(Fit::Poor) => {
            Some(Some(Fit::Poor))
        }
        Ok(Ok(_)) => None,
        // A blocking client's runtime stands still between calls, so silence alone proves nothing.
        _ => own.session.has_waited(STALL).then_some(None),
    }
}
