//! Charges the memory budget for what tonic buffers.
//!
//! tonic allocates when it sees a message's length, so the length is passed on only once the memory
//! is reserved. A tonic decoder never frees its buffer, so each streamed message gets a new one.

use std::{marker::PhantomData, sync::Arc};

use bytes::{Buf, Bytes};
use futures::stream;
use parking_lot::Mutex;
use prost::Message;
use tonic::{
    Code, Result, Status, Streaming,
    body::Body,
    codec::{BufferSettings, Codec, CompressionEncoding, DecodeBuf, Decoder, EncodeBuf, Encoder},
};

use super::{
    Incoming,
    incoming::{
        self, GzipTail, MIN_CHARGED_BYTES, Prefix, not_one_message, out_of_memory, too_large,
    },
    tonic_adapter,
};
use crate::{
    limits::MAX_REQUEST_BYTES,
    memory::{CallAccount, MemoryPermit},
};

tokio::task_local! {
    /// For the codec, which tonic makes without arguments.
    static LIMITER: Arc<DecodeLimiter>;
}

/// Feeds one call's request to tonic, and holds the call's permits.
pub(crate) struct DecodeLimiter {
    account: Arc<CallAccount>,
    /// Whether the request is a stream of wrapped messages.
    is_stream: bool,
    incoming: tokio::sync::Mutex<Incoming>,
    state: Mutex<Charges>,
}

struct Charges {
    /// For the latest message: as received, decompressed, and decoded.
    message: MemoryPermit,
    /// The latest message's length on the wire, if the message is compressed.
    compressed_bytes: Option<usize>,
    gzip_tail: Option<GzipTail>,
    /// For what the handler keeps between messages.
    retained: MemoryPermit,
    /// Reserved by the handler for its reply.
    reply: Option<MemoryPermit>,
    /// Why reading the request failed.
    refusal: Option<Status>,
}

impl DecodeLimiter {
    pub(crate) fn new(incoming: Incoming, is_stream: bool) -> Arc<Self> {
        let account = incoming.account.clone();
        let state = Mutex::new(Charges {
            message: account.force_reserve(0),
            compressed_bytes: None,
            gzip_tail: None,
            retained: account.empty_retained_permit(),
            reply: None,
            refusal: None,
        });
        Arc::new(Self { account, is_stream, incoming: incoming.into(), state })
    }

    /// Runs a call whose service decodes with [`LimitedCodec`].
    pub(crate) async fn scope<T>(self: &Arc<Self>, call: impl Future<Output = T>) -> T {
        LIMITER.scope(self.clone(), call).await
    }

    /// The bytes of the next message, unchanged, once there is memory for them.
    pub(crate) fn next_body(self: &Arc<Self>) -> Body {
        let read = async |(limiter, mut left): (Arc<Self>, _)| {
            let next = limiter.next_bytes(&mut left).await;
            if let Err(status) = &next {
                limiter.state.lock().refusal = Some(status.clone());
            }
            Ok(next?.map(|bytes| (bytes, (limiter, left))))
        };
        tonic_adapter::body(stream::try_unfold((self.clone(), None), read))
    }

