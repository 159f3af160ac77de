//! Several connections writing, and the pragmas that change how SQLite writes.

use std::{
    cell::{Cell, RefCell},
    thread,
    time::Duration,
};

use rusqlite::{Connection, ErrorCode};

use crate::support::*;

fn count_together(server: &Server, connect: impl Fn() -> Connection + Sync) {
    server.open("db").run(COUNTER);
    let count = || {
        let database = connect();
        for _ in 0..10 {
            database.run("BEGIN IMMEDIATE");
            let seen = database.number(VALUE);
            database.run(&format!("UPDATE counter SET n = {seen} + 1; COMMIT"));
            database.run("UPDATE counter SET n = n + 1");
        }
    };
    thread::scope(|scope| {
        for _ in 0..6 {
            scope.spawn(count);
        }
    });
    assert_eq!(server.open("db").number(VALUE), 120);
}

#[test]
fn concurrent_writers_all_succeed_without_a_conflict() {
    let server = Server::start();
    count_together(&server, || server.open("db"));
    assert_eq!(server.client().stats().unwrap().conflicts, 0);
}

#[test]
fn writers_also_take_turns_on_an_attached_database() {
    let server = Server::start();
    count_together(&server, || {
        let database = open(":memory:");
        database.attach(&server.uri("db"), "remote");
        database
    });
}

#[test]
fn a_writer_that_gives_up_leaves_the_queue() {
    let server = Server::start();
    let holder = server.without_busy_wait("db");
    let other = server.open("db");
    holder.run(COUNTER);
    for timeout in [Duration::ZERO, Duration::from_millis(30)] {
        holder.run("BEGIN IMMEDIATE");
        other.busy_timeout(timeout).unwrap();
        assert_eq!(other.failure("UPDATE counter SET n = 1"), ErrorCode::DatabaseBusy);
        holder.run("COMMIT; UPDATE counter SET n = 2");
    }
}

#[test]
fn a_transaction_that_read_stale_data_may_not_write() {
    let server = Server::start();
    let slow = server.open("db");
    let fast = server.without_busy_wait("db");
    slow.run(&format!("{COUNTER} BEGIN; {VALUE}"));
    fast.run("UPDATE counter SET n = 1");
    assert_eq!(slow.failure("UPDATE counter SET n = n + 10"), ErrorCode::DatabaseBusy);
    fast.run("UPDATE counter SET n = 2");
    slow.run("ROLLBACK; UPDATE counter SET n = n + 10");
    assert_eq!(fast.number(VALUE), 12);
}

#[test]
fn a_transaction_that_has_read_does_not_wait_and_keeps_nobody_out() {
    thread_local! {
        static ASKED: Cell<bool> = const { Cell::new(false) };
    }
    let server = Server::start();
    let holder = server.without_busy_wait("db");
    let main = server.open("db");
    let attached = open(":memory:");
    attached.attach(&server.uri("db"), "other");
    holder.run(COUNTER);
    for mut loser in [main, attached] {
        loser.busy_handler(Some(|_| ASKED.replace(true))).unwrap();
        holder.run("BEGIN IMMEDIATE; UPDATE counter SET n = n + 1");
        loser.run(&format!("BEGIN; {VALUE}"));
        assert_eq!(loser.failure("UPDATE counter SET n = 9"), ErrorCode::DatabaseBusy);
        assert!(!ASKED.take());
        holder.run("COMMIT; UPDATE counter SET n = n + 1");
    }
    assert_eq!(holder.number(VALUE), 4);
}

#[test]
fn a_lease_held_for_a_retry_that_never_comes_is_released() {
    thread_local! {
        static HOLDER: RefCell<Option<Connection>> = const { RefCell::new(None) };
    }
    let server = Server::start();
    let (mut slow, holder) = (server.open("db"), server.open("db"));
    holder.run(&format!("{COUNTER} BEGIN IMMEDIATE; UPDATE counter SET n = 1"));
    HOLDER.set(Some(holder));
    slow.busy_handler(Some(|_| HOLDER.take().map(|holder| holder.run("COMMIT")).is_some()))
        .unwrap();
    assert_eq!(slow.failure("UPDATE counter SET n = 9"), ErrorCode::DatabaseBusy);
    server.open("db").run("UPDATE counter SET n = n + 1");
    assert_eq!(slow.number(VALUE), 2);
}

#[test]
fn an_idle_writer_keeps_its_lease() {
    let server = Server::start();
    let idle = open(server.uri("db") + "&lease_timeout=2s");
    let other = server.open("db");
    idle.run(&format!("{COUNTER} BEGIN IMMEDIATE; UPDATE counter SET n = 1"));
    other.busy_timeout(Duration::from_millis(2500)).unwrap();
    assert_eq!(other.failure("UPDATE counter SET n = 2"), ErrorCode::DatabaseBusy);
    idle.run("COMMIT");
    assert_eq!(other.number(VALUE), 1);
}

#[test]
fn asking_for_wal_keeps_the_rollback_mode() {
    let server = Server::start();
    for locking in ["NORMAL", "EXCLUSIVE"] {
        let database = server.open(locking);
        database.run(&format!("PRAGMA locking_mode = {locking}"));
        let by_name = |row: &rusqlite::Row<'_>| row.get::<_, String>("journal_mode");
        assert_eq!(database.query_row("PRAGMA journal_mode = WAL", [], by_name).unwrap(), "delete");
        database.run(&format!("{COUNTER} PRAGMA journal_mode = TRUNCATE"));
        assert_eq!(database.text("PRAGMA main.JOURNAL_MODE = 'wa'"), "truncate");
        database.run("UPDATE counter SET n = 1");
        assert_eq!(server.open(locking).number(VALUE), 1);
    }
}

#[test]
fn commits_are_atomic_and_reach_the_server_whatever_the_pragmas() {
    let server = Server::start();
    let cases = [
        "PRAGMA synchronous = OFF",
        "PRAGMA locking_mode = EXCLUSIVE",
        "PRAGMA journal_mode = PERSIST",
        "PRAGMA journal_mode = OFF",
        "PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF; PRAGMA locking_mode = EXCLUSIVE",
    ];
    for (index, pragmas) in cases.into_iter().enumerate() {
        let name = format!("db{index}");
        let (writer, reader) = (server.open(&name), server.open(&name));
        let changed = || reader.number("SELECT count(*) FROM t WHERE body = 'new'");
        writer.run(&format!("{pragmas}; PRAGMA cache_size = 10; {FILL}"));
        writer.run("BEGIN; UPDATE t SET body = 'new'");
        assert_eq!(changed(), 0, "{pragmas}");
        writer.run("ROLLBACK");
        for id in 1..=2 {
            writer.run(&format!("UPDATE t SET body = 'new' WHERE id = {id}"));
            assert_eq!(changed(), id, "{pragmas}");
        }
        reader.assert_intact();
    }
}

#[test]
fn exclusive_locking_keeps_writers_out_from_the_first_read() {
    let server = Server::start();
    let owner = server.open("db");
    let other = server.without_busy_wait("db");
    other.run(COUNTER);
    owner.run(&format!("PRAGMA locking_mode = EXCLUSIVE; {VALUE}"));
    assert_eq!(other.failure("UPDATE counter SET n = 1"), ErrorCode::DatabaseBusy);
    owner.run("UPDATE counter SET n = 2");
    drop(owner);
    other.run("UPDATE counter SET n = n + 1");
    assert_eq!(other.number(VALUE), 3);
}
