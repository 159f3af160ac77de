//! Unary RPCs, which tonic's generated client makes outside the pipeline.

use std::{any::Any, marker::PhantomData, sync::Arc};

use futures::{TryFutureExt, future::BoxFuture};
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
pub(crate) struct Rpc<T>(ErasedRpc, PhantomData<T>);

/// Hides the message types, so that the retry loop is compiled once for all RPCs.
struct ErasedRpc {
    start: Box<dyn Fn(Stub) -> ReplyFuture + Send + Sync>,
    is_idempotent: bool,
}

type AnyReply = Box<dyn Any + Send>;
type ReplyFuture = BoxFuture<'static, Result<Response<AnyReply>, Status>>;

impl<T: Send + 'static> Rpc<T> {
    /// An RPC that is safe to repeat.
    pub fn new<F>(call: impl FnOnce(Stub) -> F + Clone + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<Response<T>, Status>> + Send + 'static,
    {
        let erase = |reply: Response<T>| reply.map(|message| Box::new(message) as AnyReply);
        let start = move |stub| Box::pin(call.clone()(stub).map_ok(erase)) as ReplyFuture;
        Self(ErasedRpc { start: Box::new(start), is_idempotent: true }, PhantomData)
    }

    /// Allows a retry only after a failure which proves that the server did nothing.
    pub fn at_most_once(mut self) -> Self {
        self.0.is_idempotent = false;
        self
    }

    /// Returns the reply, and the connection that it came on.
    pub async fn send(mut self, retry: &mut RetryState<'_>) -> Result<(T, Arc<Connection>)> {
        let (reply, connection) = Box::pin(retry.run(&mut self.0)).await?;
        Ok((*reply.downcast().expect("`new` boxes a `T`"), connection))
    }
}

impl Retryable for ErasedRpc {
    type Output = (AnyReply, Arc<Connection>);

    async fn attempt(&mut self, retry: &mut RetryState<'_>) -> Attempt<Self::Output> {
        let connection = retry.connection().await?;
        let session = &connection.session;
        if !self.is_idempotent {
            // On a connection that is already dead, the RPC would be left in doubt for no reason.
            session.probe(retry.limit()).await?;
            retry.begin_attempt();
        }
        let limit = retry.limit();
        match session.unary(limit, |stub| (self.start)(stub)).await {
            Ok(reply) => Ok((reply, connection)),
            Err(failure) if self.is_idempotent => Err(failure),
            Err(failure) => Err(failure.permanent_if_in_doubt()),
        }
    }
}
