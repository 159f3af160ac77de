//! The task behind a connection: it moves bytes, hands out replies and enforces deadlines.

use std::{
    convert::Infallible,
    future::poll_fn,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, Waker},
    time::Duration,
};

use bytes::Bytes;
use h2::SendStream;
use parking_lot::Mutex;
use tokio::time::{Instant, Sleep, sleep};

use super::{
    Attempt, Failure, ReplyStream,
    call_table::{CallTable, Phase},
    channel::Channel,
    endpoint::H2Connection,
    watchdog::Watchdog,
};

/// How long a connection may take over its last messages after its session is dropped.
const LINGER: Duration = Duration::from_secs(5);

pub(super) struct Driver {
    calls: Arc<Mutex<CallTable>>,
    connection: H2Connection,
    channel: Channel,
    /// `None` once the pipeline has ended. The connection's other streams outlive it.
    pipeline: Option<Pipeline>,
    watchdog: Watchdog,
    deadline: Pin<Box<Sleep>>,
    linger: Option<Pin<Box<Sleep>>>,
}

struct Pipeline {
    requests: SendStream<Bytes>,
    replies: ReplyStream,
    held_back: bool,
    has_sent_all: bool,
}

impl Driver {
    /// Opens the pipeline, and returns what its callers share with the driver.
    pub fn spawn(
        connection: H2Connection,
        channel: Channel,
        watchdog: Watchdog,
    ) -> Attempt<Arc<Mutex<CallTable>>> {
        let (requests, response) = channel.open("Pipeline")?;
        let replies = ReplyStream::new(response, false);
        let calls = Arc::default();
        let mut driver = Self {
            calls: Arc::clone(&calls),
            connection,
            channel,
            pipeline: Some(Pipeline { requests, replies, held_back: false, has_sent_all: false }),
            watchdog,
            deadline: Box::pin(sleep(Duration::ZERO)),
            linger: None,
        };
        tokio::spawn(async move {
            let Err(failure) = poll_fn(|cx| driver.poll(cx)).await;
            tracing::debug!(%failure, "connection ended");
            driver.calls.lock().close(failure);
        });
        Ok(calls)
    }

    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Attempt<Infallible>> {
        let sent = self.pipeline.as_mut().map_or(Ok(()), |pipeline| pipeline.send(&self.calls, cx));
        let connection = Pin::new(&mut self.connection).poll(cx);
        // Replies that arrived before a failure still count, and a status is the best explanation.
        let received =
            self.pipeline.as_mut().map_or(Ok(()), |pipeline| pipeline.receive(&self.calls));
        let is_draining = self.channel.takes_no_streams(cx);

        let mut calls = self.calls.lock();
        if let Err(failure) = received.and(sent) {
            calls.close(failure);
        }
        match connection {
            _ if calls.is_aborted => Err(Failure::lost("another server has taken its place"))?,
            Poll::Ready(Ok(())) => Err(Failure::lost("the server closed it"))?,
            Poll::Ready(Err(error)) => Err(Failure::lost(error))?,
            Poll::Pending if is_draining => calls.advance(Phase::Draining),
            Poll::Pending => {}
        }
        if calls.closed.is_some() {
            self.pipeline = None;
            calls.driver.get_or_insert_with(|| cx.waker().clone());
        }
        if self.watchdog.has_ticked(cx) {
            self.watchdog.check(&mut calls, cx)?;
            // A proxy that is being replaced waits for this stream to end.
            if calls.phase == Phase::Draining && calls.in_flight() + calls.claims == 0 {
                calls.advance(Phase::Ending);
                calls.wake_driver();
            }
        }
        if calls.phase == Phase::Dropped {
            let linger = self.linger.get_or_insert_with(|| Box::pin(sleep(LINGER)));
            if self.pipeline.is_none() || linger.as_mut().poll(cx).is_ready() {
                Err(Failure::lost("the client was dropped"))?;
            }
        }
        enforce_deadlines(&mut calls, self.deadline.as_mut(), cx);
        Poll::Pending
    }
}

impl Pipeline {
    /// Sends everything queued as one frame. The bound on calls in flight bounds what h2 buffers.
    fn send(&mut self, calls: &Mutex<CallTable>, cx: &mut Context<'_>) -> Attempt<()> {
        let mut calls = calls.lock();
        // Callers that were just answered are about to call again. Let them join this write.
        self.held_back =
            !self.held_back && calls.untaken_replies > 0 && !calls.send_buffer.is_empty();
        if self.held_back {
            cx.waker().wake_by_ref();
            return Ok(());
        }
        calls.driver.get_or_insert_with(|| cx.waker().clone());
        if self.has_sent_all || (calls.takes_calls() && calls.send_buffer.is_empty()) {
            return Ok(());
        }
        self.has_sent_all = !calls.takes_calls();
        let batch = calls.send_buffer.split().freeze();
        drop(calls);
        self.requests.send_data(batch, self.has_sent_all).map_err(Failure::lost)
    }

    fn receive(&mut self, calls: &Mutex<CallTable>) -> Attempt<()> {
        // Replies arrive only while this task polls the connection, so no waker is needed.
        let mut cx = Context::from_waker(Waker::noop());
        while let Poll::Ready(next) = self.replies.poll_next(&mut cx)? {
            calls.lock().answer(next.map_err(|status| Failure::stream_ended(&status))?)?;
        }
        Ok(())
    }
}

fn enforce_deadlines(calls: &mut CallTable, mut timer: Pin<&mut Sleep>, cx: &mut Context<'_>) {
    while let Some(deadline) = calls.next_deadline {
        if timer.deadline() != deadline {
            timer.as_mut().reset(deadline);
        }
        if timer.as_mut().poll(cx).is_pending() {
            break;
        }
        calls.expire(Instant::now());
    }
}

impl Drop for Driver {
    /// Callers on other runtimes must not wait for ever when this runtime shuts down.
    fn drop(&mut self) {
        self.calls.lock().close(Failure::lost("its runtime has shut down"));
    }
}
