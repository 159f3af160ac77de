//! The calls in flight on one `Pipeline` stream: what callers and the driver share.

use std::{
    task::{Context, Poll, Waker},
    time::Duration,
};

use bytes::BytesMut;
use eeva_proto::{
    CloseSnapshotRequest, PipelineRequest, PipelineResponse, pipeline_request::Call,
    pipeline_response::Result as Reply,
};
use slab::Slab;
use tokio::time::Instant;

use super::{Attempt, Failure, TimeLimit, by_hand};

#[derive(Default)]
pub(super) struct Calls {
    /// A call's id is its index here. A slot is kept until the reply comes, even if nobody wants it
    /// any more, so a late reply can't be taken for another call's.
    slots: Slab<Slot>,
    /// Encoded requests that the driver has yet to send.
    pub outbox: BytesMut,
    /// Set while the driver has nothing to send.
    pub driver: Option<Waker>,
    /// No waiting call's deadline is earlier. One timer serves them all.
    pub next_deadline: Option<Instant>,
    /// Replies whose callers have yet to run.
    pub unclaimed: usize,
    /// Slots that nobody waits for.
    pub abandoned: usize,
    /// The watchdog's call, until it is answered.
    probe: Option<usize>,
    /// Since when callers wait on the connection's other streams, and what they may still be sending.
    pub other_waits: Slab<Instant>,
    pub other_bytes: usize,
    /// Claims on leases, which would end with this stream.
    pub claims: usize,
    /// Set when a caller is answered, and cleared by the link.
    pub has_served: bool,
    /// Set by any reply on the pipeline, and cleared by the watchdog.
    pub has_replied: bool,
    pub phase: Phase,
    /// Another server has taken this one's place, so the whole connection is to end.
    pub is_forsaken: bool,
    /// Why the stream has ended.
    pub closed: Option<Failure>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Phase {
    #[default]
    Open,
    /// New work should go to a new connection. This one finishes what it has, claims included.
    Draining,
    /// The stream takes no more calls. The connection stays for its other streams.
    Ending,
    /// The session is gone, so the driver should go too.
    Retired,
}

enum Slot {
    Waiting {
        caller: Waker,
        deadline: Instant,
        timeout: Duration,
        request_bytes: usize,
    },
    Answered(Attempt<Reply>),
    /// The caller has yet to learn that its deadline passed, and the reply has yet to come.
    Expired(Duration),
    Abandoned,
}

pub(super) fn closing(snapshot: u64) -> Call {
    Call::CloseSnapshot(CloseSnapshotRequest { snapshot })
}

/// No snapshot has this id, and closing one that is not open succeeds.
pub(super) fn no_op() -> Call {
    closing(0)
}

impl Calls {
    /// Queues a request, and returns the id to poll or abandon it by.
    pub fn start(
        &mut self,
        request: &mut PipelineRequest,
        TimeLimit { deadline, timeout }: TimeLimit,
        caller: &Waker,
    ) -> Attempt<usize> {
        if !self.takes_calls() {
            let cause = self.closed.clone().unwrap_or_else(|| Failure::lost("it was drained"));
            return Err(Failure::unsent(cause.error));
        }
        self.next_deadline = Some(self.next_deadline.map_or(deadline, |next| next.min(deadline)));
        let waiting = |request_bytes| Slot::Waiting {
            caller: caller.clone(),
            deadline,
            timeout,
            request_bytes,
        };
        Ok(self.queue(request, waiting))
    }

    pub fn takes_calls(&self) -> bool {
        self.phase < Phase::Ending
    }

    pub fn advance(&mut self, phase: Phase) {
        self.phase = self.phase.max(phase);
    }

    /// Queues a call whose reply nobody waits for. Returns its id, unless the stream has ended.
    pub fn post(&mut self, call: Call) -> Option<usize> {
        self.takes_calls().then(|| {
            self.abandoned += 1;
            self.queue(&mut PipelineRequest { id: 0, call: Some(call) }, |_| Slot::Abandoned)
        })
    }

    /// Asks for a sign of life from the server itself, which a ping to a proxy does not give.
    pub fn probe(&mut self) {
        if self.probe.is_none() {
            self.probe = self.post(no_op());
        }
    }

    pub fn in_flight(&self) -> usize {
        if self.closed.is_some() { 0 } else { self.slots.len() - self.unclaimed }
    }

    /// Whether any call has waited for about this long.
    pub fn has_waited(&self, time: Duration) -> bool {
        let now = Instant::now();
        let is_late = |slot: &Slot| matches!(*slot, Slot::Waiting { deadline, timeout, .. } if deadline + time <= now + timeout);
        self.slots.iter().any(|(_, slot)| is_late(slot))
            || self.other_waits.iter().any(|(_, since)| *since + time <= now)
    }

    /// The size of the requests that are waited for.
    pub fn awaited_bytes(&self) -> usize {
        let sizes = self.slots.iter().map(|(_, slot)| match slot {
            Slot::Waiting { request_bytes, .. } => *request_bytes,
            _ => 0,
        });
        self.other_bytes + sizes.sum::<usize>()
    }

    fn queue(&mut self, request: &mut PipelineRequest, slot: impl FnOnce(usize) -> Slot) -> usize {
        let (id, before) = (self.slots.vacant_key(), self.outbox.len());
        request.id = id as u64;
        by_hand::encode(request, &mut self.outbox);
        self.slots.insert(slot(self.outbox.len() - before));
        self.wake_driver();
        id
    }

