//! gRPC's health service. tonic's own fails a `Watch` of an unknown name, where the standard keeps
//! the stream open.

use eeva_engine::{Health, Store};
use futures::{
    StreamExt,
    stream::{self, BoxStream},
};
use tokio::sync::watch;
use tokio_stream::wrappers::WatchStream;
use tonic::{Request, Response, Status};
use tonic_health::pb::{
    HealthCheckRequest, HealthCheckResponse, health_check_response::ServingStatus, health_server,
};

use crate::rpc::SERVICE_NAME;

/// Shows damage that the scrub has found, or that a remote has. The rest of the store works, so the other names go on.
const INTEGRITY_NAME: &str = "eeva.v1.Integrity";

/// A full disk or a remote that is down shows under the service's name only, so that a probe of the whole server does not
/// take away its reads and drops.
#[derive(Clone)]
pub(crate) struct Reporter {
    server: watch::Sender<ServingStatus>,
    service: watch::Sender<ServingStatus>,
    integrity: watch::Sender<ServingStatus>,
}

impl Reporter {
    pub(crate) fn new() -> Self {
        let serving = || watch::Sender::new(ServingStatus::Serving);
        Self { server: serving(), service: serving(), integrity: serving() }
    }

    /// Mirrors the store's health until it fails.
    pub(crate) async fn follow(&self, store: &Store) {
        let mut health = Health::Serving;
        loop {
            health = store.health_changed(&health).await;
            self.service.send_replace(match health {
                Health::Serving => ServingStatus::Serving,
                Health::DiskFull | Health::RemoteDown => ServingStatus::NotServing,
                _ => return,
            });
        }
    }

    /// Mirrors the scrub's verdict for ever.
    pub(crate) async fn follow_damage(&self, store: &Store) {
        let mut is_damaged = false;
        loop {
            is_damaged = store.damage_changed(is_damaged).await;
            self.integrity.send_replace(if is_damaged {
                ServingStatus::NotServing
            } else {
                ServingStatus::Serving
            });
        }
    }

    pub(crate) fn report_stop(&self) {
        self.server.send_replace(ServingStatus::NotServing);
        self.service.send_replace(ServingStatus::NotServing);
    }

    fn status_of(&self, name: &str) -> Option<watch::Receiver<ServingStatus>> {
        match name {
            "" => Some(self.server.subscribe()),
            SERVICE_NAME => Some(self.service.subscribe()),
            INTEGRITY_NAME => Some(self.integrity.subscribe()),
            _ => None,
        }
    }
}

#[tonic::async_trait]
impl health_server::Health for Reporter {
    type WatchStream = BoxStream<'static, Result<HealthCheckResponse, Status>>;

    async fn check(
        &self,
        request: Request<HealthCheckRequest>,
    ) -> Result<Response<HealthCheckResponse>, Status> {
        let status = self.status_of(&request.get_ref().service).map(|status| *status.borrow());
        let status = status.ok_or_else(|| Status::not_found("there is no such service"))?;
        Ok(Response::new(HealthCheckResponse { status: status.into() }))
    }

    async fn watch(
        &self,
        request: Request<HealthCheckRequest>,
    ) -> Result<Response<Self::WatchStream>, Status> {
        let statuses = match self.status_of(&request.get_ref().service) {
            Some(status) => WatchStream::new(status).boxed(),
            None => stream::iter([ServingStatus::ServiceUnknown]).chain(stream::pending()).boxed(),
        };
        let replies = statuses.map(|status| Ok(HealthCheckResponse { status: status.into() }));
        Ok(Response::new(replies.boxed()))
    }
}
