//! Asking the writer what is new, with one question always open.

use std::{sync::atomic::Ordering::Relaxed, time::Duration};

use tokio::time::{Instant, sleep, timeout};

use super::watch::{Heard, Leader, Watch};
use crate::peer::{Contact, LogQuery, LogStatus, PeerClient};

const LONGEST_PAUSE_IN_HEARTBEATS: u32 = 5;

/// `patience` comes on top of the question's own wait.
pub(super) async fn ask(
    courier: Option<&dyn PeerClient>,
    contact: &Contact,
    question: LogQuery,
    patience: Duration,
) -> Result<LogStatus, String> {
    let courier = courier
        .filter(|_| !contact.address.is_empty())
        .ok_or("it has advertised no address, or this server's own")?;
    let asking = timeout(question.wait + patience, courier.ask(&contact.address, question));
    asking.await.unwrap_or_else(|_| Err(format!("no answer within {patience:?}")))
}

/// For ever, to whoever is the leader.
pub(super) async fn listen(watch: &Watch, courier: Option<&dyn PeerClient>) {
    let mut leaders = watch.leader.subscribe();
    loop {
        let leader = leaders.borrow_and_update().clone();
        tokio::select! {
            () = listen_to(watch, courier, &leader), if courier.is_some() && !leader.is_elsewhere => {}
            _ = leaders.changed() => {}
        }
    }
}

async fn listen_to(
    watch: &Watch,
    courier: Option<&dyn PeerClient>,
    Leader { epoch, contact, .. }: &Leader,
) {
    let (tuning, mut after, mut failures) = (watch.link.tuning(), 0, 0u32);
    let (mut last_answer, mut has_warned) = (Instant::now(), false);
    loop {
        let is_hurried = watch.is_hurried.swap(false, Relaxed);
        let question = LogQuery { is_hurried, ..contact.question(after, tuning.heartbeat) };
        let asked = Instant::now();
        match ask(courier, contact, question, tuning.slow_after).await {
            Ok(notice) => {
                if std::mem::take(&mut has_warned) {
                    tracing::info!(writer = contact.address, "the writer answers again");
                }
                (after, failures, last_answer) = (notice.number, 0, Instant::now());
                watch.hear(Heard { notice, epoch: *epoch, asked, at: last_answer });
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
