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
use tonic::Status;

/// Smaller frames are coalesced into chunks of about this size.
const PACK_BYTES: usize = 4 << 10;
/// How long to wait for the end of a request: since its last frame, and in total.
const END_SILENCE: Duration = Duration::from_millis(600);
const END_PATIENCE: Duration = Duration::from_secs(2);

/// Clones must stay within one task.
#[derive(Clone)]
pub(crate) struct Intake(Arc<Mutex<Frames>>);

struct Frames {
    stream: RecvStream,
    /// Oldest first. The newest bytes are in `pack`.
    waiting: VecDeque<Bytes>,
    pack: Vec<u8>,
    /// Set while the call waits for a frame.
    reader: Option<Waker>,
    /// Whether the call has found no frame since its task last ran.
    ran_dry: bool,
}

impl Intake {
    pub(crate) fn new(stream: RecvStream) -> Self {
        Self(Arc::new(Mutex::new(Frames {
            stream,
            waiting: VecDeque::new(),
            pack: Vec::new(),
            reader: None,
            ran_dry: false,
        })))
    }

    /// The next bytes. Taking them lets the client send more.
    pub(super) async fn next(&self) -> Result<Option<Bytes>, Status> {
        let next = poll_fn(|context| self.0.lock().poll_next(context)).await;
        next.map_err(|error| Status::cancelled(error.to_string()))
    }

    /// Runs the call, and buffers its unread frames whenever the call is pending.
    pub(crate) async fn beside<T>(&self, call: impl Future<Output = T>) -> T {
        let mut call = pin!(call);
        poll_fn(|context| {
            let outcome = call.as_mut().poll(context);
            if outcome.is_pending() {
                self.0.lock().pack_unread(context);
            }
            outcome
        })
        .await
    }

    /// Waits briefly for the client to end its request, and discards the unread bytes. HAProxy
    /// cancels a call that is answered before its request ends, and the client never sees the
    /// answer.
    pub(crate) async fn skip_to_end(&self) {
        if self.0.lock().stream.is_end_stream() {
            return;
        }
        let skipping =
            async { while let Ok(Ok(Some(_))) = timeout(END_SILENCE, self.next()).await {} };
        let _ = Box::pin(timeout(END_PATIENCE, skipping)).await;
    }
}

impl Frames {
    fn poll_next(&mut self, context: &mut Context<'_>) -> Poll<Result<Option<Bytes>, h2::Error>> {
        if self.waiting.is_empty() {
            self.seal_pack();
        }
        let next = match self.waiting.pop_front() {
            Some(bytes) => Poll::Ready(Some(Ok(bytes))),
            None => self.stream.poll_data(context),
        };
        self.ran_dry = next.is_pending();
        if self.ran_dry {
            self.reader.get_or_insert_with(|| context.waker().clone());
        }
        let Some(bytes) = ready!(next).transpose()? else { return Poll::Ready(Ok(None)) };
        self.stream.flow_control().release_capacity(bytes.len())?;
        Poll::Ready(Ok(Some(bytes)))
    }

    fn pack_unread(&mut self, context: &mut Context<'_>) {
        if std::mem::take(&mut self.ran_dry) {
            return;
        }
        while let Poll::Ready(Some(Ok(frame))) = self.stream.poll_data(context) {
            if frame.len() >= PACK_BYTES {
                self.seal_pack();
                self.waiting.push_back(frame);
            } else {
                self.pack.extend_from_slice(&frame);
            }
            if self.pack.len() >= PACK_BYTES {
                self.seal_pack();
            }
            if let Some(reader) = self.reader.take() {
                reader.wake();
            }
        }
    }

    fn seal_pack(&mut self) {
        if !self.pack.is_empty() {
            self.waiting.push_back(std::mem::take(&mut self.pack).into_boxed_slice().into());
        }
    }
}
