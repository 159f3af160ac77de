//! Starting a server and stopping it.

use std::{net::SocketAddr, sync::Arc};

use eeva_engine::Store;
use eeva_runtime::blocking;
use tokio::sync::Semaphore;
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use crate::{
    Config, Error, Reloader,
    auth::{CredentialFiles, HttpRules},
    memory::{Budget, MIN_FOR_MESSAGES_BYTES, cgroup},
    net::{Listener, Port, Router, TcpPort, peer_client},
    observe::{
        http,
        metrics::{EngineObserver, Metrics},
        trace::Recording,
    },
    store::{Latencies, Opened, StoreSupervisor},
};

/// A server whose store is open and whose ports are bound. It serves once it is [run](Self::run).
pub struct Server {
    config: Config,
    grpc: Vec<Port>,
    metrics: Option<TcpPort>,
    opened: Opened,
    credentials: CredentialFiles,
    observer: Arc<EngineObserver>,
    recording: Option<Recording>,
    shutdown: CancellationToken,
}

impl Server {
    /// Checks the configuration, binds the ports, and opens and recovers the store.
    pub async fn start(config: Config) -> Result<Self, Error> {
        if config.message_memory_bytes < 2 * MIN_FOR_MESSAGES_BYTES as u64 {
            let least = (2 * MIN_FOR_MESSAGES_BYTES) >> 20;
            return Err(Error::Config(format!("--message-memory must be at least {least} MiB")));
        }
        let grpc = Port::bind_all(&config).await?;
        let metrics = match &config.metrics_listen {
            Some(address) => Some(TcpPort::bind(address, "--metrics-listen", &config).await?),
            None => None,
        };
        if config.tls.is_some() && !has_tcp(&grpc) {
            let advice = "a Unix socket has no TLS; add --listen HOST:PORT, or drop the TLS flags";
            return Err(Error::Config(advice.into()));
        }
        blocking(move || Self::open(config, grpc, metrics)).await
    }

    /// The part of a start that blocks on files and on the remote.
    fn open(mut config: Config, grpc: Vec<Port>, metrics: Option<TcpPort>) -> Result<Self, Error> {
        config.remote = peer_client::remote_options(&config, &grpc)?;
        let mut options = cgroup::fit(&config)?;
        let shutdown = CancellationToken::new();
        let credentials = CredentialFiles::load(&config, &shutdown)?;
        let start_recording = |path| Recording::start(path, config.trace_bytes);
        let recording = config.record_trace.as_deref().map(start_recording).transpose()?;
        let recorder = recording.as_ref().map(|recording| recording.recorder.clone());
        let observer = Arc::new(EngineObserver { latencies: Arc::new(Latencies::new()), recorder });
        options.observer = Some(observer.clone());
        let opened = open_store(&config, options)?;
        Ok(Self { config, grpc, metrics, opened, credentials, observer, recording, shutdown })
    }

    /// Every address where gRPC is served, as a client takes it.
    pub fn addresses(&self) -> Vec<String> {
        self.grpc.iter().map(Port::to_string).collect()
    }

    /// Where the metrics and the status page are served.
    pub fn metrics_address(&self) -> Option<SocketAddr> {
        self.metrics.as_ref().map(|port| port.address)
    }

    /// A handle that stays usable while the server runs.
    pub fn reloader(&self) -> Reloader {
        self.credentials.reloader.clone()
    }

    /// Serves until `stop` completes or the store fails. Then ends every stream, makes every commit
    /// durable and closes the store. A fenced writer may continue as a replica instead.
    pub async fn run(self, stop: impl Future<Output = ()>) -> Result<(), Error> {
        let Self { config, grpc, credentials, observer, shutdown, .. } = self;
        // If this future is dropped, the tasks that it spawned must release the store.
        let _stop_tasks = shutdown.clone().drop_guard();
        let latencies = observer.latencies.clone();
        let supervisor = StoreSupervisor::new(&config, self.opened, latencies, shutdown.clone());
        let listener = Arc::new(Listener {
            router: Router::new(credentials.authenticator.clone(), supervisor.health.clone()),
            service: supervisor.current(),
            budget: Arc::new(Budget::new(config.message_memory_bytes as usize)),
            health_watch_permits: Semaphore::new(config.max_connections.div_ceil(4)),
            max_connections: config.max_connections,
            connections: TaskTracker::new(),
            shutdown: shutdown.clone(),
        });
        let has_tcp_grpc = has_tcp(&grpc);
        let serve_http = async {
            let Some(port) = self.metrics else { return std::future::pending().await };
            let rules = HttpRules::new(&config, port.address, has_tcp_grpc);
            http::serve(port, Metrics { listener: listener.clone(), observer }, rules).await;
        };
        let supervise = async {
            let mut outcome = Ok(());
            tokio::select! {
                () = stop => tracing::info!("stopping"),
                ended = supervisor.serve() => outcome = ended,
                () = listener.budget.close_stalled_connections() => {}
                () = credentials.watch() => {}
                () = serve_http => {}
            }
            supervisor.health.report_stop();
            shutdown.cancel();
            outcome
        };
        let ((), outcome) = tokio::join!(listener.clone().serve(grpc), supervise);
        let closed = supervisor.close().await;
        blocking(move || drop(self.recording)).await;
        outcome.and(closed)
    }
}

fn has_tcp(ports: &[Port]) -> bool {
    ports.iter().any(|port| port.tcp_address().is_some())
}

fn open_store(config: &Config, options: eeva_engine::Options) -> Result<Opened, Error> {
    let path = config.data_dir.clone();
    let Some(remote) = &config.remote else {
        let store = Store::open(&path, options).map_err(|cause| Error::Open { path, cause })?;
        return Ok((store, None));
    };
    let location = remote.location.clone();
    match eeva_remote::open(&path, options, remote) {
        Ok((store, remote)) => Ok((store, Some(remote))),
        Err(eeva_remote::Error::Fenced) => Err(Error::Fenced { location }),
        Err(cause) => Err(Error::Remote { location, path, cause }),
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
            config.listen = "127.0.0.1:0".into();
            config.metrics_listen = None;
            Server::start(config)
        };
        assert!(start().await.unwrap().run(std::future::pending()).now_or_never().is_none());
        tokio::task::yield_now().await;
        start().await.unwrap();
    }
}
