//! Charges the memory budget for what tonic buffers.
//!
//! tonic allocates a message's buffer when it sees the length, so the length is passed on only once
//! that memory is reserved. A tonic decoder never frees its buffer, so each message of a stream
//! gets a new decoder.

use std::{marker::PhantomData, sync::Arc};

use bytes::{Buf, Bytes};
use futures::stream;
use parking_lot::Mutex;
use prost::Message;
use tonic::{
    Code, Status, Streaming,
    body::Body,
    codec::{BufferSettings, Codec, DecodeBuf, Decoder, EncodeBuf, Encoder},
};

use super::{
    Incoming, MAX_REQUEST_BYTES, by_tonic,
    headers::Encoding,
    incoming::{
        self, GzipTail, MIN_CHARGED_BYTES, Prefix, not_one_message, out_of_memory, too_large,
    },
};
use crate::budget::{Account, Grant};

tokio::task_local! {
    /// For the codec, which tonic makes without arguments.
    static METER: Arc<Meter>;
}

/// Feeds one call's request to tonic, and holds the call's permits.
pub(crate) struct Meter {
    account: Arc<Account>,
    /// Whether the request is a stream of wrapped messages.
    is_stream: bool,
    incoming: tokio::sync::Mutex<Incoming>,
    state: Mutex<Charges>,
}

struct Charges {
    /// For the latest message: as received, decompressed, and decoded.
    message: Grant,
    /// The latest message's length on the wire, if the message is compressed.
    compressed_bytes: Option<usize>,
    gzip_tail: Option<GzipTail>,
    /// For what the handler keeps between messages.
    kept: Grant,
    /// Reserved by the handler for its reply.
    reply: Option<Grant>,
    /// Why reading the request failed.
    refusal: Option<Status>,
}

impl Meter {
    pub(crate) fn new(incoming: Incoming, is_stream: bool) -> Arc<Self> {
        let account = incoming.account.clone();
        let state = Mutex::new(Charges {
            message: account.overdraw(0),
            compressed_bytes: None,
            gzip_tail: None,
            kept: account.keep_nothing(),
            reply: None,
            refusal: None,
        });
        Arc::new(Self { account, is_stream, incoming: incoming.into(), state })
    }

    /// Runs a call whose service decodes with [`MeteredCodec`].
    pub(crate) async fn scope<T>(self: &Arc<Self>, call: impl Future<Output = T>) -> T {
        METER.scope(self.clone(), call).await
    }

    /// The bytes of the next message, unchanged, once there is memory for them.
    pub(crate) fn next_body(self: &Arc<Self>) -> Body {
        by_tonic::body(stream::try_unfold((self.clone(), None), async |(meter, mut left)| {
            let next = meter.next_bytes(&mut left).await;
            if let Err(status) = &next {
                meter.state.lock().refusal = Some(status.clone());
            }
            Ok(next?.map(|bytes| (bytes, (meter, left))))
        }))
    }

