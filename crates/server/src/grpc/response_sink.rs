//! The response side of a call: its headers, replies and status.

use std::{future::poll_fn, task::Poll};

use bytes::Bytes;
use eeva_proto::STATUS_TRAILER;
use h2::{Reason, SendStream, server::SendResponse};
use http::{
    HeaderMap, HeaderValue, Response, StatusCode,
    header::{ALLOW, CONTENT_TYPE},
};
use parking_lot::Mutex;
use tonic::{Result, Status};

use super::headers::ACCEPTED_ENCODINGS;
use crate::memory::MemoryPermit;

/// Sending never waits, so no pin is held while a client is slow. Permits bound what is queued.
///
/// A failure to send means that the client is gone, which [`abandoned`](Self::abandoned) reports.
pub(crate) struct ResponseSink(Mutex<Stream>);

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
    headers.insert("grpc-accept-encoding", HeaderValue::from_static(ACCEPTED_ENCODINGS));
    let mut response = Response::new(());
    *response.headers_mut() = headers;
    response
}

impl ResponseSink {
    pub(crate) fn new(response: SendResponse<Bytes>) -> Self {
        Self(Mutex::new(Stream { response, body: None }))
    }

    /// Sends the headers now. Some clients wait for them before they send on a stream.
    pub(crate) fn open(&self) {
        self.0.lock().body();
    }

    /// Queues framed messages. The permit is released once the socket has taken them.
    pub(super) fn send(&self, messages: impl AsRef<[u8]> + Send + 'static, permit: MemoryPermit) {
        if let Some(body) = self.0.lock().body() {
            let _ = body.send_data(permit.attach(messages), false);
        }
    }

    pub(crate) fn finish(&self, outcome: Result<()>) {
        let status = outcome.err().unwrap_or_else(|| Status::ok(""));
        let mut trailers = HeaderMap::new();
        // Fails only on metadata that is no valid header, which these statuses never have.
        let _ = status.add_header(&mut trailers);
        trailers.insert(STATUS_TRAILER, i32::from(status.code()).into());
        let Stream { response: start, body } = &mut *self.0.lock();
        let _ = match body {
            Some(body) => body.send_trailers(trailers),
            None => start.send_response(response(trailers), true).map(drop),
        };
    }

    /// Answers a request that is not a gRPC call.
    pub(crate) fn refuse(&self, status: StatusCode) {
        let mut response = Response::new(());
        *response.status_mut() = status;
        response.headers_mut().insert(ALLOW, HeaderValue::from_static("POST"));
        let _ = self.0.lock().response.send_response(response, true);
    }

    /// Resets the stream, which discards the queued replies.
    pub(crate) fn reset(&self) {
        self.0.lock().response.send_reset(Reason::CANCEL);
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
