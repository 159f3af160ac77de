//! gRPC's length-prefixed messages and its status.

use std::{
    future::poll_fn,
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::{Buf, BufMut, Bytes, BytesMut};
use h2::{RecvStream, client::ResponseFuture};
use http::{HeaderMap, StatusCode};
use prost::Message;

use crate::{Error, Result};

/// A compression flag and a length.
const PREFIX_BYTES: usize = 5;
/// The contract keeps replies under 4 MiB. This only stops a wild length from taking the memory.
const MAX_REPLY_BYTES: usize = 16 << 20;

/// Appends one message, which the caller has kept within the server's limit.
pub(super) fn encode(message: &impl Message, buffer: &mut BytesMut) {
    let length = message.encoded_len();
    buffer.reserve(PREFIX_BYTES + length);
    buffer.put_u8(0);
    buffer.put_u32(length as u32);
    message.encode(buffer).expect("room was reserved");
}

/// Cuts messages out of HTTP/2 frames. Only a message that spans frames is copied.
#[derive(Default)]
struct Deframer {
    frame: Bytes,
    partial: BytesMut,
}

impl Deframer {
    /// The next whole message; `None` once the frame is used up.
    fn next(&mut self) -> Result<Option<Bytes>> {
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
        let complete = self.partial.len() == PREFIX_BYTES + length;
        Ok(complete.then(|| std::mem::take(&mut self.partial).freeze().slice(PREFIX_BYTES..)))
    }

    fn gather(&mut self, wanted_bytes: usize) {
        let missing = wanted_bytes.saturating_sub(self.partial.len());
        if !self.frame.is_empty() {
            self.partial.reserve(missing);
            self.partial.put((&mut self.frame).take(missing));
        }
    }
}

fn announced_length(bytes: &[u8]) -> Result<Option<usize>> {
    let Some(&[compressed, length @ ..]) = bytes.first_chunk::<PREFIX_BYTES>() else {
        return Ok(None);
    };
    let length = u32::from_be_bytes(length) as usize;
    if compressed != 0 || length > MAX_REPLY_BYTES {
        return Err(Error::bad_reply("a message is compressed or too long"));
    }
    Ok(Some(length))
}

/// The server's half of one call: any number of messages, then a status.
pub(crate) struct Replies {
    stage: Stage,
    deframer: Deframer,
}

enum Stage {
    Headers(ResponseFuture),
    Body(RecvStream),
    Ended(Result<()>),
}

impl Replies {
    pub(super) fn new(response: ResponseFuture) -> Self {
        Self { stage: Stage::Headers(response), deframer: Deframer::default() }
    }

    /// The next message, or `None` if the call has ended well.
    pub async fn next<M: Message + Default>(&mut self) -> Result<Option<M>> {
        poll_fn(|cx| self.poll_next(cx)).await
    }

    /// The single message of a call that has ended well.
    pub async fn only<M: Message + Default>(&mut self) -> Result<M> {
        match (self.next().await?, self.next::<M>().await?) {
            (Some(message), None) => Ok(message),
            _ => Err(Error::bad_reply("it is not exactly one message")),
        }
    }

    pub(super) fn poll_next<M: Message + Default>(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Option<M>>> {
        loop {
            if let Some(message) = self.deframer.next()? {
                return Poll::Ready(M::decode(message).map(Some).map_err(Error::bad_reply));
            }
            if let Stage::Ended(status) = &self.stage {
                return Poll::Ready(status.clone().map(|()| None));
            }
            if let Err(error) = ready!(self.poll_frame(cx)) {
                self.stage = Stage::Ended(Err(Error::connection_lost(error)));
            }
        }
    }

    fn poll_frame(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), h2::Error>> {
        match &mut self.stage {
            Stage::Headers(response) => {
                let (head, body) = ready!(Pin::new(response).poll(cx))?.into_parts();
                let status = grpc_status(&head.headers).or_else(|| http_failure(head.status));
                self.stage = status.map_or(Stage::Body(body), Stage::Ended);
            }
            Stage::Body(body) => match ready!(body.poll_data(cx)).transpose()? {
                Some(frame) => {
                    body.flow_control().release_capacity(frame.len())?;
                    self.deframer.frame = frame;
                }
                None => {
                    let trailers = ready!(body.poll_trailers(cx))?;
                    self.stage = Stage::Ended(match trailers.as_ref().and_then(grpc_status) {
                        Some(Ok(())) if !self.deframer.partial.is_empty() => {
                            Err(Error::bad_reply("it ends within a message"))
                        }
                        Some(status) => status,
                        None => Err(Error::connection_lost("a call ended without a status")),
                    });
                }
            },
            Stage::Ended(_) => {}
        }
        Poll::Ready(Ok(()))
    }
}

fn grpc_status(headers: &HeaderMap) -> Option<Result<()>> {
    let status = tonic::Status::from_header_map(headers)?;
    Some(match status.code() {
        tonic::Code::Ok => Ok(()),
        code => Err(Error::from_status(code, status.message().to_owned())),
    })
}

/// An answer from a proxy, or from something that is no gRPC server.
fn http_failure(status: StatusCode) -> Option<Result<()>> {
    let message = || format!("the answer was HTTP {status}, not gRPC");
    match status.as_u16() {
        200 => None,
        401 => Some(Err(Error::Unauthenticated(message()))),
        429 | 502..=504 => Some(Err(Error::Unavailable(message()))),
        _ => Some(Err(Error::Internal(message()))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn messages_survive_every_way_of_cutting_frames() {
        let messages = ["first".to_owned(), String::new(), "x".repeat(40), String::new()];
        let mut stream = BytesMut::new();
        messages.iter().for_each(|message| encode(message, &mut stream));
        for frame_bytes in 1..=stream.len() {
            let (mut deframer, mut decoded) = (Deframer::default(), Vec::new());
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
    fn a_wild_length_is_refused() {
        let frame = Bytes::from_static(&[0, 255, 255, 255, 255]);
        assert!(Deframer { frame, ..Deframer::default() }.next().is_err());
    }
}
