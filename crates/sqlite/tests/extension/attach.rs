//! Several databases on one connection.

use std::cell::RefCell;

use eeva_client::Commit;
use rusqlite::{Connection, ErrorCode, ffi};

use crate::{
    faulty_vfs::{self, FAULT, Fault},
    support::*,
};

pub const ADD_TO_BOTH: &str =
    "BEGIN; UPDATE main.counter SET n = n + 1; UPDATE second.counter SET n = n + 1;";

pub fn pair(main: &str, second: &str) -> Connection {
    for uri in [main, second] {
        open(uri).run(COUNTER);
    }
    let database = open(main);
    database.run(&format!("ATTACH '{second}' AS second"));
    database
}

pub fn values(database: &Connection) -> [i64; 2] {
    ["main", "second"].map(|schema| database.number(&format!("SELECT n FROM {schema}.counter")))
}

/// Changes the table's version, as a writer would who took over a lapsed lease.
fn overtake(server: &Server, name: &str) {
    copy_page(server, name, name, 0);
}

pub fn local_uri(server: &Server) -> String {
    format!("file:{}?vfs=unix", server.scratch("local.db").display())
}

#[test]
fn databases_of_one_server_commit_as_one() {
    let server = Server::start();
    let database = pair(&server.uri("a"), &server.uri("b"));
    let client = server.client();
    database.run(&format!("{ADD_TO_BOTH} COMMIT"));
    assert_eq!(client.table("a").unwrap().version, client.table("b").unwrap().version);
    assert_eq!(server.open("b").number(VALUE), 1);
}

#[test]
fn a_failure_in_one_database_reaches_the_caller_and_undoes_both() {
    let server = Server::start();
    for (main, second, locking) in
        [(server.uri("a"), "b", "NORMAL"), (server.uri("c"), "d", "EXCLUSIVE")]
    {
        let database = pair(&main, &server.uri(second));
        database.run(&format!("PRAGMA locking_mode = {locking}; {ADD_TO_BOTH}"));
        overtake(&server, second);
        assert_eq!(database.failure("COMMIT"), ErrorCode::SystemIoFailure);
        assert_eq!(values(&database), [0, 0], "{main}");
        database.run(&format!("{ADD_TO_BOTH} COMMIT"));
        assert_eq!(values(&database), [1, 1]);
        assert_eq!(server.open(second).number(VALUE), 1);
    }
}

#[test]
fn a_failure_reaches_the_caller_under_a_local_super_journal() {
    let server = Server::start();
    let database = pair(&local_uri(&server), &server.uri("a"));
    database.run("BEGIN IMMEDIATE; UPDATE second.counter SET n = 1");
    overtake(&server, "a");
    assert_eq!(database.failure("COMMIT"), ErrorCode::SystemIoFailure);
    assert_eq!(values(&database), [0, 0]);
}

#[test]
fn a_database_that_shrinks_is_truncated_in_the_same_commit() {
    let server = Server::start();
    server.open("b").run(&format!("PRAGMA auto_vacuum = FULL; {FILL}"));
    let database = pair(&server.uri("a"), &server.uri("b"));
    let client = server.client();
    database.run(&format!("{ADD_TO_BOTH} DELETE FROM t; COMMIT"));
    let [a, b] = ["a", "b"].map(|name| client.table(name).unwrap());
    assert_eq!(b.version, a.version);
    assert_eq!(b.page_count as i64, database.number("PRAGMA second.page_count"));
    server.open("b").assert_intact();
}

#[test]
fn a_spare_tail_that_sqlite_counts_on_is_not_truncated() {
    let server = Server::start();
    let database = pair(&server.uri("a"), &server.uri("b"));
    let client = server.client();
    client.commit(Commit::new().resize(client.table("b").unwrap().id, 100).clone()).unwrap();
    database.run(&format!("PRAGMA locking_mode = EXCLUSIVE; {ADD_TO_BOTH} COMMIT"));
    assert_eq!(client.table("b").unwrap().page_count, 100);
}

