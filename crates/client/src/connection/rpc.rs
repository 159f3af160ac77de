//! Unary RPCs, which tonic's generated client makes outside the pipeline.

use std::sync::Arc;

use futures::future::BoxFuture;
use tonic::{Response, Status};

use super::{Connection, RetryState, Retryable};
use crate::{
    Result,
    transport::{Attempt, Stub},
};

/// `unary_rpc!(get_info, request)` is the [`Rpc`] that calls `stub.get_info(request)`.
macro_rules! unary_rpc {
    ($method:ident, $request:expr) => {{
        let request = $request;
        $crate::connection::Rpc::new(move |mut stub| async move { stub.$method(request).await })
    }};
}
pub(crate) use unary_rpc;

/// An RPC whose reply is a `T`.
pub(crate) struct Rpc<T> {
    start: Box<dyn Fn(Stub) -> ReplyFuture<T> + Send + Sync>,
    is_idempotent: bool,
}

type ReplyFuture<T> = BoxFuture<'static, Result<Response<T>, Status>>;

impl<T> Rpc<T> {
    /// An RPC that is safe to repeat.
    pub fn new<F>(call: impl FnOnce(Stub) -> F + Clone + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<Response<T>, Status>> + Send + 'static,
    {
        Self { start: Box::new(move |stub| Box::pin(call.clone()(stub))), is_idempotent: true }
    }

    /// Allows a retry only after a failure which proves that the server did nothing.
    pub fn at_most_once(self) -> Self {
        Self { is_idempotent: false, ..self }
    }

    /// Returns the reply, and the connection that it came on.
    pub async fn send(mut self, retry: &mut RetryState<'_>) -> Result<(T, Arc<Connection>)> {
        Box::pin(retry.run(&mut self)).await
    }
}

impl<T> Retryable for Rpc<T> {
    type Output = (T, Arc<Connection>);

    async fn attempt(&mut self, retry: &mut RetryState<'_>) -> Attempt<Self::Output> {
        let connection = retry.connection().await?;
        let session = &connection.session;
        if !self.is_idempotent {
            // On a connection that is already dead, the RPC would be left in doubt for no reason.
            session.probe(retry.limit()).await?;
            retry.begin_attempt();
        }
        match session.unary(retry.limit(), &self.start).await {
            Ok(reply) => Ok((reply, connection)),
            Err(failure) if self.is_idempotent => Err(failure),
            Err(failure) => Err(failure.permanent_if_in_doubt()),
        }
    }
}
