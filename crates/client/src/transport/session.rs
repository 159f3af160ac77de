//! One connection: its `Pipeline` stream, and the other RPCs beside it.

use std::{future::poll_fn, sync::Arc, task::Poll, time::Duration};

use bytes::BytesMut;
use eeva_proto::{CommitInPartsRequest, CommitInPartsResponse, GetInfoRequest, PipelineRequest};
use parking_lot::Mutex;
use prost::Message;
use tokio::{
    sync::Semaphore,
    time::{Instant, timeout_at},
};
use tonic::{Code, IntoStreamingRequest, Response, Status};

use super::{
    Attempt, Call, Endpoint, Failure, Reply, ReplyStream, RetryAction, Stub, TimeLimit,
    call_table::{CallTable, Phase, no_op},
    channel::Channel,
    driver::Driver,
    failure::has_status_trailer,
    framing,
};
use crate::{Error, Info};

/// Above the 256 that a server works on at once, so that it always has the next call at hand.
const MAX_CALLS_IN_FLIGHT: usize = 512;
/// A connection that owes this many replies to callers who gave up is taken for dead.
const MAX_ABANDONED_CALLS: usize = 16 * 1024;

pub(crate) struct Session {
    channel: Channel,
    calls: Arc<Mutex<CallTable>>,
    permits: Semaphore,
    /// Whether the server's status trailer gets through. Some proxies drop trailers.
    has_trailers: bool,
}

impl Session {
    /// A failure is in doubt if a peer accepted the connection and then lost the first call.
    pub async fn connect(endpoint: &Endpoint) -> Attempt<(Self, Info)> {
        let (channel, connection, watchdog) = endpoint.dial().await?;
        let calls = Driver::spawn(connection, channel.clone(), watchdog)?;
        let permits = Semaphore::new(MAX_CALLS_IN_FLIGHT);
        let mut session = Self { channel, calls, permits, has_trailers: false };
        let reply = session.channel.stub(None).get_info(GetInfoRequest {}).await;
        let reply = reply.map_err(|status| endpoint.explain(&status))?;
        session.has_trailers = has_status_trailer(Code::Ok, reply.metadata());
        Ok((session, Info::from_wire(reply.into_inner()).map_err(Failure::permanent)?))
    }

    /// Whether new calls should use this session.
    pub fn is_open(&self) -> bool {
        self.calls.lock().phase == Phase::Open
    }

    /// Whether the pipeline, and so the claims made on it, may still be alive.
    pub fn takes_calls(&self) -> bool {
        self.calls.lock().takes_calls()
    }

    pub fn has_waited(&self, time: Duration) -> bool {
        self.calls.lock().has_waited(time)
    }

    /// Ends the connection and fails every call on it, so that the calls are retried elsewhere.
    pub fn abort(&self) {
        let mut calls = self.calls.lock();
        calls.is_aborted = true;
        calls.advance(Phase::Draining);
        calls.wake_driver();
    }

    /// Calls `GetInfo`, which does not count as a waiting call.
    pub async fn info(&self) -> Attempt<Info> {
        let reply = self.classify(self.channel.stub(None).get_info(GetInfoRequest {}).await)?;
        Info::from_wire(reply).map_err(Failure::permanent)
    }

    pub fn fell_silent(&self) -> bool {
        self.calls.lock().silence().is_some()
    }

    /// Whether a call has been answered since the flag was last taken.
    pub fn take_has_served(&self) -> bool {
        std::mem::take(&mut self.calls.lock().has_served)
    }

    /// Keeps the pipeline from being drained, until a matching [`end_claim`](Self::end_claim).
    pub fn begin_claim(&self) {
        self.calls.lock().claims += 1;
    }

    pub fn end_claim(&self) {
        self.calls.lock().claims -= 1;
    }

    /// Makes one call on the pipeline, without allocating a timer or a channel for it.
    pub async fn call(&self, request: &mut PipelineRequest, limit: TimeLimit) -> Attempt<Reply> {
        let _permit = match self.permits.try_acquire() {
            Ok(permit) => permit,
            Err(_) => {
                let permit = Box::pin(timeout_at(limit.deadline, self.permits.acquire())).await;
                let timed_out = Failure::permanent(Error::DeadlineExceeded(limit.timeout));
                permit.ok().and_then(Result::ok).ok_or(timed_out)?
            }
        };
        let mut guard = CallGuard { calls: &self.calls, id: None };
        poll_fn(|cx| {
            let mut calls = self.calls.lock();
            let Some(id) = guard.id else {
                if calls.abandoned >= MAX_ABANDONED_CALLS {
                    calls.close(Failure::lost("the server has stopped answering"));
                }
                guard.id = Some(calls.start(request, limit, cx.waker())?);
                return Poll::Pending;
            };
            let reply = calls.poll(id, cx);
            guard.id = reply.is_pending().then_some(id);
            reply
        })
        .await
    }