#[test]
fn databases_commit_as_one_without_a_super_journal_of_the_servers_too() {
    let server = Server::start();
    let client = server.client();
    let cases = [
        (server.uri("main"), "PRAGMA a.synchronous = OFF; PRAGMA b.synchronous = OFF"),
        (server.uri("main"), "PRAGMA journal_mode = MEMORY"),
        (":memory:".into(), ""),
        (local_uri(&server), ""),
        (local_uri(&server), "PRAGMA b.journal_mode = MEMORY"),
    ];
    for (index, (main, pragmas)) in cases.into_iter().enumerate() {
        let database = open(main);
        let names = ["a", "b"].map(|schema| format!("{schema}{index}"));
        database.attach(&server.uri(&names[0]), "a");
        database.attach(&server.uri(&names[1]), "b");
        database.run(&format!(
            "{pragmas}; BEGIN IMMEDIATE; CREATE TABLE a.t(x); CREATE TABLE b.t(x); COMMIT"
        ));
        let [a, b] = names.map(|name| client.table(&name).unwrap().version);
        assert_eq!(a, b, "{index}");
    }
}

#[test]
fn a_commit_that_passes_the_limit_leaves_nothing_under_an_open_cursor() {
    let server = Server::start_with(|config, _| config.store.max_commit_bytes = 1 << 20);
    let database = pair(&server.uri("a"), &server.uri("b"));
    let mut statement = database.prepare("SELECT n FROM second.counter").unwrap();
    let mut cursor = statement.raw_query();
    cursor.next().unwrap();
    database.run(&format!("{ADD_TO_BOTH} INSERT INTO second.counter VALUES (zeroblob(1.5e6))"));
    assert_eq!(database.failure("COMMIT"), ErrorCode::DiskFull);
    database.failure("INSERT INTO second.counter VALUES (7)");
    drop(cursor);
    assert_eq!(values(&database), [0, 0]);
    server.open("b").assert_intact();
}

#[test]
fn a_transaction_reads_all_its_databases_as_of_one_commit() {
    let server = Server::start();
    let writer = pair(&server.uri("a"), &server.uri("b"));
    // The same server under another name.
    let second = server.uri("b").replace("127.0.0.1", "localhost");
    let reader = server.open("a");
    reader.run(&format!("ATTACH '{second}' AS second; BEGIN; SELECT n FROM main.counter"));
    writer.run(&format!("{ADD_TO_BOTH} COMMIT"));
    assert_eq!(reader.failure("UPDATE second.counter SET n = 9"), ErrorCode::DatabaseBusy);
    assert_eq!(values(&reader), [0, 0]);

    // A commit that leaves the first alone can be shown, and written after.
    reader.run("COMMIT; BEGIN; SELECT n FROM main.counter");
    writer.run("UPDATE second.counter SET n = n + 10");
    reader.run("UPDATE second.counter SET n = n + 100; COMMIT");
    assert_eq!(values(&reader), [1, 111]);
}

#[test]
fn a_write_that_is_held_back_gives_up_under_a_main_database_in_memory() {
    let server = Server::start();
    let writer = pair(&server.uri("a"), &server.uri("b"));
    let mut reader = open(":memory:");
    reader.busy_handler(Some(|count| count < 3)).unwrap();
    reader.attach(&server.uri("a"), "a");
    reader.attach(&server.uri("b"), "b");
    reader.run("BEGIN; SELECT n FROM a.counter");
    writer.run(&format!("{ADD_TO_BOTH} COMMIT"));
    assert_eq!(reader.failure("UPDATE b.counter SET n = 9"), ErrorCode::DatabaseBusy);
}

#[test]
fn a_database_that_joins_a_transaction_late_is_held_back_only_until_its_end() {
    let server = Server::start();
    let writer = pair(&server.uri("a"), &server.uri("b"));
    let attach = format!("ATTACH '{}' AS second;", server.uri("b"));
    let exclusive = format!("{attach} PRAGMA second.locking_mode = EXCLUSIVE;");
    for (count, (before, within)) in (0..).zip([("", &*attach), (&*exclusive, "")]) {
        let reader = server.open("a");
        reader.run(&format!("{before} BEGIN; SELECT n FROM main.counter"));
        writer.run(&format!("{ADD_TO_BOTH} COMMIT"));
        reader.run(within);
        assert_eq!(values(&reader), [count; 2]);
        reader.run("COMMIT");
        assert_eq!(values(&reader), [count + 1; 2]);
    }
}

