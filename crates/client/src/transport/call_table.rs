//! The calls in flight on one `Pipeline` stream: what callers and the driver share.

use std::{
    task::{Context, Poll, Waker},
    time::Duration,
};

use bytes::BytesMut;
use eeva_proto::{CloseSnapshotRequest, PipelineRequest, PipelineResponse};
use slab::Slab;
use tokio::time::Instant;

use super::{Attempt, Call, Failure, Reply, RetryAction, framing};

/// How long one attempt may take.
#[derive(Clone, Copy)]
pub(crate) struct TimeLimit {
    pub deadline: Instant,
    /// The timeout that the caller asked for, to report if the deadline passes.
    pub timeout: Duration,
}

impl TimeLimit {
    pub fn from_now(timeout: Duration) -> Self {
        Self { deadline: Instant::now() + timeout, timeout }
    }
}

#[derive(Default)]
pub(super) struct CallTable {
    /// A call's id is its index here. An entry is kept until the reply comes, even if the caller
    /// has given up, so that a late reply can't be taken for another call's.
    entries: Slab<Entry>,
    /// Encoded requests that the driver has yet to send.
    pub send_buffer: BytesMut,
    /// The driver's waker, set while the driver has nothing to send.
    pub driver: Option<Waker>,
    /// No waiting call's deadline is earlier. One timer serves them all.
    pub next_deadline: Option<Instant>,
    /// Replies that their callers have yet to take.
    pub untaken_replies: usize,
    /// Entries that no caller waits for.
    pub abandoned: usize,
    /// The id of the watchdog's probe, until the probe is answered.
    probe: Option<usize>,
    /// For each wait on another stream: when it began, and the request bytes it may still send.
    pub stream_waits: Slab<(Instant, usize)>,
    /// Claims on leases, which would end with this stream.
    pub claims: usize,
    /// Set when a caller is answered, and cleared by the connection manager.
    pub has_served: bool,
    /// Set by any reply on the pipeline, and cleared by the watchdog.
    pub has_replied: bool,
    pub phase: Phase,
    /// The client is moving to another server, so the whole connection must end.
    pub is_aborted: bool,
    /// Why the stream has ended.
    pub closed: Option<Failure>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Phase {
    #[default]
    Open,
    /// New work should go to a new connection. Calls in flight and lease claims may finish here.
    Draining,
    /// The stream takes no more calls. The connection stays for its other streams.
    Ending,
    /// The session has been dropped, so the driver should exit.
    Dropped,
}

enum Entry {
    Waiting {
        caller: Waker,
        limit: TimeLimit,
        request_bytes: usize,
    },
    Answered(Attempt<Reply>),
    /// The caller has yet to learn that its deadline passed, and the reply has yet to come.
    Expired(Duration),
    Abandoned,
}

pub(crate) fn close_snapshot_call(snapshot: u64) -> Call {
    Call::CloseSnapshot(CloseSnapshotRequest { snapshot })
}

/// A call that does nothing: no snapshot has id 0, and closing an unknown snapshot succeeds.
pub(crate) fn no_op() -> Call {
    close_snapshot_call(0)
}

impl CallTable {
    /// Queues a request, and returns the id to poll or abandon it by.
    pub fn start(
        &mut self,
        request: &mut PipelineRequest,
        limit: TimeLimit,
        caller: &Waker,
    ) -> Attempt<usize> {
        if !self.takes_calls() {
            let cause = self.closed.clone().unwrap_or_else(|| Failure::lost("it was drained"));
            return Err(Failure::transient(cause.error));
        }
        self.next_deadline = Some(self.next_deadline.unwrap_or(limit.deadline).min(limit.deadline));
        let request_bytes = self.queue(request);
        Ok(self.entries.insert(Entry::Waiting { caller: caller.clone(), limit, request_bytes }))
    }

    pub fn takes_calls(&self) -> bool {
        self.phase < Phase::Ending
    }

