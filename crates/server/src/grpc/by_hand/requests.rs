//! Splitting a request's body into messages.

use std::io::{self, Read};

use bytes::Bytes;
use flate2::bufread::{GzDecoder, ZlibDecoder};
use prost::Message;
use tonic::Status;

use crate::{
    budget::Grant,
    grpc::{
        Incoming, MAX_REQUEST_BYTES,
        headers::Encoding,
        incoming::{GzipTail, Prefix, decode, not_one_message, out_of_memory, too_large},
    },
};

pub(crate) struct Requests(pub(crate) Incoming);

impl Requests {
    /// Reads the only message of a call that takes exactly one.
    pub(crate) async fn only<M: Message + Default>(mut self) -> Result<M, Status> {
        match self.next().await? {
            Some((message, _)) if !self.0.has_more().await? => Ok(message),
            _ => Err(not_one_message()),
        }
    }

    /// The next message, if it is small and already buffered.
    pub(crate) fn at_hand<M: Message + Default>(
        &mut self,
    ) -> Option<Result<(M, Option<Grant>), Status>> {
        Some(decode(self.0.small_message()?, true, &self.0.account))
    }

    /// The next message, with a permit to hold for as long as the message. Not cancel safe.
    pub(crate) async fn next<M: Message + Default>(
        &mut self,
    ) -> Result<Option<(M, Option<Grant>)>, Status> {
        let incoming = &mut self.0;
        let Some(prefix) = incoming.prefix().await? else { return Ok(None) };
        let Prefix { compression, len, .. } = prefix;
        let Some(room) = prefix.room_needed() else {
            return decode(incoming.exactly(len).await?, true, &incoming.account).map(Some);
        };
        let mut grant = incoming.account.request(room).await.ok_or_else(out_of_memory)?;
        grant.set_owed(!incoming.has_at_hand(len));
        let mut bytes = incoming.exactly(len).await?;
        grant.set_owed(false);
        if let Some(encoding) = compression {
            bytes = expand(encoding, &bytes)?;
            grant.shrink_to(bytes.len());
        }
        let (message, decoded) = decode(bytes, true, &incoming.account)?;
        if let Some(decoded) = decoded {
            grant.absorb(decoded);
        }
        Ok(Some((message, Some(grant))))
    }
}

fn expand(encoding: Encoding, compressed: &[u8]) -> Result<Bytes, Status> {
    let expanded = match encoding {
        Encoding::Deflate => read_past_limit(ZlibDecoder::new(compressed)),
        Encoding::Gzip => read_past_limit(GzDecoder::new(compressed)),
        Encoding::Zstd => zstd::Decoder::with_buffer(compressed).and_then(read_past_limit),
    };
    match expanded {
        Ok(bytes) if bytes.len() > MAX_REQUEST_BYTES => Err(too_large()),
        Ok(bytes) => {
            if let Encoding::Gzip = encoding {
                let mut tail = GzipTail::default();
                tail.follow(compressed);
                tail.require_end_of(&bytes)?;
            }
            Ok(bytes.into_boxed_slice().into())
        }
        Err(error) => Err(Status::invalid_argument(format!("cannot expand a message: {error}"))),
    }
}

fn read_past_limit(decoder: impl Read) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    decoder.take(MAX_REQUEST_BYTES as u64 + 1).read_to_end(&mut bytes)?;
    Ok(bytes)
}
