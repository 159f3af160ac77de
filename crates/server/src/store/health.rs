//! The gRPC health service. tonic-health's implementation fails a `Watch` of an unknown name,
//! whereas the standard keeps the stream open.

use std::time::Duration;

use eeva_engine::{Health, Store};
use eeva_proto::{ReplicaInfo, page_service_server::SERVICE_NAME};
use futures::{
    FutureExt, StreamExt,
    stream::{self, BoxStream},
};
use tokio::{sync::watch, time::sleep};
use tokio_stream::wrappers::WatchStream;
use tonic::{Request, Response, Result, Status};
use tonic_health::pb::{
    HealthCheckRequest, HealthCheckResponse, health_check_response::ServingStatus, health_server,
};

use super::Service;

/// Reports damage that the scrub has found, or that the remote has. The rest of the store works, so
/// the other names stay `SERVING`.
const INTEGRITY_NAME: &str = "eeva.v1.Integrity";

/// `SERVING` only on a writer that reaches its remote, so that a proxy can route clients there.
const WRITER_NAME: &str = "eeva.v1.Writer";
/// A replica's lag raises no event, so it is polled.
const LAG_CHECK_INTERVAL: Duration = Duration::from_millis(100);

/// A full disk or a remote outage does not show under the empty name. Otherwise a probe of the
/// whole server would take it out of service, although reads and drops may still work.
#[derive(Clone)]
pub(crate) struct HealthReporter {
    server: watch::Sender<ServingStatus>,
    service: watch::Sender<ServingStatus>,
    writer: watch::Sender<ServingStatus>,
    integrity: watch::Sender<ServingStatus>,
}

fn set(status: &watch::Sender<ServingStatus>, is_serving: bool) {
    let next = if is_serving { ServingStatus::Serving } else { ServingStatus::NotServing };
    status.send_if_modified(|status| std::mem::replace(status, next) != next);
}

impl HealthReporter {
    pub(crate) fn new(service: &Service) -> Self {
        let [server, page_service, writer, integrity] =
            [ServingStatus::Serving; 4].map(watch::Sender::new);
        let this = Self { server, service: page_service, writer, integrity };
        this.report(service, &service.store.health());
        this
    }

    /// Mirrors the store's health and role until the store fails or closes.
    pub(crate) async fn follow(&self, service: &Service) {
        loop {
            let health = service.store.health();
            if matches!(health, Health::Failed(_) | Health::Closed) {
                return;
            }
            let replica = self.report(service, &health);
            let promoted = async { service.remote.as_ref()?.until_writer().map(Some).await };
            tokio::select! {
                _ = service.store.health_changed(&health) => {}
                _ = promoted, if replica.is_some() => {}
                () = sleep(LAG_CHECK_INTERVAL), if replica.is_some() && service.max_lag.is_some() => {}
            }
        }
    }

    fn report(&self, service: &Service, health: &Health) -> Option<ReplicaInfo> {
        let replica = service.as_replica();
        let is_recent = !replica.as_ref().is_some_and(|replica| replica.is_too_far_behind);
        set(&self.server, is_recent);
        set(&self.service, is_recent && *health == Health::Serving);
        set(&self.writer, replica.is_none() && *health != Health::RemoteDown);
        replica
    }

    /// Mirrors the store's damage flag until the future is dropped.
    pub(crate) async fn follow_damage(&self, store: &Store) {
        let mut is_damaged = false;
        loop {
            set(&self.integrity, !is_damaged);
            is_damaged = store.damage_changed(is_damaged).await;
        }
    }

    pub(crate) fn is_serving_writer(&self) -> bool {
        *self.writer.borrow() == ServingStatus::Serving
    }

    pub(crate) fn report_stop(&self) {
        for status in [&self.server, &self.service, &self.writer] {
            set(status, false);
        }
    }

    fn status_of(&self, name: &str) -> Option<watch::Receiver<ServingStatus>> {
        match name {
            "" => Some(self.server.subscribe()),
            SERVICE_NAME => Some(self.service.subscribe()),
            WRITER_NAME => Some(self.writer.subscribe()),
            INTEGRITY_NAME => Some(self.integrity.subscribe()),
            _ => None,
        }
    }
}

#[tonic::async_trait]
impl health_server::Health for HealthReporter {
    type WatchStream = BoxStream<'static, Result<HealthCheckResponse>>;

    async fn check(
        &self,
        request: Request<HealthCheckRequest>,
    ) -> Result<Response<HealthCheckResponse>> {
        let status = self.status_of(&request.get_ref().service).map(|status| *status.borrow());
        let status = status.ok_or_else(|| Status::not_found("there is no such service"))?;
        Ok(Response::new(HealthCheckResponse { status: status.into() }))
    }

    async fn watch(
        &self,
        request: Request<HealthCheckRequest>,
    ) -> Result<Response<Self::WatchStream>> {
        let statuses = match self.status_of(&request.get_ref().service) {
            Some(status) => WatchStream::new(status).boxed(),
            None => stream::iter([ServingStatus::ServiceUnknown]).chain(stream::pending()).boxed(),
        };
        let replies = statuses.map(|status| Ok(HealthCheckResponse { status: status.into() }));
        Ok(Response::new(replies.boxed()))
    }
}
