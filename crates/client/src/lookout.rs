//! Leaving a server whose place another has taken, though its connection is still there.
//!
//! A writer that is paused, or cut off from its remote, breaks no connection. Its calls just wait.

use std::{
    sync::{Arc, Weak},
    time::Duration,
};

use tokio::time::{sleep, timeout};

use crate::{
    Info,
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

/// How the server in use is doing.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Condition {
    Fine,
    /// It says that it is far behind, or that its remote is down.
    Unfit,
    /// Calls wait, and it has not said why.
    Silent,
}

/// Ends with the connection. `search` knows that connection's store and epoch.
pub(crate) async fn keep_watch(connected: Weak<Connected>, search: Search) {
    let mut pause = Duration::ZERO;
    for tick in (1..=TICKS_PER_CHECK).cycle() {
        sleep(TICK + pause).await;
        // Not held during a search, so that it closes when its last user is gone.
        let Some(own) = connected.upgrade().filter(|own| own.session.is_open()) else { return };
        let condition = examine(own, &search, tick == TICKS_PER_CHECK).await;
        if condition == Condition::Fine {
            pause = Duration::ZERO;
            continue;
        }
        if let Ok(found) = search.find().await
            && let Some(own) = connected.upgrade()
            && is_better(&found.info, &own, condition, &search)
        {
            tracing::debug!(from = own.address, to = found.address, "changing servers");
            return own.session.forsake();
        }
        pause = LONGEST_PAUSE.min(pause + TICK);
    }
}

async fn examine(own: Arc<Connected>, search: &Search, is_check_due: bool) -> Condition {
    let is_stalled = own.session.has_waited(STALL);
    // A writer may be the last to know that it has been replaced.
    if is_stalled && search.want == Want::Writer {
        return Condition::Silent;
    }
    if !(is_stalled || is_check_due) {
        return Condition::Fine;
    }
    match timeout(CHECK_PATIENCE, own.session.info()).await {
        Ok(Ok(info)) if info.is_remote_down || search.fit(&info) == Some(Fit::Poor) => {
            Condition::Unfit
        }
        Ok(Ok(_)) => Condition::Fine,
        // A blocking client's runtime stands still between calls, so a late answer alone proves nothing.
        _ if own.session.has_waited(STALL) => Condition::Silent,
        _ => Condition::Fine,
    }
}

/// Leaving a server ends its snapshots, so an equal one is not better.
fn is_better(found: &Info, own: &Connected, condition: Condition, search: &Search) -> bool {
    match (search.want, condition) {
        (Want::Writer, _) => search.is_successor(found),
        _ if found.run_id == own.info.run_id => false,
        (Want::Replica, Condition::Silent) => own.session.has_waited(STALL),
        (Want::Replica, _) => !found.is_remote_down && search.fit(found) != Some(Fit::Poor),
    }
}
