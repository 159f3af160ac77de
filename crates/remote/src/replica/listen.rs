//! Asking the writer what is new, with one question always open.

use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};

use super::watch::{Heard, Leader, Watch};
use crate::peer::{Contact, Courier, Notice, Question};

/// A writer that is starting or restarting is not worth a warning.
const FAILURES_BEFORE_WARNING: u32 = 8;
const LONGEST_PAUSE_IN_HEARTBEATS: u32 = 5;

/// `patience` comes on top of the question's own wait.
pub(super) async fn ask(
    courier: Option<&dyn Courier>,
    contact: &Contact,
    question: Question,
    patience: Duration,
) -> Result<Notice, String> {
    let courier = courier.filter(|_| !contact.address.is_empty()).ok_or("it has no address")?;
    let asking = timeout(question.wait + patience, courier.ask(&contact.address, question));
    asking.await.unwrap_or_else(|_| Err(format!("no answer within {patience:?}")))
}

/// For ever, to whoever is the leader.
pub(super) async fn listen(watch: &Watch, courier: Option<&dyn Courier>) {
    let mut leaders = watch.leader.subscribe();
    loop {
        let leader = leaders.borrow_and_update().clone();
        tokio::select! {
            () = listen_to(watch, courier, &leader), if courier.is_some() => {}
            _ = leaders.changed() => {}
        }
    }
}

async fn listen_to(
    watch: &Watch,
    courier: Option<&dyn Courier>,
    Leader { epoch, contact }: &Leader,
) {
    let (tuning, mut after, mut failures) = (watch.link.tuning(), 0, 0);
    loop {
        let question = contact.question(after, tuning.heartbeat);
        match ask(courier, contact, question, tuning.slow_after).await {
            Ok(notice) => {
                if failures >= FAILURES_BEFORE_WARNING {
                    tracing::info!(writer = contact.address, "the writer answers again");
                }
                (after, failures) = (notice.number, 0);
                watch.hear(Heard { notice, epoch: *epoch, at: Instant::now() });
            }
            Err(cause) => {
                failures = failures.saturating_add(1);
                if failures == FAILURES_BEFORE_WARNING {
                    tracing::warn!(
                        writer = contact.address,
                        "cannot hear the writer, and so poll the remote: {cause}"
                    );
                }
                sleep(tuning.heartbeat * failures.min(LONGEST_PAUSE_IN_HEARTBEATS)).await;
            }
        }
    }
}