    pub fn advance(&mut self, phase: Phase) {
        self.phase = self.phase.max(phase);
    }

    /// Queues a call whose reply nobody waits for. Returns its id, unless the stream has ended.
    pub fn post(&mut self, call: Call) -> Option<usize> {
        if !self.takes_calls() {
            return None;
        }
        self.abandoned += 1;
        self.queue(&mut PipelineRequest { id: 0, call: Some(call) });
        Some(self.entries.insert(Entry::Abandoned))
    }

    /// Asks for a reply from the server itself. An HTTP/2 ping may reach only a proxy.
    pub fn probe(&mut self) {
        if self.probe.is_none() {
            self.probe = self.post(no_op());
        }
    }

    /// The failure that ended the stream, if the watchdog ended it.
    pub fn silence(&self) -> Option<&Failure> {
        self.closed.as_ref().filter(|failure| failure.action == RetryAction::AwaitFailover)
    }

    pub fn in_flight(&self) -> usize {
        if self.closed.is_some() { 0 } else { self.entries.len() - self.untaken_replies }
    }

    /// Whether any call has waited for about this long.
    pub fn has_waited(&self, time: Duration) -> bool {
        let now = Instant::now();
        let is_late = |entry: &Entry| match *entry {
            Entry::Waiting { limit, .. } => limit.deadline + time <= now + limit.timeout,
            _ => false,
        };
        self.entries.iter().any(|(_, entry)| is_late(entry))
            || self.stream_waits.iter().any(|(_, (began, _))| *began + time <= now)
    }

    /// The size of the requests that are waited for.
    pub fn awaited_bytes(&self) -> usize {
        let sizes = self.entries.iter().map(|(_, entry)| match entry {
            Entry::Waiting { request_bytes, .. } => *request_bytes,
            _ => 0,
        });
        sizes.chain(self.stream_waits.iter().map(|(_, (_, bytes))| *bytes)).sum()
    }

    /// Encodes the request under the id of the next entry to be inserted, and returns its size.
    fn queue(&mut self, request: &mut PipelineRequest) -> usize {
        let before = self.send_buffer.len();
        request.id = self.entries.vacant_key() as u64;
        framing::encode(request, &mut self.send_buffer);
        self.wake_driver();
        self.send_buffer.len() - before
    }

    pub fn wake_driver(&mut self) {
        if let Some(driver) = self.driver.take() {
            driver.wake();
        }
    }

    /// After `Poll::Ready`, the caller must not use `id` again.
    pub fn poll(&mut self, id: usize, cx: &mut Context<'_>) -> Poll<Attempt<Reply>> {
        if let Entry::Waiting { caller, .. } = &mut self.entries[id] {
            caller.clone_from(cx.waker());
            return Poll::Pending;
        }
        Poll::Ready(self.release(id))
    }

    /// Gives up on a call. A snapshot that the call opens is closed again.
    pub fn abandon(&mut self, id: usize) {
        if let Ok(reply) = self.release(id) {
            self.discard(&reply);
        }
    }

    fn release(&mut self, id: usize) -> Attempt<Reply> {
        let waited = match std::mem::replace(&mut self.entries[id], Entry::Abandoned) {
            Entry::Answered(reply) => {
                self.entries.remove(id);
                self.untaken_replies -= 1;
                return reply;
            }
            Entry::Expired(timeout) => timeout,
            Entry::Waiting { .. } | Entry::Abandoned => Duration::ZERO,
        };
        self.abandoned += 1;
        Err(Failure::timed_out(waited))
    }

    /// Closes the snapshot, if any, in a reply that no caller wants.
    fn discard(&mut self, reply: &Reply) {
        let opened = match reply {
            Reply::OpenSnapshot(opened) => opened.snapshot,
            Reply::Begin(begun) => begun.snapshot,
            Reply::Commit(committed) => committed.snapshot.map_or(0, |opened| opened.snapshot),
            _ => 0,
        };
        if opened != 0 {
            self.post(close_snapshot_call(opened));
        }
    }

