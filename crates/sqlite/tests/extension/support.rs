//! A server, connections to it, and SQLite's log.

use std::{
    cell::RefCell,
    path::{Path, PathBuf},
    sync::{Once, mpsc},
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use eeva_client::blocking::Client;
use eeva_server::Config;
use rusqlite::{Connection, ErrorCode, types::Value};
use tempfile::TempDir;
use tokio::sync::oneshot;

/// Only keeps a broken build from hanging.
pub const PATIENCE: Duration = Duration::from_secs(60);
/// A table `t` of about 300 server pages.
pub const FILL: &str = "CREATE TABLE t(id INTEGER PRIMARY KEY, body);
    WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 2400)
    INSERT INTO t SELECT i, printf('%01000d', i) FROM n;";
pub const COUNTER: &str = "CREATE TABLE counter(n); INSERT INTO counter VALUES (0);";

thread_local! {
    static LOG: RefCell<String> = const { RefCell::new(String::new()) };
}

/// What SQLite has logged on this thread since the last call.
pub fn log() -> String {
    LOG.take()
}

pub fn library() -> PathBuf {
    std::env::current_exe().unwrap().with_file_name("libeeva_sqlite.so")
}

#[allow(unsafe_code)]
pub fn open(uri: impl AsRef<Path>) -> Connection {
    static LOAD: Once = Once::new();
    LOAD.call_once(|| {
        let record = |_, line: &str| LOG.with_borrow_mut(|log| *log += &format!("{line}\n"));
        // SAFETY: nothing has used SQLite yet, and the library is this crate's.
        unsafe {
            rusqlite::trace::config_log(Some(record)).unwrap();
            // Twice, as an application does that loads it into every connection.
            for _ in 0..2 {
                let loader = Connection::open_in_memory().unwrap();
                loader.load_extension_enable().unwrap();
                loader.load_extension(library(), None::<&str>).unwrap();
            }
        }
    });
    let connection = Connection::open(uri).unwrap_or_else(|error| panic!("{error}: {}", log()));
    connection.busy_timeout(PATIENCE).unwrap();
    connection
}

/// The open succeeds, so that the shell does not go on in memory, and every statement fails.
#[track_caller]
pub fn assert_refused(uri: &str, cause: &str) {
    let database = open(uri);
    for sql in ["SELECT * FROM sqlite_schema", "CREATE TABLE t(x)"] {
        log();
        assert_eq!(database.failure(sql), ErrorCode::CannotOpen, "{uri}");
        let log = log();
        assert!(log.contains(cause) && !log.contains("s3cret"), "{log}");
    }
}

pub trait Sql {
    fn try_rows(&self, sql: &str) -> rusqlite::Result<Vec<Vec<Value>>>;
    fn run(&self, sql: &str);
    fn failure(&self, sql: &str) -> ErrorCode;
    fn number(&self, sql: &str) -> i64;
    fn text(&self, sql: &str) -> String;
    fn assert_whole(&self);
}

impl Sql for Connection {
    fn try_rows(&self, sql: &str) -> rusqlite::Result<Vec<Vec<Value>>> {
        let mut statement = self.prepare(sql)?;
        let columns = statement.column_count();
        statement.query_map([], |row| (0..columns).map(|index| row.get(index)).collect())?.collect()
    }

    #[track_caller]
    fn run(&self, sql: &str) {
        assert_eq!(self.execute_batch(sql), Ok(()), "{sql}: {}", log());
    }

    #[track_caller]
    fn failure(&self, sql: &str) -> ErrorCode {
        self.execute_batch(sql).expect_err(sql).sqlite_error_code().unwrap()
    }

    fn number(&self, sql: &str) -> i64 {
        self.query_row(sql, [], |row| row.get(0)).unwrap_or_else(|e| panic!("{e}: {}", log()))
    }

    fn text(&self, sql: &str) -> String {
        self.query_row(sql, [], |row| row.get(0)).unwrap_or_else(|e| panic!("{e}: {}", log()))
    }

    #[track_caller]
    fn assert_whole(&self) {
        assert_eq!(self.text("PRAGMA integrity_check"), "ok");
    }
}

#[track_caller]
pub fn assert_logged(words: &str) {
    let log = log();
    assert!(log.contains(words), "{words:?} is not in {log:?}");
}

pub struct Server {
    config: Config,
    running: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
    directory: TempDir,
}

impl Server {
    pub fn start() -> Self {
        Self::start_with(|_, _| {})
    }

    /// `adjust` also gets a directory for files of its own.
    pub fn start_with(adjust: impl FnOnce(&mut Config, &Path)) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let mut config = Config::new(directory.path().join("store"));
        (config.listen, config.metrics_listen) = ("127.0.0.1:0".into(), None);
        (config.store.pool_bytes, config.store.log_bytes) = (16 << 20, 8 << 20);
        adjust(&mut config, directory.path());
        let mut server = Self { config, running: None, directory };
        server.restart();
        server
    }

    pub fn address(&self) -> &str {
        &self.config.listen
    }

    pub fn uri(&self, name: &str) -> String {
        format!("file:{name}?vfs=eeva&server={}", self.address())
    }

    pub fn open(&self, name: &str) -> Connection {
        open(self.uri(name))
    }

    pub fn client(&self) -> Client {
        Client::connect(self.address()).unwrap()
    }

    pub fn scratch(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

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

    /// Goes on from the files of another, as after a volume is rolled back.
    pub fn become_copy_of(&mut self, other: &mut Self) {
        self.stop();
        other.stop();
        copy_store(&other.config.data_dir, &self.config.data_dir);
        self.restart();
    }

    /// On the same store and port.
    pub fn restart(&mut self) {
        self.stop();
        let (config, (stop, stopped)) = (self.config.clone(), oneshot::channel::<()>());
        let (bound, address) = mpsc::channel();
        let serve = async move {
            let server = bind(config).await;
            bound.send(server.address()).unwrap();
            server.run(async { _ = stopped.await }).await.unwrap();
        };
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        self.running = Some((stop, thread::spawn(move || runtime.block_on(serve))));
        self.config.listen = address.recv().unwrap().to_string();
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
    let deadline = Instant::now() + PATIENCE;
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
