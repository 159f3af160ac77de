//! Hand-written gRPC framing for `Pipeline`, `Scan` and `Watch`.
//!
//! A reply's pages stay in the buffer that the socket filled, where tonic would copy them, and
//! calls made together leave in one write. `benches/framing.rs` measures the gain.

use std::{
    future::poll_fn,
    task::{Context, Poll, ready},
};

use bytes::{Buf, BufMut, Bytes, BytesMut};
use prost::Message;
use tonic::{Code, Status};

use super::{
    Attempt, Failure,
    channel::{ResponsePart, ResponseStream},
    failure::has_status_trailer,
};

/// A compression flag and a length.
const PREFIX_BYTES: usize = 5;
/// Replies stay under 4 MiB. This bound only stops a corrupt length from exhausting memory.
const MAX_REPLY_BYTES: usize = 16 << 20;

/// Appends one message, which the caller has kept within the server's limit.
pub(super) fn encode(message: &impl Message, buffer: &mut BytesMut) {
    let length = message.encoded_len();
    buffer.reserve(PREFIX_BYTES + length);
    buffer.put_u8(0);
    buffer.put_u32(length as u32);
    message.encode(buffer).expect("room was reserved");
}

/// Splits HTTP/2 frames into messages. Only a message that spans frames is copied.
#[derive(Default)]
struct Deframer {
    frame: Bytes,
    partial: BytesMut,
}

impl Deframer {
    /// The next whole message; `None` once the frame is used up.
    fn next(&mut self) -> Attempt<Option<Bytes>> {
        if self.partial.is_empty()
            && let Some(length) = announced_length(&self.frame)?
            && self.frame.len() >= PREFIX_BYTES + length
        {
            self.frame.advance(PREFIX_BYTES);
            return Ok(Some(self.frame.split_to(length)));
        }
        self.gather(PREFIX_BYTES);
        let Some(length) = announced_length(&self.partial)? else { return Ok(None) };
        self.gather(PREFIX_BYTES + length);
        if self.partial.len() != PREFIX_BYTES + length {
            return Ok(None);
        }
        Ok(Some(std::mem::take(&mut self.partial).freeze().slice(PREFIX_BYTES..)))
    }

    fn gather(&mut self, wanted_bytes: usize) {
        let missing = wanted_bytes.saturating_sub(self.partial.len());
        if !self.frame.is_empty() {
            self.partial.reserve(missing);
            self.partial.put((&mut self.frame).take(missing));
        }
    }
}

fn announced_length(bytes: &[u8]) -> Attempt<Option<usize>> {
    let Some(&[compressed, length @ ..]) = bytes.first_chunk::<PREFIX_BYTES>() else {
        return Ok(None);
    };
    let length = u32::from_be_bytes(length) as usize;
    if compressed != 0 || length > MAX_REPLY_BYTES {
        return Err(Failure::bad_reply("a message is compressed or too long"));
    }
    Ok(Some(length))
}

/// The server's half of one call: any number of messages, then a status.
pub(crate) struct ReplyStream {
    receiving: ResponseStream,
    deframer: Deframer,
    status: Option<Status>,
    /// As for [`Failure::from_status`].
    has_trailers: bool,
}

impl ReplyStream {
    pub(super) fn new(receiving: ResponseStream, has_trailers: bool) -> Self {
        Self { receiving, deframer: Deframer::default(), status: None, has_trailers }
    }

    /// The next message, or `None` once the stream has ended with OK.
    pub async fn next<M: Message + Default>(&mut self) -> Attempt<Option<M>> {
        let has_trailers = self.has_trailers;
        match poll_fn(|cx| self.poll_next(cx)).await? {
            Ok(message) => Ok(Some(message)),
            Err(end) if end.code() != Code::Ok => Err(Failure::from_status(&end, has_trailers)),
            Err(end) if has_trailers && !self.is_complete() => Err(Failure::stream_ended(&end)),
            Err(_) => Ok(None),
        }
    }

    /// Whether the server itself has said that there are no more messages.
    pub fn is_complete(&self) -> bool {
        self.deframer.partial.is_empty()
            && self.status.as_ref().is_some_and(|end| has_status_trailer(Code::Ok, end.metadata()))
    }

    /// The next message, or else the status.
    pub(super) fn poll_next<M: Message + Default>(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Attempt<Result<M, Status>>> {
        loop {
            if let Some(message) = self.deframer.next()? {
                return Poll::Ready(M::decode(message).map(Ok).map_err(Failure::bad_reply));
            }
            if let Some(status) = &self.status {
                return Poll::Ready(Ok(Err(status.clone())));
            }
            match ready!(self.receiving.poll_next(cx))? {
                ResponsePart::Headers(headers) => self.status = Status::from_header_map(&headers),
                ResponsePart::Data(frame) => self.deframer.frame = frame,
                ResponsePart::Trailers(trailers) => {
                    let missing = || Failure::lost("a call ended without a status");
                    self.status = Some(Status::from_header_map(&trailers).ok_or_else(missing)?);
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn messages_survive_every_way_of_splitting_frames() {
        let messages = ["first".to_owned(), String::new(), "x".repeat(40), String::new()];
        let mut stream = BytesMut::new();
        for message in &messages {
            encode(message, &mut stream);
        }
        for frame_bytes in 1..=stream.len() {
            let mut deframer = Deframer::default();
            let mut decoded = Vec::new();
            for frame in stream.chunks(frame_bytes) {
                deframer.frame = Bytes::copy_from_slice(frame);
                while let Some(message) = deframer.next().unwrap() {
                    decoded.push(String::decode(message).unwrap());
                }
            }
            assert_eq!(decoded, messages, "frames of {frame_bytes}");
        }
    }

    #[test]
    fn a_corrupt_length_is_refused() {
        let frame = Bytes::from_static(&[0, 255, 255, 255, 255]);
        assert!(Deframer { frame, ..Deframer::default() }.next().is_err());
    }
}
