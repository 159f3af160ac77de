//! `Pipeline`: many calls on one stream.
//!
//! One task serves a stream in batches. A batch takes every request that has arrived and every call
//! that has finished, and sends all their replies in one write. A hit is answered within its batch,
//! with no future of its own. Misses and other calls stay in flight, and join a later batch.
//!
//! A call that fails is answered with a `Failure`, and the stream goes on. When the stream ends, so
//! do its claims on leases.

mod batch;

use std::{
    future::poll_fn,
    pin::pin,
    task::{Context, Poll},
    time::{Duration, Instant},
};

use eeva_engine::{LoadedRead, LoadingRead};
use eeva_proto::{
    PipelineRequest, PipelineResponse, pipeline_request::Call as CallKind,
    pipeline_response::Result as Outcome,
};
use eeva_runtime::AdaptiveSpin;
use futures::{FutureExt, StreamExt, stream::FuturesUnordered};
use prost::Message;
use tonic::{Result, Status};

use self::batch::{Deferred, ReplyBatch};
use super::{
    Call, convert,
    read::{Miss, WaitingRead},
};
use crate::{
    grpc::{
        Incoming, ResponseSink,
        framing::{Reply, RequestStream, reply_bytes},
    },
    memory::{MemoryPermit, SMALL_REPLY_BYTES},
    poll_on_wake::poll_on_wake,
    store::Claimant,
};

/// How long a stream polls for the next request after it has answered from memory.
const SPIN_LIMIT: Duration = Duration::from_micros(60);
/// Beyond this number, the stream's requests wait in its flow-control window.
const MAX_CALLS_IN_FLIGHT: usize = 256;
/// The same limit for the pages of waiting reads, whose numbers are not charged to the budget.
const MAX_WAITING_PAGES: usize = 8192;

/// A call that can't be answered within its batch.
enum Work<'a> {
    Read(Result<WaitingRead<'a>>),
    Other(Option<CallKind>, Option<MemoryPermit>),
}

type LoadedMiss<'a> = (u64, Result<Miss<LoadedRead<'a>>>);