    /// A decoder for a stream's next message. Releases the previous message's memory.
    pub(crate) async fn next_decoder<M: Message + Default + 'static>(
        self: &Arc<Self>,
    ) -> Streaming<M> {
        self.state.lock().message.shrink_to(0);
        let encoding = self.incoming.lock().await.encoding;
        let decoder = LimitedCodec::<(), M>::default();
        Streaming::new_request(decoder, self.next_body(), encoding, Some(MAX_REQUEST_BYTES))
    }

    /// `left` is the unread length of the message, or `None` before its prefix.
    async fn next_bytes(&self, left: &mut Option<usize>) -> Result<Option<Bytes>> {
        let mut incoming = self.incoming.lock().await;
        match *left {
            None => {
                let Some(prefix) = self.wait_for_client(incoming.read_prefix()).await? else {
                    return Ok(None);
                };
                self.reserve_message(&prefix).await?;
                *left = Some(prefix.len);
                Ok(Some(prefix.bytes))
            }
            Some(0) if self.is_stream || !self.wait_for_client(incoming.has_more()).await? => {
                Ok(None)
            }
            Some(0) => Err(not_one_message()),
            Some(len) => {
                let bytes = self.wait_for_client(incoming.read_up_to(len)).await?;
                if let Some(tail) = &mut self.state.lock().gzip_tail {
                    tail.follow(&bytes);
                }
                *left = Some(len - bytes.len());
                Ok(Some(bytes))
            }
        }
    }

    /// While the call waits for the client, only the client can free its memory.
    async fn wait_for_client<T>(&self, receiving: impl Future<Output = T>) -> T {
        let set_awaiting_client = |awaiting_client| {
            let Charges { message, retained, .. } = &mut *self.state.lock();
            message.set_awaiting_client(awaiting_client);
            retained.set_awaiting_client(awaiting_client);
        };
        set_awaiting_client(true);
        let received = receiving.await;
        set_awaiting_client(false);
        received
    }

    async fn reserve_message(&self, prefix: &Prefix) -> Result<()> {
        self.state.lock().compressed_bytes = prefix.compression.map(|_| prefix.len);
        self.state.lock().gzip_tail =
            matches!(prefix.compression, Some(CompressionEncoding::Gzip)).then(GzipTail::default);
        if let Some(bytes) = prefix.bytes_to_reserve() {
            let permit = self.account.reserve_request(bytes).await.ok_or_else(out_of_memory)?;
            self.state.lock().message = permit;
        }
        Ok(())
    }

    fn decode<M: Message + Default>(&self, bytes: Bytes) -> Result<M> {
        let len = bytes.len();
        let gzip_tail = self.state.lock().gzip_tail;
        if let Some(tail) = gzip_tail {
            tail.require_end_of(&bytes)?;
        }
        let (message, decoded) = incoming::decode(bytes, self.is_stream, &self.account)?;
        let mut state = self.state.lock();
        if let Some(compressed_bytes) = state.compressed_bytes {
            state.message.shrink_to(compressed_bytes + len);
        }
        if let Some(decoded) = decoded {
            state.message.merge(decoded);
        }
        Ok(message)
    }

    /// The status that the .proto promises for a request that tonic could not read.
    pub(crate) fn translate_error(&self, unreadable: Status) -> Status {
        self.state.lock().refusal.take().unwrap_or_else(|| match unreadable.code() {
            Code::ResourceExhausted => too_large(),
            Code::Internal => Status::invalid_argument(unreadable.message()),
            _ => unreadable,
        })
    }

    /// Reserves memory that outlives a message, or returns false. Waiting could deadlock with other
    /// calls that also hold memory and need more.
    pub(crate) fn try_retain(&self, bytes: usize) -> bool {
        let Some(more) = self.account.try_retain(bytes) else { return false };
        self.state.lock().retained.merge(more);
        true
    }

    /// Releases the request's memory. A call must not hold memory while it waits for more.
    pub(crate) fn end_request(&self) {
        let mut state = self.state.lock();
        state.message.shrink_to(0);
        state.retained.shrink_to(0);
    }

    /// Waits for the memory of a large reply, before the reply is built.
    pub(crate) async fn reserve_reply(&self, bytes: usize) {
        self.end_request();
        self.hold_reply(self.account.reserve_reply(bytes).await);
    }

    /// Keeps the memory of a large reply until the reply is sent.
    pub(crate) fn hold_reply(&self, permit: MemoryPermit) {
        self.state.lock().reply = Some(permit);
    }

    pub(crate) fn take_reserved_reply(&self) -> Option<MemoryPermit> {
        self.state.lock().reply.take()
    }
}

/// Protocol buffers, with the server's limits on what a request may decode into.
pub(crate) struct LimitedCodec<Reply, Request>(PhantomData<fn(Reply) -> Request>);

impl<Reply, Request> Default for LimitedCodec<Reply, Request> {
    fn default() -> Self {
        Self(PhantomData)
    }
}

impl<Reply, Request> Codec for LimitedCodec<Reply, Request>
where
    Reply: Message + 'static,
    Request: Message + Default + 'static,
{
    type Encode = Reply;
    type Decode = Request;
    type Encoder = Self;
    type Decoder = Self;

    fn encoder(&mut self) -> Self {
        Self::default()
    }

    fn decoder(&mut self) -> Self {
        Self::default()
    }
}

impl<Reply: Message, Request> Encoder for LimitedCodec<Reply, Request> {
    type Item = Reply;
    type Error = Status;

    fn encode(&mut self, reply: Reply, buffer: &mut EncodeBuf<'_>) -> Result<()> {
        buffer.reserve(reply.encoded_len());
        reply.encode(buffer).map_err(|error| Status::internal(error.to_string()))
    }

    fn buffer_settings(&self) -> BufferSettings {
        uncharged_buffer()
    }
}

impl<Reply, Request: Message + Default> Decoder for LimitedCodec<Reply, Request> {
    type Item = Request;
    type Error = Status;

    fn decode(&mut self, buffer: &mut DecodeBuf<'_>) -> Result<Option<Request>> {
        let bytes = buffer.copy_to_bytes(buffer.remaining());
        LIMITER.with(|limiter| limiter.decode(bytes)).map(Some)
    }

    fn buffer_settings(&self) -> BufferSettings {
        uncharged_buffer()
    }
}

/// What tonic allocates before it knows a message's length.
fn uncharged_buffer() -> BufferSettings {
    BufferSettings::new(MIN_CHARGED_BYTES, MIN_CHARGED_BYTES)
}
