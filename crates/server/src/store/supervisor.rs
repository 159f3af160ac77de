//! Owns the open store, and replaces a fenced writer's store with a replica's.

use std::{sync::Arc, time::Duration};

use eeva_engine::Store;
use eeva_runtime::blocking;
use tokio::{sync::watch, time::sleep};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use super::{CurrentService, HealthReporter, Latencies, Opened, Service, read_drivers};
use crate::{Config, Error};

const REOPEN_RETRY_DELAY: Duration = Duration::from_secs(1);

pub(crate) struct StoreSupervisor<'a> {
    config: &'a Config,
    service: watch::Sender<Arc<Service>>,
    pub(crate) health: HealthReporter,
    /// The read drivers must end before their store is closed.
    read_drivers: TaskTracker,
    shutdown: CancellationToken,
}

impl<'a> StoreSupervisor<'a> {
    pub(crate) fn new(
        config: &'a Config,
        opened: Opened,
        latencies: Arc<Latencies>,
        shutdown: CancellationToken,
    ) -> Self {
        let service = Service::new(config, opened, latencies, &shutdown);
        let health = HealthReporter::new(&service);
        let read_drivers = TaskTracker::new();
        read_drivers.close();
        Self { config, service: watch::Sender::new(service), health, read_drivers, shutdown }
    }

    pub(crate) fn current(&self) -> CurrentService {
        self.service.subscribe()
    }

    /// Returns once the store has failed and can't be replaced. [`close`](Self::close) says why.
    pub(crate) async fn serve(&self) -> Result<(), Error> {
        loop {
            let service = self.service.borrow().clone();
            let reading = self.shutdown.child_token();
            self.read_drivers.spawn(read_drivers::drive(service.store.clone(), reading.clone()));
            tokio::select! {
                () = self.health.follow(&service) => {}
                () = self.health.follow_damage(&service.store) => {}
            }
            let options = match &self.config.remote {
                Some(options) if options.steps_down() && service.is_fenced() => options,
                _ => return Ok(()),
            };
            self.health.report_stop();
            // Closes every connection to the fenced store.
            self.service.send_modify(|_| {});
            service.stepping_down.cancel();
            reading.cancel();
            self.read_drivers.wait().await;
            let opened = self.step_down(&service.store, options).await?;
            let replica =
                Service::new(self.config, opened, service.latencies.clone(), &self.shutdown);
            self.service.send_replace(replica);
        }
    }

    /// Reopens the store as a replica. Retries for as long as the remote is unreachable.
    async fn step_down(
        &self,
        fenced: &Store,
        options: &eeva_remote::Options,
    ) -> Result<Opened, Error> {
        tracing::info!("going on as a replica");
        loop {
            let fenced = fenced.clone();
            let own_options = options.clone();
            match blocking(move || eeva_remote::step_down(&fenced, &own_options)).await {
                Ok((store, remote)) => return Ok((store, Some(remote))),
                Err(error @ eeva_remote::Error::Storage(_)) => {
                    tracing::warn!("{error}; trying again")
                }
                Err(cause) => return Err(self.remote_error(options, cause)),
            }
            sleep(REOPEN_RETRY_DELAY).await;
        }
    }

    /// Call after the shutdown.
    pub(crate) async fn close(&self) -> Result<(), Error> {
        self.read_drivers.wait().await;
        let service = self.service.borrow().clone();
        let store = service.store.clone();
        let closed = blocking(move || store.close()).await;
        match &self.config.remote {
            None => closed.map_err(Error::Failed),
            // The server was stopped while it was stepping down.
            Some(options) if service.is_fenced() && options.steps_down() => Ok(()),
            Some(options) if service.is_fenced() => {
                Err(Error::Fenced { location: options.location.clone() })
            }
            Some(options) => closed.map_err(|cause| self.remote_error(options, cause.into())),
        }
    }

    fn remote_error(&self, options: &eeva_remote::Options, cause: eeva_remote::Error) -> Error {
        let path = self.config.data_dir.clone();
        Error::Remote { location: options.location.clone(), path, cause }
    }
}