#[test]
fn a_statement_that_waited_behind_a_multi_database_commit_runs_anew() {
    thread_local! {
        static WRITER: RefCell<Option<Connection>> = const { RefCell::new(None) };
    }
    let server = Server::start();
    let writer = pair(&server.uri("a"), &server.uri("b"));
    let mut copier = server.open("a");
    copier.attach(&server.uri("b"), "second");
    writer.run(ADD_TO_BOTH);
    WRITER.set(Some(writer));
    let commit_once = |count| {
        if let Some(writer) = WRITER.take() {
            writer.run("COMMIT");
        }
        count < 100
    };
    copier.busy_handler(Some(commit_once)).unwrap();
    copier.run("UPDATE second.counter SET n = n + 10 * (SELECT n FROM main.counter)");
    assert_eq!(values(&copier), [1, 11]);
}

#[test]
fn an_overtaken_exclusive_database_does_not_break_those_beside_it() {
    let mut server = Server::start();
    let database = pair(&server.uri("a"), &server.uri("b"));
    let sum = "SELECT sum(a.n + b.n) FROM counter a, second.counter b";
    database.run(&format!("PRAGMA main.locking_mode = EXCLUSIVE; {sum}"));
    server.restart();
    overtake(&server, "a");
    assert_eq!(database.number(sum), 0);
}

#[test]
fn an_empty_attached_file_does_not_keep_a_table_from_committing() {
    let server = Server::start();
    let database = server.open("db");
    database.run(&format!("{COUNTER} ATTACH '{}' AS second", local_uri(&server)));
    database.run("BEGIN IMMEDIATE; UPDATE counter SET n = 1; COMMIT");
    assert_eq!(server.open("db").number(VALUE), 1);
}

#[test]
fn a_commit_that_gives_up_at_any_write_leaves_an_attached_file_as_it_was() {
    let server = Server::start();
    let database = pair(&server.uri("a"), &local_uri(&server));
    faulty_vfs::register();
    let faulty = open(server.uri("a").replace("vfs=", "vfs=faulty-"));
    faulty.attach(&local_uri(&server), "second");
    faulty.attach(&server.uri("b"), "third");
    let gives_up = |after: &u32| {
        faulty.run("BEGIN IMMEDIATE; UPDATE second.counter SET n = n + 1");
        FAULT.set(Fault::Armed { after: *after, code: ffi::SQLITE_FULL });
        let failed = faulty.execute_batch("COMMIT").is_err();
        FAULT.set(Fault::None);
        assert_eq!([values(&faulty), values(&database)], [[0, (!failed).into()]; 2]);
        failed
    };
    assert!((0..).take_while(gives_up).count() >= 4);
}

#[test]
fn threads_that_share_caches_in_opposite_orders_do_not_deadlock() {
    let server = Server::start();
    let shared = |name: &str| server.uri(name) + "&cache=shared";
    std::thread::scope(|scope| {
        for (main, second, own) in [("shared-a", "shared-b", "c"), ("shared-b", "shared-a", "d")] {
            let database = open(shared(main));
            database.attach(&shared(second), "second");
            database.attach(&server.uri(own), "third");
            let read = ["main", "second", "third"]
                .map(|schema| format!("SELECT * FROM {schema}.sqlite_schema;"))
                .concat();
            scope.spawn(move || {
                for _ in 0..300 {
                    database.run(&format!("BEGIN; {read} COMMIT"));
                }
            });
        }
    });
}

