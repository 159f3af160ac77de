//! Polling for a stream's requests.

use std::task::{Context, Poll, ready};

use prost::Message;
use tokio_util::sync::ReusableBoxFuture;
use tonic::Result;

use crate::{grpc::Incoming, memory::MemoryPermit};

type Next<M> = Option<Result<(M, Option<MemoryPermit>)>>;

/// Polls for requests. Small requests that are already buffered need no future each.
pub(crate) struct RequestStream<M> {
    /// `None` while the future in `waiting` owns the request's body.
    requests: Option<Incoming>,
    waiting: ReusableBoxFuture<'static, (Incoming, Next<M>)>,
}

async fn wait<M: Message + Default>(mut requests: Incoming) -> (Incoming, Next<M>) {
    let next = requests.next().await.transpose();
    (requests, next)
}

impl<M: Message + Default + 'static> RequestStream<M> {
    pub(crate) fn new(requests: Incoming) -> Self {
        Self { requests: None, waiting: ReusableBoxFuture::new(wait(requests)) }
    }

    pub(crate) fn poll_next(&mut self, context: &mut Context<'_>) -> Poll<Next<M>> {
        if let Some(next) = self.requests.as_mut().and_then(Incoming::try_next) {
            return Poll::Ready(Some(next));
        }
        if let Some(requests) = self.requests.take() {
            self.waiting.set(wait(requests));
        }
        let (requests, next) = ready!(self.waiting.poll(context));
        self.requests = Some(requests);
        Poll::Ready(next)
    }
}
