//! Splitting a request's body into messages.

use std::{
    io::{self, Read},
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use flate2::bufread::{GzDecoder, ZlibDecoder};
use prost::Message;
use tokio_util::sync::ReusableBoxFuture;
use tonic::{Result, Status, codec::CompressionEncoding};

use crate::{
    grpc::{
        Incoming,
        headers::unknown_encoding,
        incoming::{GzipTail, Prefix, decode, not_one_message, out_of_memory, too_large},
    },
    limits::MAX_REQUEST_BYTES,
    memory::MemoryPermit,
};

/// A message, with a permit to hold for as long as the message.
type Charged<M> = (M, Option<MemoryPermit>);
type Next<M> = Option<Result<Charged<M>>>;

/// Polls for requests. Small requests that are already buffered need no future each.
pub(crate) struct RequestStream<M> {
    /// `None` while the future in `waiting` owns the request's body.
    incoming: Option<Incoming>,
    waiting: ReusableBoxFuture<'static, (Incoming, Next<M>)>,
}

impl<M: Message + Default + 'static> RequestStream<M> {
    pub(crate) fn new(incoming: Incoming) -> Self {
        Self { incoming: None, waiting: ReusableBoxFuture::new(wait(incoming)) }
    }

    pub(crate) fn poll_next(&mut self, context: &mut Context<'_>) -> Poll<Next<M>> {
        if let Some(incoming) = &mut self.incoming
            && let Some(bytes) = incoming.small_message()
        {
            return Poll::Ready(Some(decode(bytes, true, &incoming.account)));
        }
        if let Some(incoming) = self.incoming.take() {
            self.waiting.set(wait(incoming));
        }
        let (incoming, next) = ready!(self.waiting.poll(context));
        self.incoming = Some(incoming);
        Poll::Ready(next)
    }
}

async fn wait<M: Message + Default>(mut incoming: Incoming) -> (Incoming, Next<M>) {
    let next = incoming.next().await.transpose();
    (incoming, next)
}

impl Incoming {
    /// Reads the only message of a call that takes exactly one.
    pub(crate) async fn single<M: Message + Default>(mut self) -> Result<M> {
        match self.next().await? {
            Some((message, _)) if !self.has_more().await? => Ok(message),
            _ => Err(not_one_message()),
        }
    }

    /// Not cancel safe.
    async fn next<M: Message + Default>(&mut self) -> Result<Option<Charged<M>>> {
        let Some(prefix) = self.read_prefix().await? else { return Ok(None) };
        let Prefix { compression, len, .. } = prefix;
        let Some(needed) = prefix.bytes_to_reserve() else {
            return decode(self.read_exact(len).await?, true, &self.account).map(Some);
        };
        let mut permit = self.account.reserve_request(needed).await.ok_or_else(out_of_memory)?;
        permit.set_awaiting_client(!self.has_buffered(len));
        let mut bytes = self.read_exact(len).await?;
        permit.set_awaiting_client(false);
        if let Some(encoding) = compression {
            bytes = decompress(encoding, &bytes)?;
            permit.shrink_to(bytes.len());
        }
        let (message, decoded) = decode(bytes, true, &self.account)?;
        if let Some(decoded) = decoded {
            permit.merge(decoded);
        }
        Ok(Some((message, Some(permit))))
    }
}

fn decompress(encoding: CompressionEncoding, compressed: &[u8]) -> Result<Bytes> {
    let decompressed = match encoding {
        CompressionEncoding::Deflate => read_past_limit(ZlibDecoder::new(compressed)),
        CompressionEncoding::Gzip => read_past_limit(GzDecoder::new(compressed)),
        CompressionEncoding::Zstd => {
            zstd::Decoder::with_buffer(compressed).and_then(read_past_limit)
        }
        _ => return Err(unknown_encoding()),
    };
    let bytes = decompressed
        .map_err(|error| Status::invalid_argument(format!("cannot expand a message: {error}")))?;
    if bytes.len() > MAX_REQUEST_BYTES {
        return Err(too_large());
    }
    if let CompressionEncoding::Gzip = encoding {
        let mut tail = GzipTail::default();
        tail.follow(compressed);
        tail.require_end_of(&bytes)?;
    }
    Ok(bytes.into_boxed_slice().into())
}

fn read_past_limit(decoder: impl Read) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    decoder.take(MAX_REQUEST_BYTES as u64 + 1).read_to_end(&mut bytes)?;
    Ok(bytes)
}
