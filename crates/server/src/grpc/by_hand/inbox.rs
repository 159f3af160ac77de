//! Polling for a stream's requests.

use std::task::{Context, Poll, ready};

use prost::Message;
use tokio_util::sync::ReusableBoxFuture;
use tonic::Status;

use super::Requests;
use crate::budget::Grant;

type Next<M> = Option<Result<(M, Option<Grant>), Status>>;

/// Polls for requests. Small requests that are already buffered need no future each.
pub(crate) struct Inbox<M> {
    /// `None` while the future in `waiting` owns the reader.
    requests: Option<Requests>,
    waiting: ReusableBoxFuture<'static, (Requests, Next<M>)>,
}

async fn wait<M: Message + Default>(mut requests: Requests) -> (Requests, Next<M>) {
    let next = requests.next().await.transpose();
    (requests, next)
}

impl<M: Message + Default + 'static> Inbox<M> {
    pub(crate) fn new(requests: Requests) -> Self {
        Self { requests: None, waiting: ReusableBoxFuture::new(wait(requests)) }
    }

    pub(crate) fn poll_next(&mut self, context: &mut Context<'_>) -> Poll<Next<M>> {
        if let Some(next) = self.requests.as_mut().and_then(Requests::at_hand) {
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
