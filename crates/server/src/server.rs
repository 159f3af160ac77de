//! Starting a server and stopping it.

use std::{net::SocketAddr, sync::Arc};

use eeva_engine::{Health, Store};
use tokio::net::TcpListener;
use tokio_rustls::TlsAcceptor;
use tokio_util::{sync::CancellationToken, task::TaskTracker};
use tonic_health::{ServingStatus, server::HealthReporter};

use crate::{
    Config, Error,
    auth::Tokens,
    budget::{Budget, MIN_FOR_MESSAGES_BYTES},
    disk_reads,
    listener::{self, Listener},
    memory_limit,
    metrics::{Hooks, Latencies, Metrics},
    recorder::Recording,
    router::Router,
    rpc::{SERVICE_NAME, Service},
    tls, web,
};

/// A server whose store is open and whose ports are bound. It serves once it is [run](Self::run).
pub struct Server {
    config: Config,
    grpc: Port,
    metrics: Option<Port>,
    opened: Opened,
}

struct Port {
    listener: TcpListener,
    address: SocketAddr,
}

/// What comes from files.
struct Opened {
    store: Store,
    tokens: Option<Arc<Tokens>>,
    tls: Option<TlsAcceptor>,
    hooks: Arc<Hooks>,
    recording: Option<Recording>,
}

impl Port {
    async fn bind(address: &str, flag: &'static str, may_be_public: bool) -> Result<Self, Error> {
        let failed = |cause| Error::Listen { address: address.into(), flag, cause };
        let resolved = listener::resolve(address).await.map_err(|cause| {
            Error::Config(format!(
                "cannot listen on {address:?}: {cause}; give {flag} as HOST:PORT"
            ))
        })?;
        if !may_be_public && !resolved.ip().is_loopback() {
            return Err(Error::Config(format!(
                "{flag} {address} would be open to anyone who can reach it; require tokens with \
                 --token-file, or accept that with --insecure"
            )));
        }
        let listener = listener::bind(resolved).map_err(failed)?;
        Ok(Self { address: listener.local_addr().map_err(failed)?, listener })
    }
}

impl Server {
    /// Checks the configuration, binds the ports, and opens and recovers the store.
    pub async fn start(config: Config) -> Result<Self, Error> {
        if config.message_memory_bytes < 2 * MIN_FOR_MESSAGES_BYTES as u64 {
            let least = (2 * MIN_FOR_MESSAGES_BYTES) >> 20;
            return Err(Error::Config(format!("--message-memory must be at least {least} MiB")));
        }
        let allowed = config.insecure || config.token_file.is_some();
        let certificates = config.tls.as_ref().is_some_and(|tls| tls.client_authorities.is_some());
        let grpc = Port::bind(&config.listen, "--listen", allowed || certificates).await?;
        let metrics = match &config.metrics_listen {
            Some(address) => Some(Port::bind(address, "--metrics-listen", allowed).await?),
            None => None,
        };
        if config.token_file.is_some() && config.tls.is_none() && !grpc.address.ip().is_loopback() {
            tracing::warn!("tokens cross the network in the clear; add --tls-cert and --tls-key");
        }
        let (opened, config) = blocking(move || (Opened::from_files(&config), config)).await;
        Ok(Self { config, grpc, metrics, opened: opened? })
    }

    /// Where gRPC is served.
    pub fn address(&self) -> SocketAddr {
        self.grpc.address
    }

    /// Where the metrics and the status page are served.
    pub fn metrics_address(&self) -> Option<SocketAddr> {
        self.metrics.as_ref().map(|port| port.address)
    }

