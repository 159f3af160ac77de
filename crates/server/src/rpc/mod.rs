//! The page service: what each call of `page_service.proto` does.
//!
//! A [`Call`] checks the caller's role, waits for [`admission`], calls the engine, and converts the
//! result. [`pipeline`] is the fast path, which carries many reads and commits on one stream. No
//! pin is held while waiting for a client, because replies are copies of the pages.
//!
//! Nothing here is stored: a commit is acknowledged only once the engine has acknowledged it. If a
//! call is cancelled or the server crashes before the reply, the commit's outcome is unknown, and
//! the client may resend it with the same idempotency key.

mod admin;
mod admission;
mod begin;
mod catalog;
mod changes;
mod commit;
mod convert;
mod forks;
mod handlers;
mod history;
mod lease;
mod pipeline;
mod read;
mod replication;
mod scan;
mod watch;

use std::sync::Arc;

use eeva_engine::{Reader, Store};
use http::request::Parts;
use tokio::time::Instant;
use tonic::Result;

use self::convert::status;
use crate::{
    auth::AuthContext,
    grpc::{Incoming, ResponseSink},
    memory::CallAccount,
    store::Service,
};

/// One gRPC call, which for `Pipeline` carries many.
pub(crate) struct Call {
    pub(crate) service: Arc<Service>,
    pub(crate) account: Arc<CallAccount>,
    pub(crate) auth: AuthContext,
    pub(crate) deadline: Option<Instant>,
}

impl Call {
    pub(crate) async fn serve(
        self,
        method: &str,
        head: Parts,
        incoming: Incoming,
        sink: &ResponseSink,
    ) -> Result<()> {
        match method {
            "Pipeline" => Box::pin(self.pipeline(incoming, sink)).await,
            "Scan" => Box::pin(self.scan(incoming, sink)).await,
            "Watch" => Box::pin(self.watch(incoming, sink)).await,
            _ => self.serve_with_tonic(method, head, incoming, sink).await,
        }
    }

    fn store(&self) -> &Store {
        &self.service.store
    }

    fn reader(&self, snapshot: u64) -> Result<Reader<'_>> {
        match convert::snapshot(snapshot) {
            None => Ok(self.store().latest()),
            Some(snapshot) => self.store().at(snapshot).map_err(status),
        }
    }
}
