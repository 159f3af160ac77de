//! One process's connection for a client, and the threads that run it.

use std::{
    sync::{Arc, OnceLock},
    thread,
};

use eeva_client::{Bytes, Cache, Client, Error, Options, Result, blocking::Runner};
use eeva_connections::{ProcessHooks, restore_sigpipe, without_signals};
use tokio::sync::{OnceCell, oneshot};
use tokio_util::sync::CancellationToken;

/// What a client's connections share, from one process to its forked children.
pub struct Config {
    pub options: Options,
    pub cache_bytes: u64,
    pub is_async: bool,
    /// Set by the first connection.
    pub store_id: OnceLock<Bytes>,
}

pub struct Connection {
    client: OnceCell<Client>,
    pub config: Arc<Config>,
    pub cache: Option<Cache>,
    /// Cancelled when the client is closed.
    pub closed: CancellationToken,
    pub runner: Runner,
    /// Only for asyncio. A blocking client's callers run the connection themselves.
    thread: Option<RunnerThread>,
}

impl Connection {
    /// The first call connects.
    pub fn new(config: Arc<Config>) -> Result<Self> {
        let runner = Runner::new(&ProcessHooks)?;
        Ok(Self {
            client: OnceCell::new(),
            cache: (config.cache_bytes > 0).then(|| Cache::new(config.cache_bytes)),
            closed: CancellationToken::new(),
            thread: config.is_async.then(|| RunnerThread::start(&runner)).transpose()?,
            runner,
            config,
        })
    }

    pub async fn client(&self) -> Result<&Client> {
        self.client.get_or_try_init(|| Box::pin(self.connect())).await
    }

    pub fn client_if_connected(&self) -> Option<&Client> {
        self.client.get()
    }

    async fn connect(&self) -> Result<Client> {
        let mut options = self.config.options.clone().hooks(&ProcessHooks);
        if let Some(cache) = &self.cache {
            options = options.cache(cache.clone());
        }
        let client = Client::connect(options).await?;
        // A forked child has its parent's table ids.
        let store_id = client.info().store_id;
        if *self.config.store_id.get_or_init(|| store_id.clone()) != store_id {
            return Err(Error::StoreChanged);
        }
        Ok(client)
    }

    pub fn store_id(&self) -> Bytes {
        self.config.store_id.get().cloned().unwrap_or_default()
    }

    /// Sends what is queued, such as the closing of a snapshot, without waiting for a reply.
    pub fn send_queued(&self) {
        let is_running = self.thread.is_some() || tokio::runtime::Handle::try_current().is_ok();
        if !is_running {
            self.runner.flush();
            restore_sigpipe();
        }
    }
}

/// A thread that runs a connection's tasks until this is dropped.
pub struct RunnerThread {
    _stop: oneshot::Sender<()>,
}

impl RunnerThread {
    pub fn start(runner: &Runner) -> Result<Self> {
        let (stop, stopped) = oneshot::channel();
        let runner = runner.clone();
        let run = move || {
            let _ = runner.run(stopped);
            runner.flush();
        };
        without_signals(|| thread::Builder::new().name("eeva-client".into()).spawn(run))
            .map_err(|error| Error::Config(format!("cannot start a thread: {error}")))?;
        Ok(Self { _stop: stop })
    }
}
