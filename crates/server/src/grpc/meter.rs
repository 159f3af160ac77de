//! Charging the memory budget for what tonic buffers.
//!
//! tonic makes room for a message when it sees the length, so a length passes only once it is paid
//! for. tonic keeps that room until the call ends, so a call pays for its largest message so far.

use std::{marker::PhantomData, sync::Arc, time::Duration};

use bytes::{Buf, Bytes};
use futures::{Stream, TryFutureExt, stream};
use parking_lot::Mutex;
use prost::Message;
use tokio::time::timeout;
use tonic::{
    Code, Status,
    codec::{BufferSettings, Codec, DecodeBuf, Decoder, EncodeBuf, Encoder},
};

use super::{
    Incoming, MAX_REQUEST_BYTES,
    incoming::{self, MIN_CHARGED_BYTES, Prefix, out_of_memory, too_large},
};
use crate::budget::{Account, Grant};

/// Calls that each hold some memory and want more could otherwise wait for each other for ever.
const GROWTH_PATIENCE: Duration = Duration::from_secs(20);

tokio::task_local! {
    /// For the codec, which tonic makes without arguments.
    static METER: Arc<Meter>;
}

/// One call's charges.
pub(crate) struct Meter {
    account: Arc<Account>,
    /// Whether the request is a stream of wrapped messages.
    is_stream: bool,
    state: Mutex<Charges>,
}

struct Charges {
    /// For tonic's two buffers: one for messages as they arrive, one for expanding them.
    buffers: Grant,
    arrived_bytes: usize,
    expanded_bytes: usize,
    is_expanding: bool,
    /// For what decoding added to the latest message.
    decoded: Option<Grant>,
    /// For what the handler keeps between messages.
    kept: Grant,
    /// Set aside by the handler for its reply.
    reply: Option<Grant>,
    /// Why the request was cut short.
    refusal: Option<Status>,
}

impl Meter {
    pub(crate) fn new(account: Arc<Account>, is_stream: bool) -> Arc<Self> {
        let state = Mutex::new(Charges {
            buffers: account.overdraw(0),
            arrived_bytes: 0,
            expanded_bytes: 0,
            is_expanding: false,
            decoded: None,
            kept: account.keep_nothing(),
            reply: None,
            refusal: None,
        });
        Arc::new(Self { account, is_stream, state })
    }

    /// Runs a call whose service decodes with [`MeteredCodec`].
    pub(crate) async fn scope<T>(self: &Arc<Self>, call: impl Future<Output = T>) -> T {
        METER.scope(self.clone(), call).await
    }

    /// The request's bytes, unchanged, each only once there is memory for it.
    pub(crate) fn pace(
        self: &Arc<Self>,
        incoming: Incoming,
    ) -> impl Stream<Item = Result<Bytes, Status>> + use<> {
        stream::try_unfold(
            (self.clone(), incoming, 0),
            |(meter, mut incoming, mut left)| async move {
                let next = meter.next(&mut incoming, &mut left);
                let next =
                    next.inspect_err(|status| meter.state.lock().refusal = Some(status.clone()));
                Ok(next.await?.map(|bytes| (bytes, (meter, incoming, left))))
            },
        )
    }

    /// `left` is what the current message has to go.
    async fn next(
        &self,
        incoming: &mut Incoming,
        left: &mut usize,
    ) -> Result<Option<Bytes>, Status> {
        if *left > 0 {
            let bytes = self.owing(incoming.up_to(*left)).await?;
            *left -= bytes.len();
            return Ok(Some(bytes));
        }
        let Some(prefix) = self.owing(incoming.prefix()).await? else { return Ok(None) };
        self.make_room(&prefix).await?;
        *left = prefix.len;
        Ok(Some(prefix.bytes))
    }

    /// While the call waits for the client, only the client can free its memory.
    async fn owing<T>(&self, receiving: impl Future<Output = T>) -> T {
        let set_owed = |owed| {
            let Charges { buffers, kept, .. } = &mut *self.state.lock();
            buffers.set_owed(owed);
            kept.set_owed(owed);
        };
        set_owed(true);
        let received = receiving.await;
        set_owed(false);
        received
    }

    async fn make_room(&self, prefix: &Prefix) -> Result<(), Status> {
        let (held, needed) = {
            let mut state = self.state.lock();
            // Rounded, so that parts of about one size need no more than the first.
            let len = if self.is_stream { prefix.len.next_power_of_two() } else { prefix.len };
            state.arrived_bytes = state.arrived_bytes.max(len);
            state.is_expanding = prefix.compression.is_some();
            let expanded =
                if state.is_expanding { MAX_REQUEST_BYTES } else { state.expanded_bytes };
            (state.buffers.bytes(), state.arrived_bytes + expanded)
        };
        if needed <= held || needed < MIN_CHARGED_BYTES {
            return Ok(());
        }
        let more = self.account.request(needed - held);
        let more = match held {
            0 => more.await,
            _ => timeout(GROWTH_PATIENCE, more).await.unwrap_or_default(),
        };
        self.state.lock().buffers.absorb(more.ok_or_else(out_of_memory)?);
        Ok(())
    }

    fn decode<M: Message + Default>(&self, bytes: Bytes) -> Result<M, Status> {
        let len = bytes.len();
        let (message, decoded) = incoming::decode(bytes, self.is_stream, &self.account)?;
        let mut state = self.state.lock();
        state.decoded = decoded;
        if state.is_expanding {
            state.expanded_bytes = state.expanded_bytes.max(len);
            let needed = state.arrived_bytes + state.expanded_bytes;
            state.buffers.shrink_to(needed);
        }
        Ok(message)
    }

    /// The contract's status for a request that tonic could not read.
    pub(crate) fn explain(&self, unreadable: Status) -> Status {
        self.state.lock().refusal.take().unwrap_or_else(|| match unreadable.code() {
            Code::ResourceExhausted => too_large(),
            Code::Internal => Status::invalid_argument(unreadable.message()),
            _ => unreadable,
        })
    }

    /// Charges what outlives a message, if there is room. Waiting could deadlock with other calls
    /// that also hold some and want more.
    pub(crate) fn try_keep(&self, bytes: usize) -> bool {
        self.account.try_keep(bytes).map(|more| self.state.lock().kept.absorb(more)).is_some()
    }

    /// Gives back what the request took. A call must not hold that while it waits for more.
    pub(crate) fn end_request(&self) {
        let mut state = self.state.lock();
        state.buffers.shrink_to(0);
        state.kept.shrink_to(0);
        state.decoded = None;
    }

    /// Waits for the memory of a large reply, before it is made.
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
