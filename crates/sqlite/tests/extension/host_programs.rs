//! The ways in which a program can reach the extension, and what it must leave to the program.

use std::{cell::RefCell, env, fs, thread, time::Duration};

use rusqlite::{Connection, ErrorCode, OpenFlags};

use crate::{
    processes::{CHILD_URI, ChildTest, pause},
    support::*,
};

#[test]
fn the_vfs_argument_names_the_main_database_only() {
    if env::var(CHILD_URI).is_ok() {
        open(":memory:");
        let open =
            |name: &str| Connection::open_with_flags_and_vfs(name, OpenFlags::default(), "eeva");
        let database = open("shop").unwrap();
        database.run(COUNTER);
        assert_eq!(database.number("PRAGMA page_size"), 8192);
        assert_eq!(open("shop").unwrap().number("SELECT count(*) FROM counter"), 1);
        for sql in ["VACUUM INTO 'backup.db'", "ATTACH 'other.db' AS other"] {
            assert_eq!(database.failure(sql), ErrorCode::CannotOpen);
        }
        assert_eq!(open(&"n".repeat(300)).unwrap().failure(COUNTER), ErrorCode::CannotOpen);
        assert_logged("255");
        return pause();
    }
    let server = Server::start();
    ChildTest::start_with("", &[("EEVA_SERVER", server.address())]).finish();
    assert_eq!(server.client().tables().unwrap().len(), 1);
}

#[test]
fn a_variable_makes_every_plain_name_a_table() {
    if env::var(CHILD_URI).is_ok() {
        let database = open("shop");
        database.run(&format!("{COUNTER} VACUUM; VACUUM INTO 'copy'"));
        let full_name = database.text("SELECT file FROM pragma_database_list");
        assert_eq!(open(full_name).number("SELECT count(*) FROM counter"), 1);
        return pause();
    }
    let server = Server::start();
    ChildTest::start_with("", &[("EEVA_SERVER", server.address()), ("EEVA_DEFAULT_VFS", "1")])
        .finish();
    assert_eq!(server.open("copy").number("SELECT count(*) FROM counter"), 1);
}

#[test]
fn the_extensions_threads_take_no_signal() {
    let threads = || -> Vec<_> {
        fs::read_dir("/proc/self/task").unwrap().map(|task| task.unwrap().path()).collect()
    };
    if let Ok(uri) = env::var(CHILD_URI) {
        let before = threads();
        let _database = open(uri);
        let started: Vec<_> =
            threads().into_iter().filter(|thread| !before.contains(thread)).collect();
        assert_eq!(started.len(), 2, "the keepalive thread and the resolver's");
        for thread in started {
            let status = fs::read_to_string(thread.join("status")).unwrap();
            let mask = status.lines().find_map(|line| line.strip_prefix("SigBlk:")).unwrap();
            let mask = u64::from_str_radix(mask.trim(), 16).unwrap();
            for signal in [libc::SIGTERM, libc::SIGINT, libc::SIGALRM] {
                assert_eq!(mask >> (signal - 1) & 1, 1);
            }
        }
        return pause();
    }
    let server = Server::start();
    ChildTest::start(&server.uri("db").replace("127.0.0.1", "localhost")).finish();
}

/// Commits and closes as its thread ends, when the extension's own thread-locals may be gone.
struct CommitOnDrop(Connection);

impl Drop for CommitOnDrop {
    fn drop(&mut self) {
        let _ = self.0.execute_batch("UPDATE counter SET n = n + 1; SELECT * FROM counter");
    }
}

thread_local! {
    static AT_THREAD_EXIT: RefCell<Option<CommitOnDrop>> = const { RefCell::new(None) };
}

#[test]
fn a_database_works_in_a_destructor_that_runs_after_the_extensions() {
    let server = Server::start();
    server.open("db").run(COUNTER);
    let uri = server.uri("db") + "&max_staleness=1h";
    let host = move || {
        AT_THREAD_EXIT.with_borrow_mut(|held| {
            let database = open(uri);
            database.run("UPDATE counter SET n = 1; SELECT * FROM counter");
            *held = Some(CommitOnDrop(database));
        });
    };
    thread::spawn(host).join().unwrap();
    assert_eq!(server.open("db").number(VALUE), 2);
}

#[test]
fn a_database_works_in_a_destructor_while_another_thread_drives_the_connection() {
    let server = Server::start();
    server.open("db").run(COUNTER);
    let waiter = server.open("held");
    let client = server.client();
    let lease = client.lease(client.table("held").unwrap().id, TIMEOUT);
    assert!(lease.acquire(Duration::ZERO).unwrap().is_some());
    let uri = server.uri("db");
    let host = move || {
        AT_THREAD_EXIT.set(Some(CommitOnDrop(open(uri))));
        let waiting = thread::spawn(move || waiter.run("BEGIN IMMEDIATE"));
        thread::sleep(Duration::from_millis(100));
        AT_THREAD_EXIT.with_borrow(|held| held.as_ref().unwrap().0.run("UPDATE counter SET n = 1"));
        waiting
    };
    let waiting = thread::spawn(host).join().unwrap();
    lease.release();
    waiting.join().unwrap();
    assert_eq!(server.open("db").number(VALUE), 2);
}