#[test]
fn a_database_that_only_held_a_lock_in_a_failed_commit_loses_no_later_one() {
    let server = Server::start();
    let database = pair(&local_uri(&server), &server.uri("a"));
    server.open("b").run(&format!("{COUNTER} {FILL}"));
    database.attach(&server.uri("b"), "b");
    database.run("PRAGMA b.journal_mode = MEMORY; PRAGMA b.locking_mode = EXCLUSIVE");
    database.run("PRAGMA b.cache_size = 5; BEGIN; UPDATE t SET body = 0; ROLLBACK");
    database.run("BEGIN IMMEDIATE; UPDATE second.counter SET n = 9");
    overtake(&server, "a");
    database.failure("COMMIT");
    let add = "BEGIN IMMEDIATE; UPDATE second.counter SET n = n + 1;
        UPDATE b.counter SET n = n + 1; COMMIT";
    let commits = (0..4).filter(|_| database.execute_batch(add).is_ok()).count() as i64;
    assert!(commits >= 3);
    assert_eq!(server.open("b").number(VALUE), commits);
}

#[test]
fn copies_of_one_store_on_two_servers_are_kept_apart() {
    let mut first = Server::start();
    for name in ["a", "b"] {
        first.open(name).run(COUNTER);
    }
    let copy = first.copy();
    let database = first.open("a");
    database.run(&format!("ATTACH '{}' AS second; {ADD_TO_BOTH}", copy.uri("b")));
    assert_eq!(database.failure("COMMIT"), ErrorCode::SystemIoFailure);
    database.run("UPDATE main.counter SET n = n + 1; UPDATE second.counter SET n = n + 1");
    let read = |server: &Server| ["a", "b"].map(|name| server.open(name).number(VALUE));
    assert_eq!([read(&first), read(&copy)], [[1, 0], [0, 1]]);
}

#[test]
fn an_attached_local_file_is_written_only_in_transactions_of_its_own() {
    let server = Server::start();
    let database = pair(&server.uri("db"), &local_uri(&server));
    database.run("UPDATE second.counter SET n = 5");
    database.run("BEGIN IMMEDIATE; UPDATE main.counter SET n = (SELECT n FROM second.counter)");
    database.run("COMMIT");
    assert_eq!(database.failure(&format!("{ADD_TO_BOTH} COMMIT")), ErrorCode::SystemIoFailure);
    assert_logged("could not commit as one");
    assert_eq!(values(&database), [5, 5]);
}

#[test]
fn a_write_lock_on_a_table_does_not_keep_an_attached_file_from_committing() {
    let server = Server::start();
    open(local_uri(&server)).run(COUNTER);
    server.open("filled").run(COUNTER);
    for (count, (name, mode)) in (1..).zip([("empty", "DELETE"), ("filled", "PERSIST")]) {
        let database = server.open(name);
        database.attach(&local_uri(&server), "second");
        database.run(&format!("PRAGMA second.journal_mode = {mode}"));
        database.run("BEGIN IMMEDIATE; UPDATE second.counter SET n = n + 1; COMMIT");
        database.run("BEGIN IMMEDIATE; CREATE TABLE main.other(x); COMMIT");
        assert_eq!(open(local_uri(&server)).number(VALUE), count);
    }
}

#[test]
fn vacuum_into_must_say_where() {
    let server = Server::start();
    let database = server.create("db", COUNTER);
    assert_eq!(database.failure("VACUUM INTO 'backup.db'"), ErrorCode::CannotOpen);
    assert_logged("vfs=unix");
    for uri in [local_uri(&server), server.uri("copy")] {
        database.run(&format!("VACUUM INTO '{uri}'"));
        assert_eq!(open(uri).number("SELECT count(*) FROM counter"), 1);
    }
}

#[test]
fn temporary_tables_stay_local() {
    let server = Server::start();
    let database = server.open("db");
    database.run("PRAGMA temp.cache_size = 10; CREATE TEMP TABLE t AS SELECT zeroblob(1e6) AS x");
    assert_eq!(database.number("SELECT length(x) FROM t"), 1_000_000);
    let tables = server.client().tables().unwrap();
    assert_eq!(tables.iter().map(|table| table.page_count).collect::<Vec<_>>(), [0]);
}