    /// Serves until `stop` completes or the store fails. Then it ends every stream, makes every
    /// commit durable and closes the store.
    pub async fn run(self, stop: impl Future<Output = ()>) -> Result<(), Error> {
        let Self { config, grpc, metrics, opened: Opened { store, tokens, tls, hooks, recording } } =
            self;
        let (shutdown, connections) = (CancellationToken::new(), TaskTracker::new());
        // If this future is dropped, the tasks that it spawned must let go of the store.
        let _stop_tasks = shutdown.clone().drop_guard();
        let budget = Arc::new(Budget::new(config.message_memory_bytes as usize));
        let service = Service {
            store: store.clone(),
            run_id: rand::random(),
            latencies: hooks.latencies.clone(),
            leases: Default::default(),
            shutdown: shutdown.clone(),
        };
        let (router, reporter) = Router::new(Arc::new(service), tokens.clone());
        reporter.set_service_status(SERVICE_NAME, ServingStatus::Serving).await;

        let figures = Metrics {
            store: store.clone(),
            hooks,
            budget: budget.clone(),
            connections: connections.clone(),
        };
        let web = async {
            let Some(Port { listener, address }) = metrics else {
                return std::future::pending().await;
            };
            let guarded = !address.ip().is_loopback() && !config.insecure;
            web::serve(listener, figures, tokens.filter(|_| guarded)).await;
        };
        let supervise = async {
            tokio::select! {
                () = stop => tracing::info!("stopping"),
                () = report_health(&store, &reporter) => {}
                () = budget.close_stalled_connections() => {}
                () = web => {}
            }
            for name in ["", SERVICE_NAME] {
                reporter.set_service_status(name, ServingStatus::NotServing).await;
            }
            shutdown.cancel();
        };
        let max_connections = config.max_connections;
        let listener = Listener {
            router,
            budget: budget.clone(),
            tls,
            max_connections,
            connections,
            shutdown: shutdown.clone(),
        };
        let disk_reads = tokio::spawn(disk_reads::drive(store.clone(), shutdown.clone()));
        tokio::join!(Arc::new(listener).serve(grpc.listener), supervise);
        disk_reads.await.unwrap_or_else(|error| std::panic::resume_unwind(error.into_panic()));
        blocking(move || (store.close(), drop(recording)).0).await.map_err(Error::Failed)
    }
}

impl Opened {
    fn from_files(config: &Config) -> Result<Self, Error> {
        memory_limit::check(config)?;
        let tokens = config.token_file.as_deref().map(Tokens::load).transpose()?.map(Arc::new);
        let tls = config.tls.as_ref().map(tls::acceptor).transpose()?;
        let start_recording = |path| Recording::start(path, config.trace_bytes);
        let recording = config.record_trace.as_deref().map(start_recording).transpose()?;
        let recorder = recording.as_ref().map(|recording| recording.recorder.clone());
        let hooks = Arc::new(Hooks { latencies: Arc::new(Latencies::new()), recorder });
        let mut options = config.store.clone();
        options.observer = Some(hooks.clone());
        let store = Store::open(&config.data_dir, options);
        let store = store.map_err(|cause| Error::Open { path: config.data_dir.clone(), cause })?;
        Ok(Self { store, tokens, tls, hooks, recording })
    }
}

pub(crate) async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    let result = tokio::task::spawn_blocking(work).await;
    result.unwrap_or_else(|error| std::panic::resume_unwind(error.into_panic()))
}

/// Mirrors the store's health until it fails. A full disk shows under the service's name only, so
/// that a probe of the whole server does not take away its reads and drops.
async fn report_health(store: &Store, reporter: &HealthReporter) {
    let mut health = Health::Serving;
    loop {
        health = store.health_changed(&health).await;
        let status = match health {
            Health::Serving => ServingStatus::Serving,
            Health::DiskFull => ServingStatus::NotServing,
            _ => return,
        };
        reporter.set_service_status(SERVICE_NAME, status).await;
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    #[tokio::test]
    async fn a_server_that_is_dropped_while_it_runs_frees_its_directory() {
        let directory = tempfile::tempdir().unwrap();
        let start = || {
            let mut config = Config::new(directory.path());
            (config.listen, config.metrics_listen) = ("127.0.0.1:0".into(), None);
            Server::start(config)
        };
        assert!(start().await.unwrap().run(std::future::pending()).now_or_never().is_none());
        tokio::task::yield_now().await;
        start().await.unwrap();
    }
}
