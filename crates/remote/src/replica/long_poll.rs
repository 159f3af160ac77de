//! Long-polling the writer for new log objects.

use std::{sync::atomic::Ordering::Relaxed, time::Duration};

use tokio::time::{Instant, sleep, timeout};

use super::state::{KnownWriter, ReplicaState, Report};
use crate::peer::{Contact, LogQuery, LogStatus, PeerClient};

const LONGEST_PAUSE_IN_HEARTBEATS: u32 = 5;

/// The timeout is the query's own wait plus `margin`.
pub(super) async fn ask(
    peer: Option<&dyn PeerClient>,
    contact: &Contact,
    query: LogQuery,
    margin: Duration,
) -> Result<LogStatus, String> {
    let peer = match peer {
        Some(peer) if !contact.address.is_empty() => peer,
        _ => return Err("it has advertised no address, or this server's own".into()),
    };
    let asking = timeout(query.wait + margin, peer.ask(&contact.address, query));
    asking.await.unwrap_or_else(|_| Err(format!("no answer within {margin:?}")))
}

/// Polls whichever server is the writer, and never returns.
pub(super) async fn run(state: &ReplicaState, peer: Option<&dyn PeerClient>) {
    let mut writers = state.known_writer.subscribe();
    loop {
        let writer = writers.borrow_and_update().clone();
        tokio::select! {
            () = poll_writer(state, peer, &writer), if peer.is_some() && !writer.is_distrusted => {}
            _ = writers.changed() => {}
        }
    }
}

async fn poll_writer(
    state: &ReplicaState,
    peer: Option<&dyn PeerClient>,
    KnownWriter { epoch, contact, .. }: &KnownWriter,
) {
    let tuning = state.client.tuning();
    let mut after = 0;
    let mut failures = 0u32;
    let mut last_answer = Instant::now();
    let mut has_warned = false;
    loop {
        let is_hurried = state.is_hurried.swap(false, Relaxed);
        let query = LogQuery { is_hurried, ..contact.query(after, tuning.heartbeat) };
        let asked = Instant::now();
        match ask(peer, contact, query, tuning.slow_after).await {
            Ok(status) => {
                if std::mem::take(&mut has_warned) {
                    tracing::info!(writer = contact.address, "the writer answers again");
                }
                after = status.number;
                failures = 0;
                last_answer = Instant::now();
                state.record_report(Report { status, epoch: *epoch, asked, at: last_answer });
            }
            Err(cause) => {
                // A writer that is starting or restarting is not worth a warning.
                if last_answer.elapsed() >= tuning.slow_after
                    && !std::mem::replace(&mut has_warned, true)
                {
                    tracing::warn!(
                        writer = contact.address,
                        "polling the remote, since the writer can't be heard: {cause}"
                    );
                }
                failures = LONGEST_PAUSE_IN_HEARTBEATS.min(failures + 1);
                sleep(tuning.heartbeat * failures).await;
            }
        }
    }
}
