//! SQLite connections to a server, and SQLite's log.

use std::{
    cell::RefCell,
    path::{Path, PathBuf},
    sync::Once,
    time::Duration,
};

use eeva_client::Commit;
pub use eeva_testkit::{TIMEOUT, in_process::Server};
use rusqlite::{Connection, ErrorCode, types::Value};

/// A table `t` of about 300 server pages.
pub const FILL: &str = "CREATE TABLE t(id INTEGER PRIMARY KEY, body);
    WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 2400)
    INSERT INTO t SELECT i, printf('%01000d', i) FROM n;";
pub const COUNTER: &str = "CREATE TABLE counter(n); INSERT INTO counter VALUES (0);";
pub const VALUE: &str = "SELECT n FROM counter";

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
    connection.busy_timeout(TIMEOUT).unwrap();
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
    fn assert_intact(&self);

    #[track_caller]
    fn attach(&self, uri: &str, schema: &str) {
        self.run(&format!("ATTACH '{uri}' AS {schema}"));
    }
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
    fn assert_intact(&self) {
        assert_eq!(self.text("PRAGMA integrity_check"), "ok");
    }
}

#[track_caller]
pub fn assert_logged(words: &str) {
    let log = log();
    assert!(log.contains(words), "{words:?} is not in {log:?}");
}

pub trait Databases {
    fn uri(&self, name: &str) -> String;

    fn open(&self, name: &str) -> Connection {
        open(self.uri(name))
    }

    /// Opens a new database, and fills it with `sql`.
    #[track_caller]
    fn create(&self, name: &str, sql: &str) -> Connection {
        let database = self.open(name);
        database.run(sql);
        database
    }

    /// A connection that keeps nothing in the process's cache, as if it were another process.
    fn uncached(&self, name: &str) -> Connection {
        open(self.uri(name) + "&page_cache=0")
    }

    /// A connection that does not wait for a lock.
    fn without_busy_wait(&self, name: &str) -> Connection {
        let database = self.open(name);
        database.busy_timeout(Duration::ZERO).unwrap();
        database
    }
}

impl Databases for Server {
    fn uri(&self, name: &str) -> String {
        format!("file:{name}?vfs=eeva&server={}", self.address())
    }
}

pub fn with_tokens(tokens: &str) -> Server {
    Server::start_with(|config, directory| {
        std::fs::write(directory.join("tokens"), tokens).unwrap();
        config.token_file = Some(directory.join("tokens"));
    })
}

/// Commits a page of the table `from` to the table `to`, without the extension or a lease.
pub fn copy_page(server: &Server, from: &str, to: &str, number: u64) {
    let client = server.client();
    let [from, to] = [from, to].map(|name| client.table(name).unwrap().id);
    let page = client.read_page(from, number).unwrap().data;
    client.commit(Commit::new().write(to, number, page).clone()).unwrap();
}
