//! One connection: its `Pipeline` stream, and the other RPCs beside it.

use std::{future::poll_fn, sync::Arc, task::Poll, time::Duration};

use bytes::BytesMut;
use eeva_proto::{
    CommitInPartsRequest, CommitInPartsResponse, GetInfoRequest, PipelineRequest, ScanResponse,
    pipeline_request::Call, pipeline_response::Result as Reply,
};
use parking_lot::Mutex;
use prost::Message;
use tokio::{
    sync::Semaphore,
    time::{Instant, timeout_at},
};
use tonic::{Code, IntoStreamingRequest, Response, Status};

use super::{
    Attempt, Endpoint, Failure, Remedy, Replies, Stub, TimeLimit, by_hand,
    calls::{self, Calls, Phase},
    channel::Channel,
    driver::Driver,
    failure::is_vouched_for,
};
use crate::{Error, Info};

/// Above the 256 that a server works on at once, so that it always has the next call at hand.
const MAX_CALLS_IN_FLIGHT: usize = 512;
/// A connection that owes this many replies to callers who gave up is taken for dead.
const MAX_ABANDONED_CALLS: usize = 16 * 1024;

pub(crate) struct Session {
    channel: Channel,
    calls: Arc<Mutex<Calls>>,
    room: Semaphore,
    /// Whether the trailer that vouches for a status gets through from this server.
    has_trailers: bool,
}

impl Session {
    /// A failure is in doubt if something took the connection and then lost the first call.
    pub async fn connect(endpoint: &Endpoint) -> Attempt<(Self, Info)> {
        let (channel, connection, watchdog) = endpoint.dial().await?;
        let calls = Driver::spawn(connection, channel.clone(), watchdog)?;
        let room = Semaphore::new(MAX_CALLS_IN_FLIGHT);
        let mut session = Self { channel, calls, room, has_trailers: false };
        let reply = session.channel.stub(None).get_info(GetInfoRequest {}).await;
        let reply = reply.map_err(|status| endpoint.explain(&status))?;
        session.has_trailers = is_vouched_for(Code::Ok, reply.metadata());
        Ok((session, Info::from_wire(reply.into_inner()).map_err(Failure::settled)?))
    }

    /// Whether new work should come here.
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

    /// Ends the connection, and with it every call, so that they are made again elsewhere.
    pub fn forsake(&self) {
        let mut calls = self.calls.lock();
        calls.is_forsaken = true;
        calls.advance(Phase::Draining);
        calls.wake_driver();
    }

    /// What the server says of itself now. This does not count as a call that waits.
    pub async fn info(&self) -> Attempt<Info> {
        let reply = self.judge(self.channel.stub(None).get_info(GetInfoRequest {}).await)?;
        Info::from_wire(reply).map_err(Failure::settled)
    }

    pub fn fell_silent(&self) -> bool {
        self.calls.lock().closed.as_ref().is_some_and(|it| it.remedy == Remedy::Outwait)
    }

    /// Whether a call has been answered since this was last asked.
    pub fn has_served(&self) -> bool {
        std::mem::take(&mut self.calls.lock().has_served)
    }

    /// Keeps the pipeline from being drained, until a matching [`end_claim`](Self::end_claim).
    pub fn begin_claim(&self) {
        self.calls.lock().claims += 1;
    }

    pub fn end_claim(&self) {
        self.calls.lock().claims -= 1;
    }

    /// Makes one call on the pipeline. It takes neither a timer nor a channel of its own.
    pub async fn call(&self, request: &mut PipelineRequest, limit: TimeLimit) -> Attempt<Reply> {
        let _room = match self.room.try_acquire() {
            Ok(room) => room,
            Err(_) => {
                let room = Box::pin(timeout_at(limit.deadline, self.room.acquire())).await;
                let unsent = Failure::settled(Error::DeadlineExceeded(limit.timeout));
                room.ok().and_then(Result::ok).ok_or(unsent)?
            }
        };
        let mut ticket = Ticket { calls: &self.calls, id: None };
        poll_fn(|cx| {
            let mut calls = self.calls.lock();
            let Some(id) = ticket.id else {
                if calls.abandoned >= MAX_ABANDONED_CALLS {
                    calls.close(Failure::lost("the server has stopped answering"));
                }
                ticket.id = Some(calls.start(request, limit, cx.waker())?);
                return Poll::Pending;
            };
            let reply = calls.poll(id, cx);
            ticket.id = reply.is_pending().then_some(id);
            reply
        })
        .await
    }