    pub fn wake_driver(&mut self) {
        if let Some(driver) = self.driver.take() {
            driver.wake();
        }
    }

    /// Once this is ready, `id` is no longer the caller's.
    pub fn poll(&mut self, id: usize, cx: &mut Context<'_>) -> Poll<Attempt<Reply>> {
        if let Slot::Waiting { caller, .. } = &mut self.slots[id] {
            caller.clone_from(cx.waker());
            return Poll::Pending;
        }
        Poll::Ready(self.release(id))
    }

    /// Gives up on a call. If it opens a snapshot, that is closed again.
    pub fn abandon(&mut self, id: usize) {
        if let Ok(reply) = self.release(id) {
            self.discard(&reply);
        }
    }

    fn release(&mut self, id: usize) -> Attempt<Reply> {
        let waited = match std::mem::replace(&mut self.slots[id], Slot::Abandoned) {
            Slot::Answered(reply) => {
                self.slots.remove(id);
                self.unclaimed -= 1;
                return reply;
            }
            Slot::Expired(timeout) => timeout,
            Slot::Waiting { .. } | Slot::Abandoned => Duration::ZERO,
        };
        self.abandoned += 1;
        Err(Failure::late(waited))
    }

    fn discard(&mut self, reply: &Reply) {
        let opened = match reply {
            Reply::OpenSnapshot(opened) => opened.snapshot,
            Reply::Begin(begun) => begun.snapshot,
            Reply::Commit(committed) => committed.snapshot.map_or(0, |opened| opened.snapshot),
            _ => 0,
        };
        if opened != 0 {
            self.post(closing(opened));
        }
    }

    pub fn answer(&mut self, response: PipelineResponse) -> Attempt<()> {
        self.has_replied = true;
        let id = usize::try_from(response.id).unwrap_or(usize::MAX);
        let reply = match response.result {
            Some(Reply::Failure(failure)) => {
                Err(Failure::from_server(failure.code.into(), failure.message))
            }
            Some(reply) => Ok(reply),
            None => Err(Failure::bad_reply("it has no result")),
        };
        match self.slots.get_mut(id) {
            None | Some(Slot::Answered(_)) => return Err(Failure::bad_reply("it answers no call")),
            Some(Slot::Abandoned) => {
                self.slots.remove(id);
                self.abandoned -= 1;
                self.probe.take_if(|probe| *probe == id);
                reply.iter().for_each(|reply| self.discard(reply));
            }
            Some(slot) => {
                self.unclaimed += 1;
                self.has_served = true;
                slot.replace(Slot::Answered(reply));
            }
        }
        Ok(())
    }

    /// Fails the calls whose deadline has passed.
    pub fn expire(&mut self, now: Instant) {
        self.next_deadline = None;
        for (_, slot) in &mut self.slots {
            let Slot::Waiting { deadline, timeout, .. } = *slot else { continue };
            if deadline <= now {
                slot.replace(Slot::Expired(timeout));
            } else if self.next_deadline.is_none_or(|next| deadline < next) {
                self.next_deadline = Some(deadline);
            }
        }
    }

    /// Fails every waiting call, and every later one.
    pub fn close(&mut self, failure: Failure) {
        self.advance(Phase::Ending);
        self.probe = None;
        // Whatever ended the stream, it is no answer to any one call.
        let failure = self.closed.get_or_insert(Failure { in_doubt: true, ..failure });
        for (_, slot) in &mut self.slots {
            if matches!(slot, Slot::Waiting { .. }) {
                self.unclaimed += 1;
                slot.replace(Slot::Answered(Err(failure.clone())));
            }
        }
        self.outbox = BytesMut::new();
        self.wake_driver();
    }
}

impl Slot {
    fn replace(&mut self, next: Self) {
        if let Self::Waiting { caller, .. } = std::mem::replace(self, next) {
            caller.wake();
        }
    }
}

#[cfg(test)]
mod tests {
    use eeva_proto::OpenSnapshotResponse;
    use prost::Message;

    use super::*;

    const TIMEOUT: Duration = Duration::from_secs(1);

    fn start(calls: &mut Calls) -> usize {
        calls
            .start(&mut PipelineRequest::default(), TimeLimit::from_now(TIMEOUT), Waker::noop())
            .unwrap()
    }

    fn opened(id: usize) -> PipelineResponse {
        let reply = Reply::OpenSnapshot(OpenSnapshotResponse { snapshot: 9, version: 1 });
        PipelineResponse { id: id as u64, result: Some(reply) }
    }

    #[test]
    fn a_late_reply_never_reaches_another_call() {
        let (mut calls, mut cx) = (Calls::default(), Context::from_waker(Waker::noop()));
        let late = start(&mut calls);
        calls.expire(Instant::now() + TIMEOUT);
        assert_eq!(calls.poll(late, &mut cx), Poll::Ready(Err(Failure::late(TIMEOUT))));
        let next = start(&mut calls);
        calls.answer(opened(late)).unwrap();
        assert!(calls.poll(next, &mut cx).is_pending());
    }

    #[test]
    fn a_snapshot_that_nobody_waits_for_is_closed() {
        let mut calls = Calls::default();
        let id = start(&mut calls);
        calls.abandon(id);
        calls.outbox.clear();
        calls.answer(opened(id)).unwrap();
        let sent = PipelineRequest::decode(&calls.outbox[5..]).unwrap();
        assert_eq!(sent.call, Some(Call::CloseSnapshot(CloseSnapshotRequest { snapshot: 9 })));
    }
}