async fn wait_for_disk(id: u64, miss: Miss<LoadingRead<'_>>) -> LoadedMiss<'_> {
    (id, miss.loaded().await)
}

/// The state of one stream. Its futures' types can't be named, so their constructors are fields.
struct Pipeline<'a, StartCall, CallFuture, MissFuture> {
    call: &'a Call,
    batch: ReplyBatch<'a>,
    /// Each future yields its reply, and its share of `waiting_pages`.
    calls: FuturesUnordered<CallFuture>,
    start_call: StartCall,
    misses: FuturesUnordered<MissFuture>,
    wait_for_disk: fn(u64, Miss<LoadingRead<'a>>) -> MissFuture,
    waiting_pages: usize,
    /// How the stream ends, once the calls in flight have been answered.
    ending: Option<Result<()>>,
    /// Held while the stream is not read because its client is behind.
    paused_window: Option<MemoryPermit>,
    spin: AdaptiveSpin,
    /// Set while the stream spins for the next request.
    spin_until: Option<Instant>,
    /// A transaction has begun or ended since the last batch, so another request is likely soon.
    expects_more: bool,
}

impl<'a, StartCall, CallFuture, MissFuture> Pipeline<'a, StartCall, CallFuture, MissFuture>
where
    StartCall: Fn(u64, Work<'a>) -> CallFuture,
    CallFuture: Future<Output = (Reply, usize)>,
    MissFuture: Future<Output = LoadedMiss<'a>>,
{
    async fn serve(mut self, requests: Incoming, sink: &ResponseSink) -> Result<()> {
        let mut requests = RequestStream::new(requests);
        let mut auth_ended = pin!(poll_on_wake(self.call.auth.ended()));
        loop {
            let has_work = poll_fn(|context| {
                if self.ending.is_none()
                    && let Poll::Ready(status) = auth_ended.as_mut().poll(context)
                {
                    self.ending = Some(Err(status));
                }
                self.take_requests(&mut requests, context);
                self.take_results(context);
                self.charge_window_if_paused();
                self.poll_work()
            });
            if !has_work.await {
                // Spinning: yielding lets the runtime poll its sockets without sleeping.
                tokio::task::yield_now().await;
                continue;
            }
            let was_full = self.send_batch(sink);
            debug_assert!(self.batch.is_empty(), "no pin is held while a client is waited for");
            if self.in_flight() == 0
                && let Some(outcome) = self.ending.take()
            {
                return outcome;
            }
            if was_full {
                tokio::task::yield_now().await;
            } else {
                tokio::task::consume_budget().await;
            }
        }
    }

    fn in_flight(&self) -> usize {
        self.calls.len() + self.misses.len()
    }

    fn take_requests(
        &mut self,
        requests: &mut RequestStream<PipelineRequest>,
        context: &mut Context<'_>,
    ) {
        while self.ending.is_none()
            && self.in_flight() + self.batch.new_reads() < MAX_CALLS_IN_FLIGHT
            && self.waiting_pages < MAX_WAITING_PAGES
            && self.batch.takes_reads()
            && let Poll::Ready(next) = requests.poll_next(context)
        {
            match next {
                Some(Ok((request, permit))) => self.admit(request, permit),
                end => self.ending = Some(end.transpose().map(drop)),
            }
        }
    }

    /// Adds a read to the batch, or starts any other call.
    fn admit(&mut self, request: PipelineRequest, permit: Option<MemoryPermit>) {
        self.expects_more |=
            matches!(request.call, Some(CallKind::Begin(_) | CallKind::CloseSnapshot(_)));
        let work = match request.call {
            Some(CallKind::Read(read)) => match self.call.parse_read(read) {
                Ok(read) => return self.batch.add_read(request.id, read),
                Err(status) => Work::Read(Err(status)),
            },
            other => Work::Other(other, permit),
        };
        self.calls.push((self.start_call)(request.id, work));
    }

    fn take_results(&mut self, context: &mut Context<'_>) {
        while self.batch.takes_loaded()
            && let Poll::Ready(Some((id, outcome))) = self.misses.poll_next_unpin(context)
        {
            match outcome {
                Ok(miss) => self.batch.add_loaded(id, miss),
                Err(status) => self.calls.push((self.start_call)(id, Work::Read(Err(status)))),
            }
        }
        while let Poll::Ready(Some((reply, pages))) = self.calls.poll_next_unpin(context) {
            self.waiting_pages -= pages;
            self.batch.add_finished(reply);
        }
    }

    fn charge_window_if_paused(&mut self) {
        let is_full =
            self.in_flight() >= MAX_CALLS_IN_FLIGHT || self.waiting_pages >= MAX_WAITING_PAGES;
        if is_full && self.call.account.has_backlog() {
            let permit =
                self.paused_window.get_or_insert_with(|| self.call.account.charge_window());
            permit.set_awaiting_client(true);
        } else {
            self.paused_window = None;
        }
    }

    fn is_spinning(&mut self) -> bool {
        if self.spin_until.take_if(|until| Instant::now() > *until).is_some() {
            self.spin.failed();
        }
        self.spin_until.is_some()
    }

    /// Whether there is a batch to send. `Ready(false)` means that the stream is spinning.
    fn poll_work(&mut self) -> Poll<bool> {
        let is_idle = self.in_flight() == 0;
        let has_work = !self.batch.is_empty() || (is_idle && self.ending.is_some());
        if has_work || (is_idle && self.is_spinning()) {
            Poll::Ready(has_work)
        } else {
            Poll::Pending
        }
    }

    /// Returns whether the batch was full.
    fn send_batch(&mut self, sink: &ResponseSink) -> bool {
        let was_quick = std::mem::take(&mut self.expects_more) || self.batch.has_only_new_reads();
        let was_full = !(self.batch.takes_reads() && self.batch.takes_loaded());
        self.batch.send(self.call, sink, |id, deferred| match deferred {
            Deferred::Loading(miss) => self.misses.push((self.wait_for_disk)(id, miss)),
            Deferred::Waiting(waiting) => {
                self.waiting_pages += waiting.read.pages.len();
                self.calls.push((self.start_call)(id, Work::Read(Ok(waiting))));
            }
            Deferred::Failed(status) => {
                self.calls.push((self.start_call)(id, Work::Read(Err(status))))
            }
        });
        if self.spin_until.take().is_some() {
            self.spin.succeeded();
        }
        if was_quick && !was_full && self.in_flight() == 0 {
            self.spin_until = self.spin.start();
        }
        was_full
    }
}

impl Call {
    pub(super) async fn pipeline(&self, requests: Incoming, sink: &ResponseSink) -> Result<()> {
        sink.open();
        let claimant = self.service.leases.claimant();
        let start_call = |id, work| {
            let pages =
                if let Work::Read(Ok(waiting)) = &work { waiting.read.pages.len() } else { 0 };
            self.run_call(id, work, &claimant).map(move |reply| (reply, pages))
        };
        let pipeline = Pipeline {
            call: self,
            batch: ReplyBatch::default(),
            calls: FuturesUnordered::new(),
            start_call,
            misses: FuturesUnordered::new(),
            wait_for_disk,
            waiting_pages: 0,
            ending: None,
            paused_window: None,
            spin: AdaptiveSpin::new(SPIN_LIMIT),
            spin_until: None,
            expects_more: false,
        };
        pipeline.serve(requests, sink).await
    }

    /// Each kind of call is boxed, so that none allocates and moves the largest call's state.
    async fn run_call(&self, id: u64, work: Work<'_>, claimant: &Claimant<'_>) -> Reply {
        let outcome = match work {
            Work::Read(read) => match Box::pin(async { self.finish_read(id, read?).await }).await {
                Ok(reply) => return reply,
                Err(status) => Err(status),
            },
            Work::Other(Some(CallKind::Begin(request)), _permit) => {
                let reserve = |bytes| self.account.reserve_reply(bytes);
                match Box::pin(self.begin(request, Some(claimant), reserve)).await {
                    Ok((reply, permit)) => {
                        let result = Some(Outcome::Begin(reply));
                        return Reply::of(&PipelineResponse { id, result }, permit);
                    }
                    Err(status) => Err(status),
                }
            }
            Work::Other(Some(CallKind::Commit(request)), _permit) => {
                Box::pin(self.commit(request, Some(claimant))).await.map(Outcome::Commit)
            }
            Work::Other(kind, _permit) => Box::pin(self.run_small_call(kind, claimant)).await,
        };
        let outcome = outcome.unwrap_or_else(|status| Outcome::Failure(convert::failure(status)));
        let response = PipelineResponse { id, result: Some(outcome) };
        let bytes = SMALL_REPLY_BYTES.max(reply_bytes(0, 0) + response.encoded_len());
        Reply::of(&response, self.account.reserve_reply(bytes).await)
    }

    async fn run_small_call(
        &self,
        kind: Option<CallKind>,
        claimant: &Claimant<'_>,
    ) -> Result<Outcome> {
        match kind {
            Some(CallKind::GetTable(request)) => {
                self.get_table(request).await.map(Outcome::GetTable)
            }
            Some(CallKind::OpenSnapshot(request)) => {
                self.open_snapshot(request).await.map(Outcome::OpenSnapshot)
            }
            Some(CallKind::CloseSnapshot(request)) => {
                self.close_snapshot(request).await.map(Outcome::CloseSnapshot)
            }
            Some(CallKind::AcquireLease(request)) => {
                self.acquire_lease(claimant, request).await.map(Outcome::AcquireLease)
            }
            Some(CallKind::ReleaseLease(request)) => {
                Ok(Outcome::ReleaseLease(claimant.release(request)))
            }
            _ => Err(Status::unimplemented("this server does not know the call")),
        }
    }
}
