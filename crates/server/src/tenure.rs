//! Owns the open store, and replaces a fenced writer's store with a replica's.

use std::{sync::Arc, time::Duration};

use eeva_engine::Store;
use eeva_remote::Remote;
use eeva_runtime::blocking;
use tokio::{sync::watch, time::sleep};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use crate::{
    Config, Error, disk_reads,
    health::Reporter,
    metrics::Latencies,
    rpc::{Compactions, Current, Failover, Service},
};

const REOPENING_PAUSE: Duration = Duration::from_secs(1);

type Opened = (Store, Option<Remote>);

pub(crate) struct Tenure<'a> {
    config: &'a Config,
    service: watch::Sender<Arc<Service>>,
    pub(crate) health: Reporter,
    /// The read drivers must end before their store is closed.
    disk_reads: TaskTracker,
    shutdown: CancellationToken,
}

fn service_of(
    config: &Config,
    (store, remote): Opened,
    latencies: Arc<Latencies>,
    shutdown: &CancellationToken,
) -> Arc<Service> {
    let failover = config.remote.as_ref().map(|options| Failover {
        max_lag: options.max_lag,
        is_standby: options.take_over_after.is_some(),
    });
    Arc::new(Service {
        store,
        remote,
        failover: failover.unwrap_or_default(),
        deposed: CancellationToken::new(),
        run_id: rand::random(),
        latencies,
        leases: Default::default(),
        compactions: Compactions::until(shutdown.clone()),
    })
}

impl<'a> Tenure<'a> {
    pub(crate) fn new(
        config: &'a Config,
        opened: Opened,
        latencies: Arc<Latencies>,
        shutdown: CancellationToken,
    ) -> Self {
        let service = service_of(config, opened, latencies, &shutdown);
        let health = Reporter::new(&service);
        let disk_reads = TaskTracker::new();
        disk_reads.close();
        Self { config, service: watch::Sender::new(service), health, disk_reads, shutdown }
    }

    pub(crate) fn current(&self) -> Current {
        self.service.subscribe()
    }

    /// Returns once the store has failed and can't be replaced. [`close`](Self::close) gives the
    /// cause.
    pub(crate) async fn serve(&self) -> Result<(), Error> {
        loop {
            let service = self.service.borrow().clone();
            let reading = self.shutdown.child_token();
            self.disk_reads.spawn(disk_reads::drive(service.store.clone(), reading.clone()));
            tokio::select! {
                () = self.health.follow(&service) => {}
                () = self.health.follow_damage(&service.store) => {}
            }
            let options = match &self.config.remote {
                Some(options) if options.steps_down() && is_deposed(&service) => options,
                _ => return Ok(()),
            };
            self.health.report_stop();
            // Closes every connection to the fenced store.
            self.service.send_modify(|_| {});
            service.deposed.cancel();
            reading.cancel();
            self.disk_reads.wait().await;
            let opened = self.step_down(&service.store, options).await?;
            let replica =
                service_of(self.config, opened, service.latencies.clone(), &self.shutdown);
            self.service.send_replace(replica);
        }
    }

    /// Reopens the store as a replica. Retries for as long as the remote is unreachable.
    async fn step_down(
        &self,
        deposed: &Store,
        options: &eeva_remote::Options,
    ) -> Result<Opened, Error> {
        tracing::info!("going on as a replica");
        loop {
            let deposed = deposed.clone();
            let own_options = options.clone();
            match blocking(move || eeva_remote::step_down(&deposed, &own_options)).await {
                Ok((store, remote)) => return Ok((store, Some(remote))),
                Err(error @ eeva_remote::Error::Storage(_)) => {
                    tracing::warn!("{error}; trying again")
                }
                Err(cause) => return Err(self.remote_error(options, cause)),
            }
            sleep(REOPENING_PAUSE).await;
        }
    }

    /// Call after the shutdown.
    pub(crate) async fn close(&self) -> Result<(), Error> {
        self.disk_reads.wait().await;
        let service = self.service.borrow().clone();
        let store = service.store.clone();
        let closed = blocking(move || store.close()).await;
        match &self.config.remote {
            None => closed.map_err(Error::Failed),
            // The server was stopped while it was stepping down.
            Some(options) if is_deposed(&service) && options.steps_down() => Ok(()),
            Some(options) if is_deposed(&service) => {
                Err(Error::Deposed { location: options.location.clone() })
            }
            Some(options) => closed.map_err(|cause| self.remote_error(options, cause.into())),
        }
    }

    fn remote_error(&self, options: &eeva_remote::Options, cause: eeva_remote::Error) -> Error {
        let path = self.config.data_dir.clone();
        Error::Remote { location: options.location.clone(), path, cause }
    }
}

fn is_deposed(service: &Service) -> bool {
    service.remote.as_ref().is_some_and(Remote::is_deposed)
}
