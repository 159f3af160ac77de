//! Buffers the HTTP/2 frames that a call has not read yet.
//!
//! A paused stream's window can fill with thousands of tiny frames. Left in h2, they would take
//! many times the window's size, and h2 would close the connection. So they are taken out and
//! coalesced. Flow-control credit is still returned only as the call reads.

use std::{
    collections::VecDeque,
    future::poll_fn,
    pin::pin,
    sync::Arc,
    task::{Context, Poll, Waker, ready},
    time::Duration,
};

use bytes::Bytes;
use h2::RecvStream;
use parking_lot::Mutex;
use tokio::time::timeout;
use tonic::{Result, Status};

/// Smaller frames are coalesced into chunks of about this size.
const CHUNK_BYTES: usize = 4 << 10;
/// How long to wait for the end of a request: since its last frame, and in total.
const DRAIN_IDLE_TIMEOUT: Duration = Duration::from_millis(600);
const DRAIN_TIMEOUT: Duration = Duration::from_secs(2);

/// Clones must stay within one task.
#[derive(Clone)]
pub(crate) struct FrameBuffer(Arc<Mutex<Frames>>);

struct Frames {
    stream: RecvStream,
    /// Oldest first. The newest bytes are in `coalesced`.
    waiting: VecDeque<Bytes>,
    coalesced: Vec<u8>,
    /// Set while the call waits for a frame.
    reader: Option<Waker>,
    /// Whether the call has found no frame since its task last ran.
    was_empty: bool,
}

impl FrameBuffer {
    pub(crate) fn new(stream: RecvStream) -> Self {
        Self(Arc::new(Mutex::new(Frames {
            stream,
            waiting: VecDeque::new(),
            coalesced: Vec::new(),
            reader: None,
            was_empty: false,
        })))
    }

    /// The next bytes. Taking them lets the client send more.
    pub(super) async fn next(&self) -> Result<Option<Bytes>> {
        let next = poll_fn(|context| self.0.lock().poll_next(context)).await;
        next.map_err(|error| Status::cancelled(error.to_string()))
    }

    /// Runs the call, and buffers its unread frames whenever the call is pending.
    pub(crate) async fn buffer_during<T>(&self, call: impl Future<Output = T>) -> T {
        let mut call = pin!(call);
        poll_fn(|context| {
            let outcome = call.as_mut().poll(context);
            if outcome.is_pending() {
                self.0.lock().buffer_unread(context);
            }
            outcome
        })
        .await
    }

    /// Waits briefly for the client to end its request, and discards the unread bytes. HAProxy
    /// cancels a call that is answered earlier, and the client never sees the answer.
    pub(crate) async fn drain(&self) {
        if self.0.lock().stream.is_end_stream() {
            return;
        }
        let skipping =
            async { while let Ok(Ok(Some(_))) = timeout(DRAIN_IDLE_TIMEOUT, self.next()).await {} };
        let _ = Box::pin(timeout(DRAIN_TIMEOUT, skipping)).await;
    }
}

impl Frames {
    fn poll_next(&mut self, context: &mut Context<'_>) -> Poll<Result<Option<Bytes>, h2::Error>> {
        if self.waiting.is_empty() {
            self.finish_chunk();
        }
        let next = match self.waiting.pop_front() {
            Some(bytes) => Poll::Ready(Some(Ok(bytes))),
            None => self.stream.poll_data(context),
        };
        self.was_empty = next.is_pending();
        if self.was_empty {
            self.reader.get_or_insert_with(|| context.waker().clone());
        }
        let Some(bytes) = ready!(next).transpose()? else { return Poll::Ready(Ok(None)) };
        self.stream.flow_control().release_capacity(bytes.len())?;
        Poll::Ready(Ok(Some(bytes)))
    }

    fn buffer_unread(&mut self, context: &mut Context<'_>) {
        if std::mem::take(&mut self.was_empty) {
            return;
        }
        while let Poll::Ready(Some(Ok(frame))) = self.stream.poll_data(context) {
            if frame.len() >= CHUNK_BYTES {
                self.finish_chunk();
                self.waiting.push_back(frame);
            } else {
                self.coalesced.extend_from_slice(&frame);
            }
            if self.coalesced.len() >= CHUNK_BYTES {
                self.finish_chunk();
            }
            if let Some(reader) = self.reader.take() {
                reader.wake();
            }
        }
    }

    fn finish_chunk(&mut self) {
        if !self.coalesced.is_empty() {
            self.waiting.push_back(std::mem::take(&mut self.coalesced).into_boxed_slice().into());
        }
    }
}