    /// Succeeds if the server behind this session still answers.
    pub async fn probe(&self, limit: TimeLimit) -> Attempt<()> {
        let mut request = PipelineRequest { id: 0, call: Some(no_op()) };
        self.call(&mut request, limit).await.map(drop)
    }

    /// Makes a call on the pipeline without waiting for it. Returns whether the pipeline took it.
    pub fn post(&self, call: Call) -> bool {
        self.calls.lock().post(call).is_some()
    }

    /// Makes a call with tonic's client.
    pub async fn unary<T, F>(&self, limit: TimeLimit, call: impl FnOnce(Stub) -> F) -> Attempt<T>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        let reply = call(self.channel.stub(Some(limit.timeout)));
        self.wait(limit, 0, async { self.classify(reply.await) }).await
    }

    /// The call has no timeout, so the caller must [`wait`](Self::wait) for each step.
    pub async fn commit_in_parts(
        &self,
        parts: impl IntoStreamingRequest<Message = CommitInPartsRequest>,
    ) -> Attempt<CommitInPartsResponse> {
        self.classify(self.channel.stub(None).commit_in_parts(parts).await)
    }

    fn classify<T>(&self, reply: Result<Response<T>, Status>) -> Attempt<T> {
        let failure = |status| Failure::from_status(&status, self.has_trailers);
        reply.map(Response::into_inner).map_err(failure)
    }

    /// Starts a call with one request and a stream of replies.
    pub fn start_stream(&self, method: &str, request: &impl Message) -> Attempt<ReplyStream> {
        let (mut requests, response) = self.channel.open(method)?;
        let mut message = BytesMut::new();
        framing::encode(request, &mut message);
        // If the stream is already over, the replies say why.
        let _ = requests.send_data(message.freeze(), true);
        Ok(ReplyStream::new(response, self.has_trailers))
    }

    /// Waits for a step of a call that has its own stream, while the watchdog checks the
    /// connection. `request_bytes` may have to reach the server first.
    pub async fn wait<T>(
        &self,
        limit: TimeLimit,
        request_bytes: usize,
        step: impl Future<Output = Attempt<T>>,
    ) -> Attempt<T> {
        let key = self.calls.lock().stream_waits.insert((Instant::now(), request_bytes));
        let waiting = StreamWaitGuard { calls: &self.calls, key };
        let outcome = timeout_at(limit.deadline, step).await;
        drop(waiting);
        let mut calls = self.calls.lock();
        calls.has_served |= matches!(outcome, Ok(Ok(_)));
        let failure = match outcome.map_err(|_| Failure::timed_out(limit.timeout))? {
            Ok(value) => return Ok(value),
            Err(failure) => failure,
        };
        if matches!(failure.error, Error::Unauthenticated(_)) {
            calls.advance(Phase::Draining);
        }
        match calls.silence() {
            Some(silence) if failure.action == RetryAction::Retry => {
                Err(Failure { in_doubt: failure.in_doubt, ..silence.clone() })
            }
            _ => Err(failure),
        }
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        let mut calls = self.calls.lock();
        calls.advance(Phase::Dropped);
        calls.wake_driver();
    }
}

/// Abandons its call if the caller's future is dropped.
struct CallGuard<'a> {
    calls: &'a Mutex<CallTable>,
    id: Option<usize>,
}

impl Drop for CallGuard<'_> {
    fn drop(&mut self) {
        if let Some(id) = self.id {
            self.calls.lock().abandon(id);
        }
    }
}

/// Unregisters a wait on a stream other than the pipeline, even if the caller's future is dropped.
struct StreamWaitGuard<'a> {
    calls: &'a Mutex<CallTable>,
    key: usize,
}

impl Drop for StreamWaitGuard<'_> {
    fn drop(&mut self) {
        self.calls.lock().stream_waits.remove(self.key);
    }
}
