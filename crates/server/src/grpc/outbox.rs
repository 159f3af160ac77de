//! Sending replies and the status.

use std::{future::poll_fn, task::Poll};

use bytes::{BufMut, Bytes};
use h2::{SendStream, server::SendResponse};
use http::{HeaderMap, HeaderValue, Response, header::CONTENT_TYPE};
use parking_lot::Mutex;
use prost::Message;
use tonic::Status;

use crate::budget::Grant;

/// A flag for compression, then the message's length.
pub(super) const PREFIX_BYTES: usize = 5;

pub(crate) fn stopping() -> Status {
    Status::unavailable("the server is stopping")
}

pub(super) fn framed_len(message: &impl Message) -> usize {
    PREFIX_BYTES + message.encoded_len()
}

/// One or more framed messages, and the memory that they are charged.
pub(crate) struct Reply {
    pub(crate) bytes: Vec<u8>,
    pub(crate) grant: Grant,
}

impl Reply {
    pub(super) fn of(message: &impl Message, grant: Grant) -> Self {
        let mut bytes = Vec::with_capacity(framed_len(message));
        bytes.put_u8(0);
        bytes.put_u32(message.encoded_len() as u32);
        message.encode(&mut bytes).expect("a vector grows as needed");
        Self { bytes, grant }
    }
}

/// The server's half of a call. Sending never waits, so no pin is held while a client is slow;
/// the replies' grants bound what is queued.
///
/// A failure to send means that the client is gone, which [`abandoned`](Self::abandoned) reports.
pub(crate) struct Outbox(Mutex<Stream>);

struct Stream {
    response: SendResponse<Bytes>,
    /// Set once the headers are sent.
    body: Option<SendStream<Bytes>>,
}

impl Stream {
    fn body(&mut self) -> Option<&mut SendStream<Bytes>> {
        if self.body.is_none() {
            self.body = self.response.send_response(response(HeaderMap::new()), false).ok();
        }
        self.body.as_mut()
    }
}

fn response(mut headers: HeaderMap) -> Response<()> {
    headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/grpc"));
    let mut response = Response::new(());
    *response.headers_mut() = headers;
    response
}

impl Outbox {
    pub(crate) fn new(response: SendResponse<Bytes>) -> Self {
        Self(Mutex::new(Stream { response, body: None }))
    }

    /// Sends the headers now. Some clients wait for them before they send on a stream.
    pub(crate) fn open(&self) {
        self.0.lock().body();
    }

    pub(crate) fn send(&self, Reply { bytes, grant }: Reply) {
        if let Some(body) = self.0.lock().body() {
            let _ = body.send_data(grant.attach(bytes), false);
        }
    }

    pub(crate) fn finish(self, outcome: Result<(), Status>) {
        let mut trailers = HeaderMap::new();
        // Fails only on metadata that is no valid header, and these statuses have none.
        let _ = outcome.err().unwrap_or_else(|| Status::ok("")).add_header(&mut trailers);
        let mut stream = self.0.into_inner();
        let _ = match &mut stream.body {
            Some(body) => body.send_trailers(trailers),
            None => stream.response.send_response(response(trailers), true).map(drop),
        };
    }

    /// Completes when the client cancels the call or the connection ends.
    pub(crate) async fn abandoned(&self) {
        poll_fn(|context| -> Poll<()> {
            let Stream { response, body } = &mut *self.0.lock();
            match body {
                Some(body) => body.poll_reset(context).map(drop),
                None => response.poll_reset(context).map(drop),
            }
        })
        .await;
    }
}
