//! Streams on one HTTP/2 connection, as a transport for tonic's generated client.
//!
//! tonic's own channel hides its connection. It could not share the connection with the hand-framed
//! calls, nor report a reconnect, which may lead to another store.

use std::{
    future::poll_fn,
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::Bytes;
use eeva_proto::page_service_client::PageServiceClient;
use futures::{
    FutureExt, TryFutureExt,
    future::{BoxFuture, Fuse},
};
use h2::{
    RecvStream, SendStream,
    client::{ResponseFuture, SendRequest},
};
use http::{HeaderMap, HeaderValue, Request, Response, StatusCode, Uri, header};
use http_body::Frame;
use http_body_util::BodyExt;
use tonic::{Status, body::Body};

use super::{Attempt, Failure};

/// A message up to this size is queued without waiting for the stream's flow-control window.
const SMALL_MESSAGE_BYTES: usize = 16 << 10;

pub(crate) type Stub = PageServiceClient<Channel>;

#[derive(Clone)]
pub(crate) struct Channel {
    pub(super) streams: SendRequest<Bytes>,
    pub(super) origin: Uri,
    pub(super) authorization: Option<HeaderValue>,
    pub(super) timeout: Option<Duration>,
}

impl Channel {
    /// A `timeout` lets the server and proxies stop even if the client's reset never arrives.
    pub(super) fn stub(&self, timeout: Option<Duration>) -> Stub {
        Stub::with_origin(Self { timeout, ..self.clone() }, self.origin.clone())
    }

    /// Whether the peer has sent GOAWAY, or the connection has ended.
    pub(super) fn takes_no_streams(&mut self, cx: &mut Context<'_>) -> bool {
        matches!(self.streams.poll_ready(cx), Poll::Ready(Err(_)))
    }

    /// Starts a call whose messages are framed by hand.
    pub(super) fn open(&self, method: &str) -> Attempt<(SendStream<Bytes>, ResponseStream)> {
        let request = Request::post(format!("{}eeva.v1.PageService/{method}", self.origin))
            .header(header::CONTENT_TYPE, "application/grpc")
            .header(header::TE, "trailers");
        self.start(request.body(()).expect("an origin and a method make a URI"))
    }

    fn start(&self, mut request: Request<()>) -> Attempt<(SendStream<Bytes>, ResponseStream)> {
        let headers = request.headers_mut();
        headers.extend(self.authorization.clone().map(|value| (header::AUTHORIZATION, value)));
        // Rounded up with a margin, so that the client's own timer fires first.
        let timeout = self.timeout.map(|timeout| format!("{}S", timeout.as_secs() + 2));
        if let Some(timeout) = timeout.and_then(|text| text.parse().ok()) {
            headers.insert("grpc-timeout", timeout);
        }
        // A clone doesn't wait for the streams that others have opened.
        match self.streams.clone().send_request(request, false) {
            Ok((response, requests)) => Ok((requests, ResponseStream::Pending(response))),
            Err(error) => Err(Failure::not_opened(error)),
        }
    }
}

/// The receiving half of a stream.
pub(super) enum ResponseStream {
    Pending(ResponseFuture),
    Started(RecvStream),
}

pub(super) enum ResponsePart {
    Headers(HeaderMap),
    Data(Bytes),
    Trailers(HeaderMap),
}

impl ResponseStream {
    /// Not to be called after the trailers.
    pub fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Attempt<ResponsePart>> {
        match self {
            Self::Pending(response) => {
                let response = ready!(response.poll_unpin(cx)).map_err(Failure::from_h2)?;
                let (head, body) = response.into_parts();
                *self = Self::Started(body);
                if head.status != StatusCode::OK {
                    return Poll::Ready(Err(Failure::from_http(head.status)));
                }
                Poll::Ready(Ok(ResponsePart::Headers(without_details(head.headers))))
            }
            Self::Started(body) => poll_body(body, cx).map_err(Failure::from_h2),
        }
    }
}

fn poll_body(body: &mut RecvStream, cx: &mut Context<'_>) -> Poll<Result<ResponsePart, h2::Error>> {
    if let Some(data) = ready!(body.poll_data(cx)).transpose()? {
        body.flow_control().release_capacity(data.len())?;
        return Poll::Ready(Ok(ResponsePart::Data(data)));
    }
    let trailers = ready!(body.poll_trailers(cx))?.unwrap_or_default();
    Poll::Ready(Ok(ResponsePart::Trailers(without_details(trailers))))
}

/// tonic panics if this header is not base64.
fn without_details(mut headers: HeaderMap) -> HeaderMap {
    headers.remove("grpc-status-details-bin");
    headers
}

/// A call made by tonic's client. Polling the response also sends the request.
pub(crate) struct TonicCall {
    sending: Fuse<BoxFuture<'static, ()>>,
    receiving: ResponseStream,
    has_ended: bool,
}

impl TonicCall {
    fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Attempt<ResponsePart>> {
        let _ = self.sending.poll_unpin(cx);
        self.receiving.poll_next(cx)
    }
}

impl tower_service::Service<Request<Body>> for Channel {
    type Response = Response<TonicCall>;
    type Error = Status;
    type Future = BoxFuture<'static, Result<Self::Response, Status>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Status>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        let (head, body) = request.into_parts();
        let started = self.start(Request::from_parts(head, ()));
        Box::pin(async move {
            let (requests, receiving) = started?;
            // If the stream ends before the request does, the response says why.
            let sending = send(body, requests).unwrap_or_else(drop).boxed().fuse();
            let mut call = TonicCall { sending, receiving, has_ended: false };
            let ResponsePart::Headers(headers) = poll_fn(|cx| call.poll_next(cx)).await? else {
                return Err(Failure::bad_reply("it has no headers").into());
            };
            let mut response = Response::new(call);
            *response.headers_mut() = headers;
            Ok(response)
        })
    }
}

impl http_body::Body for TonicCall {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        if self.has_ended {
            return Poll::Ready(None);
        }
        Poll::Ready(Some(Ok(match ready!(self.poll_next(cx))? {
            ResponsePart::Data(data) => Frame::data(data),
            ResponsePart::Headers(trailers) | ResponsePart::Trailers(trailers) => {
                self.has_ended = true;
                Frame::trailers(trailers)
            }
        })))
    }
}

/// Sends a request as fast as the server takes it.
async fn send(mut body: Body, mut stream: SendStream<Bytes>) -> Result<(), Status> {
    while let Some(frame) = body.frame().await {
        let mut rest = frame?.into_data().unwrap_or_default();
        while rest.len() > SMALL_MESSAGE_BYTES {
            stream.reserve_capacity(rest.len());
            while stream.capacity() == 0 {
                let capacity = poll_fn(|cx| stream.poll_capacity(cx)).await;
                capacity.ok_or_else(|| Status::cancelled("the call has ended"))??;
            }
            stream.send_data(rest.split_to(stream.capacity().min(rest.len())), false)?;
        }
        if !rest.is_empty() {
            stream.send_data(rest, false)?;
        }
    }
    Ok(stream.send_data(Bytes::new(), true)?)
}
