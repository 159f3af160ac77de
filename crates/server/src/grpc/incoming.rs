//! Cutting a request body into messages.

use std::sync::Arc;

use bytes::{Buf, BufMut, Bytes};
use h2::RecvStream;
use prost::{
    Message,
    encoding::{DecodeContext, WireType, decode_key, decode_varint, skip_field},
};
use tonic::Status;

use super::{MAX_REQUEST_BYTES, outbound::PREFIX_BYTES};
use crate::budget::{Account, Grant};

/// Smaller requests are bounded by the limit on calls in flight, so they are not charged.
const MIN_CHARGED_BYTES: usize = 256;
/// An entry can be two bytes on the wire and this many decoded, so entries are counted first.
const DECODED_ENTRY_BYTES: usize = 48;
const MAX_ENTRIES: usize = 1 << 20;

pub(super) struct Inbound {
    body: RecvStream,
    /// Received and not yet consumed.
    chunk: Bytes,
    account: Arc<Account>,
    /// Whether each message wraps a request, as those of the client streams do.
    nested: bool,
    /// Memory that the call keeps between messages. It is owed while the client is waited for.
    pub(super) kept: Option<Grant>,
}

impl Inbound {
    pub(super) fn new(body: RecvStream, account: Arc<Account>, nested: bool) -> Self {
        Self { body, chunk: Bytes::new(), account, nested, kept: None }
    }

    /// The message of a unary call.
    pub(super) async fn only<M: Message + Default>(
        &mut self,
    ) -> Result<(M, Option<Grant>), Status> {
        let message = self.next().await?;
        let message =
            message.ok_or_else(|| Status::invalid_argument("the request has no message"))?;
        match self.has_more().await? {
            true => Err(Status::invalid_argument("this method takes only one message")),
            false => Ok(message),
        }
    }

    /// The next message, with the grant to hold for as long as its bytes. Not cancel safe.
    pub(super) async fn next<M: Message + Default>(
        &mut self,
    ) -> Result<Option<(M, Option<Grant>)>, Status> {
        if !self.has_more().await? {
            return Ok(None);
        }
        let mut prefix = self.take(PREFIX_BYTES).await?;
        let (compressed, len) = (prefix.get_u8() != 0, prefix.get_u32() as usize);
        if compressed {
            return Err(Status::unimplemented("this server does not accept compressed messages"));
        }
        if len > MAX_REQUEST_BYTES {
            return Err(Status::invalid_argument(format!(
                "a request has at most {MAX_REQUEST_BYTES} bytes, not {len}; send a large commit with CommitInParts"
            )));
        }
        if len < MIN_CHARGED_BYTES {
            return Ok(Some((decode(self.take(len).await?)?, None)));
        }
        let refusal = || {
            Status::resource_exhausted(
                "the server's memory budget is used up; retry with fewer requests at once",
            )
        };
        let mut grant = self.account.request(len).await.ok_or_else(refusal)?;
        grant.set_owed(self.chunk.len() < len);
        let bytes = self.take(len).await?;
        grant.set_owed(false);
        let entries = count_entries(&bytes, self.nested);
        if entries > MAX_ENTRIES {
            return Err(Status::invalid_argument(format!(
                "a request has at most {MAX_ENTRIES} entries"
            )));
        }
        grant.absorb(self.account.overdraw(entries * DECODED_ENTRY_BYTES));
        Ok(Some((decode(bytes)?, Some(grant))))
    }

    /// Copies only if the bytes span two HTTP/2 frames.
    async fn take(&mut self, len: usize) -> Result<Bytes, Status> {
        if self.chunk.len() >= len {
            return Ok(self.chunk.split_to(len));
        }
        let mut joined = Vec::with_capacity(len);
        while joined.len() < len {
            if !self.has_more().await? {
                return Err(Status::invalid_argument(
                    "the request ends in the middle of a message",
                ));
            }
            joined.put((&mut self.chunk).take(len - joined.len()));
            self.account.note_progress();
        }
        Ok(joined.into())
    }

    async fn has_more(&mut self) -> Result<bool, Status> {
        while self.chunk.is_empty() {
            // An empty slice would keep the connection's whole read buffer alive.
            self.chunk = Bytes::new();
            self.kept.iter_mut().for_each(|kept| kept.set_owed(true));
            let chunk = next_chunk(&mut self.body).await;
            self.kept.iter_mut().for_each(|kept| kept.set_owed(false));
            let Some(chunk) = chunk? else { return Ok(false) };
            self.chunk = chunk;
        }
        Ok(true)
    }
}

/// The next HTTP/2 frame's bytes. Taking them lets the client send more.
pub(crate) async fn next_chunk(body: &mut RecvStream) -> Result<Option<Bytes>, Status> {
    let gone = |error: h2::Error| Status::cancelled(error.to_string());
    let Some(chunk) = body.data().await.transpose().map_err(gone)? else { return Ok(None) };
    body.flow_control().release_capacity(chunk.len()).map_err(gone)?;
    Ok(Some(chunk))
}

fn decode<M: Message + Default>(bytes: Bytes) -> Result<M, Status> {
    M::decode(bytes).map_err(|error| Status::invalid_argument(error.to_string()))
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
