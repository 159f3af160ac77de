//! The page service: what each call of `page_service.proto` does.
//!
//! A [`Call`] checks the caller's role, waits for [`admission`], calls the engine, and converts the
//! result. [`pipeline`] is the fast path, which carries many reads and commits on one stream. No
//! pin is held while waiting for a client, because replies are copies of the pages.
//!
//! Nothing here is stored: a commit is acknowledged only once the engine has acknowledged it. If a
//! call is cancelled or the server crashes before the reply, the commit's outcome is unknown, and
//! the client resends it with the same idempotency key.

mod admission;
mod advise;
mod begin;
mod calls;
mod changes;
mod commit;
mod compact;
mod convert;
mod forks;
mod lease;
mod pages;
mod pipeline;
mod replicas;
mod round;
mod scan;
mod service;
mod watch;

use std::sync::Arc;

pub(crate) use compact::Compactions;
use eeva_engine::Store;
use eeva_remote::Remote;
use http::request::Parts;
pub(crate) use replicas::Failover;
use tokio_util::sync::CancellationToken;
use tonic::Status;

use crate::{
    access::Pass,
    budget::Account,
    grpc::{Incoming, Outbox, by_hand::Requests},
    metrics::Latencies,
};

pub(crate) const SERVICE_NAME: &str = "eeva.v1.PageService";

/// Changes when the store stops, which ends every connection, and when another has taken its place.
pub(crate) type Current = tokio::sync::watch::Receiver<Arc<Service>>;

/// One open store, and what lasts as long as it does.
pub(crate) struct Service {
    pub(crate) store: Store,
    pub(crate) remote: Option<Remote>,
    pub(crate) failover: Failover,
    /// Cancelled when the store has stopped, and the server goes on without it.
    pub(crate) deposed: CancellationToken,
    pub(crate) run_id: u64,
    pub(crate) latencies: Arc<Latencies>,
    pub(crate) leases: lease::Leases,
    pub(crate) compactions: Compactions,
}

/// One gRPC call, which for `Pipeline` carries many.
pub(crate) struct Call {
    pub(crate) service: Arc<Service>,
    pub(crate) account: Arc<Account>,
    pub(crate) pass: Pass,
    pub(crate) has_deadline: bool,
}

impl Call {
    pub(crate) async fn serve(
        self,
        method: &str,
        head: Parts,
        incoming: Incoming,
        outbox: &Outbox,
    ) -> Result<(), Status> {
        match method {
            "Pipeline" => Box::pin(self.pipeline(Requests(incoming), outbox)).await,
            "Scan" => Box::pin(self.scan(Requests(incoming), outbox)).await,
            "Watch" => Box::pin(self.watch(Requests(incoming), outbox)).await,
            _ => self.serve_by_tonic(method, head, incoming, outbox).await,
        }
    }

    fn store(&self) -> &Store {
        &self.service.store
    }
}
