//! Closing stalled connections that hold memory while others wait for memory.

use std::{
    sync::{
        Arc, Weak,
        atomic::Ordering::{Relaxed, SeqCst},
    },
    time::Duration,
};

use super::{Budget, CONNECTION_ALLOWANCE_BYTES, ConnectionAccount};

const STALL_CHECK_INTERVAL: Duration = Duration::from_millis(500);
/// Checks without progress after which a connection has stalled.
const STALL_CHECKS: u64 = 3;
/// Consecutive checks with a waiter, after which a connection that holds half of the budget is
/// closed even if it makes progress.
const STARVATION_CHECKS: u64 = 20;

impl Budget {
    pub(crate) async fn close_stalled_connections(&self) {
        let mut starved_checks = 0;
        loop {
            tokio::time::sleep(STALL_CHECK_INTERVAL).await;
            let now = self.checks.fetch_add(1, Relaxed) + 1;
            let mut connections = self.connections.lock();
            connections.retain(|connection| connection.strong_count() > 0);
            let is_short =
                self.waiters.load(SeqCst) > 0 || self.paused_windows.load(Relaxed) > self.limit;
            starved_checks = if is_short { starved_checks + 1 } else { 0 };
            if starved_checks == 0 {
                continue;
            }
            let is_starving = starved_checks > STARVATION_CHECKS;
            let has_stalled = |connection: &Arc<ConnectionAccount>| {
                let bytes = connection.awaiting_client.load(Relaxed);
                let is_idle = now - connection.last_progress.load(Relaxed) > STALL_CHECKS;
                bytes > CONNECTION_ALLOWANCE_BYTES
                    && !connection.close.is_cancelled()
                    && (is_idle || (is_starving && bytes > self.limit / 2))
            };
            let stalled: Vec<_> =
                connections.iter().filter_map(Weak::upgrade).filter(has_stalled).collect();
            if !stalled.is_empty() {
                tracing::warn!(
                    count = stalled.len(),
                    "memory is short; closing connections that hold it and have stalled"
                );
                self.closed_for_stalling.fetch_add(stalled.len() as u64, Relaxed);
                for connection in stalled {
                    connection.close.cancel();
                }
            }
        }
    }
}