    pub fn answer(&mut self, response: PipelineResponse) -> Attempt<()> {
        self.has_replied = true;
        let id = usize::try_from(response.id).unwrap_or(usize::MAX);
        let reply = match response.result {
            Some(Reply::Failure(failure)) => {
                Err(Failure::from_server(failure.code.into(), failure.message, failure.conflict))
            }
            Some(reply) => Ok(reply),
            None => Err(Failure::bad_reply("it has no result")),
        };
        match self.entries.get_mut(id) {
            None | Some(Entry::Answered(_)) => {
                return Err(Failure::bad_reply("it answers no call"));
            }
            Some(Entry::Abandoned) => {
                self.entries.remove(id);
                self.abandoned -= 1;
                self.probe.take_if(|probe| *probe == id);
                if let Ok(reply) = &reply {
                    self.discard(reply);
                }
            }
            Some(entry) => {
                self.untaken_replies += 1;
                self.has_served = true;
                entry.replace(Entry::Answered(reply));
            }
        }
        Ok(())
    }

    /// Fails the calls whose deadline has passed.
    pub fn expire(&mut self, now: Instant) {
        self.next_deadline = None;
        for (_, entry) in &mut self.entries {
            let Entry::Waiting { limit, .. } = *entry else { continue };
            if limit.deadline <= now {
                entry.replace(Entry::Expired(limit.timeout));
            } else if self.next_deadline.is_none_or(|next| limit.deadline < next) {
                self.next_deadline = Some(limit.deadline);
            }
        }
    }

    /// Fails every waiting call, and every later one.
    pub fn close(&mut self, failure: Failure) {
        self.advance(Phase::Ending);
        self.probe = None;
        // The failure of the stream says nothing about any one call, so each is in doubt.
        let failure = self.closed.get_or_insert(Failure { in_doubt: true, ..failure });
        for (_, entry) in &mut self.entries {
            if matches!(entry, Entry::Waiting { .. }) {
                self.untaken_replies += 1;
                entry.replace(Entry::Answered(Err(failure.clone())));
            }
        }
        self.send_buffer = BytesMut::new();
        self.wake_driver();
    }
}

impl Entry {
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

    fn start(calls: &mut CallTable) -> usize {
        let limit = TimeLimit::from_now(TIMEOUT);
        calls.start(&mut PipelineRequest::default(), limit, Waker::noop()).unwrap()
    }

    fn opened(id: usize) -> PipelineResponse {
        let reply = Reply::OpenSnapshot(OpenSnapshotResponse {
            snapshot: 9,
            version: 1,
            unix_millis: None,
        });
        PipelineResponse { id: id as u64, result: Some(reply) }
    }

    #[test]
    fn a_late_reply_never_reaches_another_call() {
        let mut calls = CallTable::default();
        let mut cx = Context::from_waker(Waker::noop());
        let late = start(&mut calls);
        calls.expire(Instant::now() + TIMEOUT);
        assert_eq!(calls.poll(late, &mut cx), Poll::Ready(Err(Failure::timed_out(TIMEOUT))));
        let next = start(&mut calls);
        calls.answer(opened(late)).unwrap();
        assert!(calls.poll(next, &mut cx).is_pending());
    }

    #[test]
    fn a_snapshot_that_nobody_waits_for_is_closed() {
        let mut calls = CallTable::default();
        let id = start(&mut calls);
        calls.abandon(id);
        calls.send_buffer.clear();
        calls.answer(opened(id)).unwrap();
        let sent = PipelineRequest::decode(&calls.send_buffer[5..]).unwrap();
        assert_eq!(sent.call, Some(Call::CloseSnapshot(CloseSnapshotRequest { snapshot: 9 })));
    }
}
