//! A request's body, and the limits on its messages, which apply with and without tonic.

use std::sync::Arc;

use bytes::{Buf, BufMut, Bytes};
use eeva_proto::MEMORY_BUDGET;
use prost::{
    Message,
    encoding::{DecodeContext, WireType, decode_key, decode_varint, skip_field},
};
use tonic::{Result, Status, codec::CompressionEncoding};

use super::{FrameBuffer, PREFIX_BYTES};
use crate::{
    limits::MAX_REQUEST_BYTES,
    memory::{CallAccount, MemoryPermit},
};

/// Smaller requests are bounded by the limit on calls in flight, so they are not charged.
pub(super) const MIN_CHARGED_BYTES: usize = 256;
/// An entry can be two bytes on the wire and this many decoded, so entries are counted first.
const DECODED_ENTRY_BYTES: usize = 48;
const MAX_ENTRIES: usize = 1 << 20;

pub(crate) struct Incoming {
    frames: FrameBuffer,
    /// Received and not yet consumed.
    chunk: Bytes,
    pub(super) account: Arc<CallAccount>,
    pub(super) encoding: Option<CompressionEncoding>,
}

/// gRPC's header of a message.
pub(super) struct Prefix {
    pub(super) bytes: Bytes,
    pub(super) compression: Option<CompressionEncoding>,
    pub(super) len: usize,
}

impl Prefix {
    /// The memory to reserve before the message is read. `None` for a small message.
    pub(super) fn bytes_to_reserve(&self) -> Option<usize> {
        let bytes = self.len + self.compression.map_or(0, |_| MAX_REQUEST_BYTES);
        (bytes >= MIN_CHARGED_BYTES).then_some(bytes)
    }
}

impl Incoming {
    pub(crate) fn new(
        frames: FrameBuffer,
        account: Arc<CallAccount>,
        encoding: Option<CompressionEncoding>,
    ) -> Self {
        Self { frames, chunk: Bytes::new(), account, encoding }
    }

    /// `None` at the end of the request.
    pub(super) async fn read_prefix(&mut self) -> Result<Option<Prefix>> {
        if !self.has_more().await? {
            return Ok(None);
        }
        let bytes = self.read_exact(PREFIX_BYTES).await?;
        let len = (&bytes[1..]).get_u32() as usize;
        let compression = match (bytes[0], self.encoding) {
            (0, _) => None,
            (1, Some(encoding)) => Some(encoding),
            _ => {
                let flaw = "a message is compressed, and grpc-encoding does not say how";
                return Err(Status::unimplemented(flaw));
            }
        };
        if len > MAX_REQUEST_BYTES {
            return Err(too_large());
        }
        Ok(Some(Prefix { bytes, compression, len }))
    }

    /// The next message, if all of it has arrived and it is too small to be charged.
    pub(super) fn small_message(&mut self) -> Option<Bytes> {
        let (&[0, len @ ..], rest) = self.chunk.split_first_chunk::<PREFIX_BYTES>()? else {
            return None;
        };
        let len = u32::from_be_bytes(len) as usize;
        if len >= MIN_CHARGED_BYTES || len > rest.len() {
            return None;
        }
        self.chunk.advance(PREFIX_BYTES);
        Some(self.chunk.split_to(len))
    }

    pub(super) fn has_buffered(&self, len: usize) -> bool {
        self.chunk.len() >= len
    }

    /// Copies only if the bytes span two HTTP/2 frames.
    pub(super) async fn read_exact(&mut self, len: usize) -> Result<Bytes> {
        if self.has_buffered(len) {
            return Ok(self.chunk.split_to(len));
        }
        let mut joined = Vec::with_capacity(len);
        while joined.len() < len {
            joined.put(self.read_up_to(len - joined.len()).await?);
        }
        Ok(joined.into())
    }

    /// Reads up to `len` bytes of a message that has at least `len` bytes left.
    pub(super) async fn read_up_to(&mut self, len: usize) -> Result<Bytes> {
        if !self.has_more().await? {
            return Err(Status::invalid_argument("the request ends in the middle of a message"));
        }
        self.account.connection.note_progress();
        Ok(self.chunk.split_to(len.min(self.chunk.len())))
    }

    pub(super) async fn has_more(&mut self) -> Result<bool> {
        while self.chunk.is_empty() {
            // An empty slice would keep the connection's whole read buffer alive.
            self.chunk = Bytes::new();
            let Some(chunk) = self.frames.next().await? else { return Ok(false) };
            self.chunk = chunk;
        }
        Ok(true)
    }
}

/// The last bytes of a message that is compressed with gzip.
#[derive(Clone, Copy, Default)]
pub(super) struct GzipTail(u64);

impl GzipTail {
    pub(super) fn follow(&mut self, compressed: &[u8]) {
        for byte in &compressed[compressed.len().saturating_sub(8)..] {
            self.0 = self.0 >> 8 | u64::from(*byte) << 56;
        }
    }

    /// gzip allows several members. tonic reads only the first, which could be half of a commit.
    pub(super) fn require_end_of(self, decompressed: &[u8]) -> Result<()> {
        let mut crc = flate2::Crc::new();
        crc.update(decompressed);
        if self.0 != u64::from(crc.amount()) << 32 | u64::from(crc.sum()) {
            return Err(Status::invalid_argument("a gzip message must have exactly one member"));
        }
        Ok(())
    }
}

pub(super) fn too_large() -> Status {
    Status::invalid_argument(format!(
        "a request has at most {MAX_REQUEST_BYTES} bytes, compressed or not; send a large commit \
         with CommitInParts"
    ))
}

pub(super) fn not_one_message() -> Status {
    Status::invalid_argument("this method takes exactly one message")
}

pub(super) fn out_of_memory() -> Status {
    Status::resource_exhausted(format!(
        "the server's {MEMORY_BUDGET} is used up; retry with fewer requests at once"
    ))
}

/// Returns the message, and a permit for the memory that decoding added. `nested` says that the
/// message wraps a request, as the messages of client streams do.
pub(super) fn decode<M: Message + Default>(
    bytes: Bytes,
    nested: bool,
    account: &Arc<CallAccount>,
) -> Result<(M, Option<MemoryPermit>)> {
    let mut permit = None;
    if bytes.len() >= MIN_CHARGED_BYTES {
        let entries = count_entries(&bytes, nested);
        if entries > MAX_ENTRIES {
            let limit = format!("a request has at most {MAX_ENTRIES} entries");
            return Err(Status::invalid_argument(limit));
        }
        permit = Some(account.force_reserve(entries * DECODED_ENTRY_BYTES));
    }
    let message = M::decode(bytes).map_err(|error| Status::invalid_argument(error.to_string()))?;
    Ok((message, permit))
}

/// Counts a request's fields, up to just past the limit. Errors are left to the decoder.
fn count_entries(mut bytes: &[u8], nested: bool) -> usize {
    let mut entries = 0;
    while entries <= MAX_ENTRIES
        && let Ok((tag, wire_type)) = decode_key(&mut bytes)
    {
        if nested && wire_type == WireType::LengthDelimited {
            let inner =
                decode_varint(&mut bytes).ok().and_then(|len| bytes.split_off(..len as usize));
            entries += count_entries(inner.unwrap_or_default(), false).max(1);
        } else if skip_field(wire_type, tag, &mut bytes, DecodeContext::default()).is_ok() {
            entries += 1;
        } else {
            break;
        }
    }
    entries
}
