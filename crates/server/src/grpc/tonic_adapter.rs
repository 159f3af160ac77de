//! Runs a tonic service on an `h2` stream.
//!
//! tonic's own transport goes through hyper, which gives no control over small frames, queued
//! replies, or when a stream is reset.

use std::{convert::Infallible, sync::Arc};

use bytes::Bytes;
use eeva_proto::CONFLICT_TRAILER;
use futures::{Stream, TryStreamExt, stream};
use http::{Request, Response, request::Parts};
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use tonic::{Code, Result, Status, body::Body, metadata::MetadataMap};
use tower::{Service, ServiceExt};

use super::{FrameBuffer, ResponseSink};
use crate::memory::{CallAccount, MemoryPermit};

/// Makes a generated service decompress every encoding that the server announces.
macro_rules! accepting_compression {
    ($service:expr) => {
        $service
            .accept_compressed(tonic::codec::CompressionEncoding::Deflate)
            .accept_compressed(tonic::codec::CompressionEncoding::Gzip)
            .accept_compressed(tonic::codec::CompressionEncoding::Zstd)
    };
}
pub(crate) use accepting_compression;

pub(super) fn body(bytes: impl Stream<Item = Result<Bytes>> + Send + 'static) -> Body {
    Body::new(StreamBody::new(bytes.map_ok(Frame::data)))
}

/// The request body for a service whose messages are too small to charge to the budget.
pub(crate) fn uncharged_body(frames: FrameBuffer) -> Body {
    let next = async |frames: FrameBuffer| Ok(frames.next().await?.map(|bytes| (bytes, frames)));
    body(stream::try_unfold(frames, next))
}

/// Runs the call up to its first reply.
pub(crate) async fn call(
    service: impl Service<Request<Body>, Response = Response<Body>, Error = Infallible>,
    head: Parts,
    body: Body,
) -> Result<Body> {
    let Ok(response) = service.oneshot(Request::from_parts(head, body)).await;
    outcome(Status::from_header_map(response.headers()))?;
    Ok(response.into_body())
}

/// Queues the replies. `reserved`, if given, is the permit for the first reply.
pub(crate) async fn reply(
    mut replies: Body,
    mut reserved: Option<MemoryPermit>,
    account: &Arc<CallAccount>,
    sink: &ResponseSink,
) -> Result<()> {
    sink.open();
    while let Some(frame) = replies.frame().await {
        let bytes = match frame?.into_data() {
            Ok(bytes) => bytes,
            Err(end) => return outcome(end.trailers_ref().and_then(Status::from_header_map)),
        };
        let permit = match reserved.take() {
            Some(permit) => permit,
            None => account.reserve_reply(bytes.len()).await,
        };
        sink.send(bytes, permit);
    }
    Ok(())
}

fn outcome(status: Option<Status>) -> Result<()> {
    match status {
        Some(status) if status.code() != Code::Ok => {
            // The rest of the metadata is the other headers, which the sink writes itself.
            let mut metadata = MetadataMap::new();
            if let Some(conflict) = status.metadata().get_bin(CONFLICT_TRAILER) {
                metadata.insert_bin(CONFLICT_TRAILER, conflict.clone());
            }
            Err(Status::with_metadata(status.code(), status.message(), metadata))
        }
        _ => Ok(()),
    }
}