    /// A decoder for a stream's next message. Releases the previous message's memory.
    pub(crate) async fn next_decoder<M: Message + Default + 'static>(
        self: &Arc<Self>,
    ) -> Streaming<M> {
        self.state.lock().message.shrink_to(0);
        let encoding = self.incoming.lock().await.encoding.map(Into::into);
        let decoder = MeteredCodec::<(), M>::default();
        Streaming::new_request(decoder, self.next_body(), encoding, Some(MAX_REQUEST_BYTES))
    }

    /// `left` is the unread length of the message, or `None` before its prefix.
    async fn next_bytes(&self, left: &mut Option<usize>) -> Result<Option<Bytes>, Status> {
        let mut incoming = self.incoming.lock().await;
        match *left {
            None => {
                let Some(prefix) = self.owing(incoming.prefix()).await? else { return Ok(None) };
                self.make_room(&prefix).await?;
                *left = Some(prefix.len);
                Ok(Some(prefix.bytes))
            }
            Some(0) if self.is_stream || !self.owing(incoming.has_more()).await? => Ok(None),
            Some(0) => Err(not_one_message()),
            Some(len) => {
                let bytes = self.owing(incoming.up_to(len)).await?;
                if let Some(tail) = &mut self.state.lock().gzip_tail {
                    tail.follow(&bytes);
                }
                *left = Some(len - bytes.len());
                Ok(Some(bytes))
            }
        }
    }

    /// While the call waits for the client, only the client can free its memory.
    async fn owing<T>(&self, receiving: impl Future<Output = T>) -> T {
        let set_owed = |owed| {
            let Charges { message, kept, .. } = &mut *self.state.lock();
            message.set_owed(owed);
            kept.set_owed(owed);
        };
        set_owed(true);
        let received = receiving.await;
        set_owed(false);
        received
    }

    async fn make_room(&self, prefix: &Prefix) -> Result<(), Status> {
        self.state.lock().compressed_bytes = prefix.compression.map(|_| prefix.len);
        self.state.lock().gzip_tail =
            matches!(prefix.compression, Some(Encoding::Gzip)).then(GzipTail::default);
        if let Some(bytes) = prefix.room_needed() {
            let grant = self.account.request(bytes).await.ok_or_else(out_of_memory)?;
            self.state.lock().message = grant;
        }
        Ok(())
    }

    fn decode<M: Message + Default>(&self, bytes: Bytes) -> Result<M, Status> {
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
            state.message.absorb(decoded);
        }
        Ok(message)
    }

    /// The status that the .proto promises for a request that tonic could not read.
    pub(crate) fn explain(&self, unreadable: Status) -> Status {
        self.state.lock().refusal.take().unwrap_or_else(|| match unreadable.code() {
            Code::ResourceExhausted => too_large(),
            Code::Internal => Status::invalid_argument(unreadable.message()),
            _ => unreadable,
        })
    }

    /// Reserves memory that outlives a message, or returns false. Waiting could deadlock with other
    /// calls that also hold memory and need more.
    pub(crate) fn try_keep(&self, bytes: usize) -> bool {
        let Some(more) = self.account.try_keep(bytes) else { return false };
        self.state.lock().kept.absorb(more);
        true
    }

    /// Releases the request's memory. A call must not hold memory while it waits for more.
    pub(crate) fn end_request(&self) {
        let mut state = self.state.lock();
        state.message.shrink_to(0);
        state.kept.shrink_to(0);
    }

    /// Waits for the memory of a large reply, before the reply is built.
    pub(crate) async fn reserve_reply(&self, bytes: usize) {
        self.end_request();
        let grant = self.account.reply(bytes).await;
        self.state.lock().reply = Some(grant);
    }

    pub(crate) fn take_reserved_reply(&self) -> Option<Grant> {
        self.state.lock().reply.take()
    }
}

/// Protocol buffers, with the server's limits on what a request may decode into.
pub(crate) struct MeteredCodec<Reply, Request>(PhantomData<fn(Reply) -> Request>);

impl<Reply, Request> Default for MeteredCodec<Reply, Request> {
    fn default() -> Self {
        Self(PhantomData)
    }
}

impl<Reply, Request> Codec for MeteredCodec<Reply, Request>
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

impl<Reply: Message, Request> Encoder for MeteredCodec<Reply, Request> {
    type Item = Reply;
    type Error = Status;

    fn encode(&mut self, reply: Reply, buffer: &mut EncodeBuf<'_>) -> Result<(), Status> {
        buffer.reserve(reply.encoded_len());
        reply.encode(buffer).map_err(|error| Status::internal(error.to_string()))
    }

    fn buffer_settings(&self) -> BufferSettings {
        uncharged_buffer()
    }
}

impl<Reply, Request: Message + Default> Decoder for MeteredCodec<Reply, Request> {
    type Item = Request;
    type Error = Status;

    fn decode(&mut self, buffer: &mut DecodeBuf<'_>) -> Result<Option<Request>, Status> {
        let bytes = buffer.copy_to_bytes(buffer.remaining());
        METER.with(|meter| meter.decode(bytes)).map(Some)
    }

    fn buffer_settings(&self) -> BufferSettings {
        uncharged_buffer()
    }
}

/// What tonic allocates before it knows a message's length.
fn uncharged_buffer() -> BufferSettings {
    BufferSettings::new(MIN_CHARGED_BYTES, MIN_CHARGED_BYTES)
}
