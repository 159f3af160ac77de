//! A server on a thread of the test's own process.

use std::{
    path::{Path, PathBuf},
    sync::mpsc,
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use eeva_client::blocking::Client;
use eeva_server::Config;
use tempfile::TempDir;
use tokio::sync::oneshot;

use crate::TIMEOUT;

/// A server on a free port with a directory of its own. Dropping it stops it.
pub struct Server {
    config: Config,
    running: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
    directory: TempDir,
}

impl Server {
    /// Starts a server with a small pool and WAL, and no metrics.
    pub fn start() -> Self {
        Self::start_with(|_, _| {})
    }

    /// Lets `adjust` change the settings. It also gets a directory for files of its own.
    pub fn start_with(adjust: impl FnOnce(&mut Config, &Path)) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let mut config = Config::new(directory.path().join("store"));
        config.listen = "127.0.0.1:0".into();
        config.metrics_listen = None;
        config.store.pool_bytes = 16 << 20;
        config.store.log_bytes = 8 << 20;
        adjust(&mut config, directory.path());
        let mut server = Self { config, running: None, directory };
        server.restart();
        server
    }

    /// `HOST:PORT` of gRPC. It stays the same across a restart.
    pub fn address(&self) -> &str {
        &self.config.listen
    }

    /// A new connection.
    pub fn client(&self) -> Client {
        Client::connect(self.address()).unwrap()
    }

    /// A path for a test's own file.
    pub fn scratch(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    /// Shuts the server down cleanly, if it is running.
    pub fn stop(&mut self) {
        if let Some((stop, thread)) = self.running.take() {
            drop(stop);
            thread.join().unwrap();
        }
    }

    /// Another server, on a copy of this one's files.
    pub fn copy(&mut self) -> Self {
        self.stop();
        let copy =
            Self::start_with(|config, _| copy_store(&self.config.data_dir, &config.data_dir));
        self.restart();
        copy
    }

    /// Restarts on a copy of another server's files, as after a volume is rolled back.
    pub fn become_copy_of(&mut self, other: &mut Self) {
        self.stop();
        other.stop();
        copy_store(&other.config.data_dir, &self.config.data_dir);
        self.restart();
    }

    /// Stops the server if it is running, and starts it again on the same store and port.
    pub fn restart(&mut self) {
        self.stop();
        let config = self.config.clone();
        let (stop, stopped) = oneshot::channel::<()>();
        let (bound, address) = mpsc::channel();
        let serve = async move {
            let server = bind(config).await;
            bound.send(server.addresses().remove(0)).unwrap();
            server.run(async { _ = stopped.await }).await.unwrap();
        };
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        self.running = Some((stop, thread::spawn(move || runtime.block_on(serve))));
        self.config.listen = address.recv().unwrap();
    }
}

fn copy_store(from: &Path, to: &Path) {
    std::fs::create_dir_all(to).unwrap();
    for name in ["eeva.data", "eeva.log"] {
        std::fs::copy(from.join(name), to.join(name)).unwrap();
    }
}

/// Another test's connection may hold the port for a moment, or its child the store's lock.
async fn bind(config: Config) -> eeva_server::Server {
    let deadline = Instant::now() + TIMEOUT;
    loop {
        match eeva_server::Server::start(config.clone()).await {
            Ok(server) => return server,
            Err(error) => assert!(Instant::now() < deadline, "{error}"),
        }
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.stop();
    }
}
