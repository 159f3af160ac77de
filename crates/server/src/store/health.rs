//! The gRPC health service. tonic-health's implementation fails a `Watch` of an unknown name,
//! whereas the standard keeps the stream open.

use std::{collections::HashMap, time::Duration};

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

/// The whole server. A full disk or a remote outage does not show here. Otherwise a probe would
/// take the server out of service, although reads and drops may still work.
const SERVER_NAME: &str = "";
/// Reports damage that the scrub has found, or that the remote has. The rest of the store works, so
/// the other names stay `SERVING`.
const INTEGRITY_NAME: &str = "eeva.v1.Integrity";
/// `SERVING` only on a writer that reaches its remote, so that a proxy can route clients there.
const WRITER_NAME: &str = "eeva.v1.Writer";
/// A replica's lag raises no event, so it is polled.
const LAG_CHECK_INTERVAL: Duration = Duration::from_millis(100);

/// The status of each name that can be checked.
#[derive(Clone)]
pub(crate) struct HealthReporter(HashMap<&'static str, watch::Sender<ServingStatus>>);

impl HealthReporter {
    pub(crate) fn new(service: &Service) -> Self {
        let names = [SERVER_NAME, SERVICE_NAME, WRITER_NAME, INTEGRITY_NAME];
        let this =
            Self(names.map(|name| (name, watch::Sender::new(ServingStatus::Serving))).into());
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
        self.set(SERVER_NAME, is_recent);
        self.set(SERVICE_NAME, is_recent && *health == Health::Serving);
        self.set(WRITER_NAME, replica.is_none() && *health != Health::RemoteDown);
        replica
    }

    /// Mirrors the store's damage flag until the future is dropped.
    pub(crate) async fn follow_damage(&self, store: &Store) {
        let mut is_damaged = false;
        loop {
            self.set(INTEGRITY_NAME, !is_damaged);
            is_damaged = store.damage_changed(is_damaged).await;
        }
    }

    pub(crate) fn is_serving_writer(&self) -> bool {
        *self.0[WRITER_NAME].borrow() == ServingStatus::Serving
    }

    pub(crate) fn report_stop(&self) {
        for name in [SERVER_NAME, SERVICE_NAME, WRITER_NAME] {
            self.set(name, false);
        }
    }

    fn set(&self, name: &str, is_serving: bool) {
        let next = if is_serving { ServingStatus::Serving } else { ServingStatus::NotServing };
        self.0[name].send_if_modified(|status| std::mem::replace(status, next) != next);
    }
}

#[tonic::async_trait]
impl health_server::Health for HealthReporter {
    type WatchStream = BoxStream<'static, Result<HealthCheckResponse>>;

    async fn check(
        &self,
        request: Request<HealthCheckRequest>,
    ) -> Result<Response<HealthCheckResponse>> {
        let status = self.0.get(&*request.get_ref().service).map(|status| *status.borrow());
        let status = status.ok_or_else(|| Status::not_found("there is no such service"))?;
        Ok(Response::new(HealthCheckResponse { status: status.into() }))
    }

    async fn watch(
        &self,
        request: Request<HealthCheckRequest>,
    ) -> Result<Response<Self::WatchStream>> {
        let statuses = match self.0.get(&*request.get_ref().service) {
            Some(status) => WatchStream::new(status.subscribe()).boxed(),
            None => stream::iter([ServingStatus::ServiceUnknown]).chain(stream::pending()).boxed(),
        };
        let replies = statuses.map(|status| Ok(HealthCheckResponse { status: status.into() }));
        Ok(Response::new(replies.boxed()))
    }
}
