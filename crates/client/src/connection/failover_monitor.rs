//! Leaves a server that has been replaced or is unhealthy, although its connection is still open.
//!
//! A writer that is paused, or cut off from remote storage, breaks no connection. Calls just wait.

use std::{
    sync::{Arc, Weak},
    time::Duration,
};

use tokio::time::{sleep, timeout};

use super::discovery::{Connection, Discovery, Fit, Role};
use crate::Info;

const TICK: Duration = Duration::from_millis(250);
/// A call that has waited this long makes the client ask the other servers.
const STALL: Duration = Duration::from_millis(500);
/// Without a stalled call, the current server is asked for its health once in this many ticks.
const TICKS_PER_CHECK: u32 = 8;
const CHECK_TIMEOUT: Duration = Duration::from_secs(1);
/// A long wait may be normal, as for a lease, so the pause between discoveries grows up to this.
const MAX_PAUSE: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Health {
    Healthy,
    /// The server reports that it is far behind, or that its remote storage is down.
    Unhealthy,
    /// Calls are stalled, and the server has not said why.
    Silent,
}

/// Runs until the connection closes. `discovery` must know that connection's store and epoch.
pub(crate) async fn run(connection: Weak<Connection>, discovery: Discovery) {
    let mut pause = Duration::ZERO;
    for tick in (1..=TICKS_PER_CHECK).cycle() {
        sleep(TICK + pause).await;
        // Not held during discovery, so that the connection closes when its last user is gone.
        let Some(current) = connection.upgrade().filter(|current| current.session.is_open()) else {
            return;
        };
        let health = check_health(current, &discovery, tick == TICKS_PER_CHECK).await;
        if health == Health::Healthy {
            pause = Duration::ZERO;
            continue;
        }
        if let Ok(found) = discovery.find().await
            && let Some(current) = connection.upgrade()
            && is_better(&found.info, &current, health, &discovery)
        {
            tracing::debug!(from = current.address, to = found.address, "changing servers");
            return current.session.abort();
        }
        pause = MAX_PAUSE.min(pause + TICK);
    }
}

async fn check_health(current: Arc<Connection>, discovery: &Discovery, is_due: bool) -> Health {
    let is_stalled = current.session.has_waited(STALL);
    // A writer may be the last to know that it has been fenced.
    if is_stalled && discovery.role == Role::Writer {
        return Health::Silent;
    }
    if !(is_stalled || is_due) {
        return Health::Healthy;
    }
    match timeout(CHECK_TIMEOUT, current.session.info()).await {
        Ok(Ok(info)) if info.is_remote_down || discovery.fit(&info) == Some(Fit::Poor) => {
            Health::Unhealthy
        }
        Ok(Ok(_)) => Health::Healthy,
        // A blocking client's runtime stands still between calls, so a late answer alone proves nothing.
        _ if current.session.has_waited(STALL) => Health::Silent,
        _ => Health::Healthy,
    }
}

/// Leaving a server ends its snapshots, so only a strictly better server is worth a move.
fn is_better(found: &Info, current: &Connection, health: Health, discovery: &Discovery) -> bool {
    match (discovery.role, health) {
        (Role::Writer, _) => discovery.is_successor(found),
        _ if found.run_id == current.info.run_id => false,
        (Role::Replica, Health::Silent) => current.session.has_waited(STALL),
        (Role::Replica, _) => !found.is_remote_down && discovery.fit(found) != Some(Fit::Poor),
    }
}