    /// Succeeds if the server that this session met is still there.
    pub async fn prove(&self, limit: TimeLimit) -> Attempt<()> {
        let mut request = PipelineRequest { id: 0, call: Some(calls::no_op()) };
        self.call(&mut request, limit).await.map(drop)
    }

    /// Returns whether the pipeline took the call.
    pub fn close_snapshot(&self, snapshot: u64) -> bool {
        self.calls.lock().post(calls::closing(snapshot)).is_some()
    }

    /// Makes a call on the pipeline without waiting for it.
    pub fn post(&self, call: Call) {
        self.calls.lock().post(call);
    }

    /// Makes a call with tonic's client.
    pub async fn unary<T, F>(&self, limit: TimeLimit, call: impl FnOnce(Stub) -> F) -> Attempt<T>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        let reply = call(self.channel.stub(Some(limit.timeout)));
        self.wait(limit, 0, async { self.judge(reply.await) }).await
    }

    /// It may take any time, so its caller [waits](Self::wait) for each step.
    pub async fn commit_in_parts(
        &self,
        parts: impl IntoStreamingRequest<Message = CommitInPartsRequest>,
    ) -> Attempt<CommitInPartsResponse> {
        self.judge(self.channel.stub(None).commit_in_parts(parts).await)
    }

    fn judge<T>(&self, reply: Result<Response<T>, Status>) -> Attempt<T> {
        reply.map(Response::into_inner).map_err(|it| Failure::from_status(&it, self.has_trailers))
    }

    /// Starts a call with one request and a stream of replies.
    pub fn start_stream(&self, method: &str, request: &impl Message) -> Attempt<Replies> {
        let (mut requests, answer) = self.channel.open(method)?;
        let mut message = BytesMut::new();
        by_hand::encode(request, &mut message);
        // If the stream is already over, the replies say why.
        let _ = requests.send_data(message.freeze(), true);
        Ok(Replies::new(answer))
    }

    pub async fn next_of_scan(
        &self,
        replies: &mut Replies,
        limit: TimeLimit,
    ) -> Attempt<Option<ScanResponse>> {
        self.wait(limit, 0, replies.next(self.has_trailers)).await
    }

    /// For a stream whose silence is no sign of trouble.
    pub async fn next_unwatched<M: Message + Default>(
        &self,
        replies: &mut Replies,
    ) -> Attempt<Option<M>> {
        replies.next(self.has_trailers).await
    }

    /// Waits for a step of a call that has its own stream, with the watchdog on guard.
    /// `request_bytes` may have to reach the server first.
    pub async fn wait<T>(
        &self,
        limit: TimeLimit,
        request_bytes: usize,
        step: impl Future<Output = Attempt<T>>,
    ) -> Attempt<T> {
        let waiting = Waiting::new(&self.calls, request_bytes);
        let outcome = timeout_at(limit.deadline, step).await;
        drop(waiting);
        let mut calls = self.calls.lock();
        calls.has_served |= matches!(outcome, Ok(Ok(_)));
        let failure = match outcome.map_err(|_| Failure::late(limit.timeout))? {
            Ok(value) => return Ok(value),
            Err(failure) => failure,
        };
        if matches!(failure.error, Error::Unauthenticated(_)) {
            calls.advance(Phase::Draining);
        }
        match &calls.closed {
            Some(silence)
                if silence.remedy == Remedy::Outwait && failure.remedy == Remedy::Retry =>
            {
                Err(Failure { in_doubt: failure.in_doubt, ..silence.clone() })
            }
            _ => Err(failure),
        }
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        let mut calls = self.calls.lock();
        calls.advance(Phase::Retired);
        calls.wake_driver();
    }
}

/// Abandons its call if the caller's future is dropped.
struct Ticket<'a> {
    calls: &'a Mutex<Calls>,
    id: Option<usize>,
}

impl Drop for Ticket<'_> {
    fn drop(&mut self) {
        if let Some(id) = self.id {
            self.calls.lock().abandon(id);
        }
    }
}

/// Counts a wait on another stream than the pipeline.
struct Waiting<'a> {
    calls: &'a Mutex<Calls>,
    key: usize,
    request_bytes: usize,
}

impl<'a> Waiting<'a> {
    fn new(calls: &'a Mutex<Calls>, request_bytes: usize) -> Self {
        let mut locked = calls.lock();
        let key = locked.other_waits.insert(Instant::now());
        locked.other_bytes += request_bytes;
        Self { calls, key, request_bytes }
    }
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        let mut calls = self.calls.lock();
        calls.other_waits.remove(self.key);
        calls.other_bytes -= self.request_bytes;
    }
}
