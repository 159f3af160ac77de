//! Telling replicas how far the log has come.

use tokio::time::timeout;

use crate::{
    keeper::Desk,
    log::tail::Tail,
    peer::{LogQuery, LogStatus},
};

pub(crate) async fn answer(desk: &Desk, question: &LogQuery) -> LogStatus {
    // The replica's word deposes nobody. The writer only looks at the remote sooner.
    if question.is_succeeding {
        desk.doubt.notify_one();
    }
    if question.is_hurried {
        desk.hurry.notify_one();
    }
    let notice = |tail: &Tail| {
        let last = tail.batches().last().map(|head| (head.number, head.status()));
        let (number, status) = last.unwrap_or_default();
        LogStatus {
            number,
            version: status.version,
            unconfirmed_for: desk.lease.expired_for(),
            is_closed: status.is_closed,
            is_cut_off: desk.link.blocks_commits(),
            ..LogStatus::default()
        }
    };
    let is_awaited = |tail: &Tail| {
        let LogStatus { number, is_closed, .. } = notice(tail);
        if question.is_succeeding { is_closed } else { number > question.after }
    };
    let mut tail = desk.tail.subscribe();
    let _ = timeout(question.wait, tail.wait_for(is_awaited)).await;
    notice(&tail.borrow())
}
