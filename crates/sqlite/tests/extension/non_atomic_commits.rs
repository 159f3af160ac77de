//! A transaction whose changes can't commit as one is refused before any of them commits.

use rusqlite::ErrorCode;

use crate::{
    attach::{ADD_TO_BOTH, local_uri, pair, values},
    support::*,
};

/// Each pragma changes the way in which SQLite commits.
const PRAGMAS: [&str; 6] = [
    "",
    "PRAGMA main.synchronous = OFF",
    "PRAGMA main.journal_mode = MEMORY",
    "PRAGMA second.journal_mode = MEMORY",
    "PRAGMA journal_mode = PERSIST",
    "PRAGMA locking_mode = EXCLUSIVE",
];

fn file(server: &Server, name: &str) -> String {
    local_uri(server).replace("local.db", name)
}

#[test]
fn a_server_commits_neither_with_another_nor_with_a_file() {
    let (one, other) = (Server::start(), Server::start());
    for (index, pragma) in PRAGMAS.into_iter().enumerate() {
        let [a, b, c] = ["a", "b", "c"].map(|name| format!("{name}{index}"));
        for (main, second) in [
            (one.uri(&a), other.uri(&a)),
            (one.uri(&b), file(&one, &b)),
            (file(&one, &c), one.uri(&c)),
        ] {
            let database = pair(&main, &second);
            database.run(&format!("{pragma}; {ADD_TO_BOTH}"));
            assert_eq!(database.failure("COMMIT"), ErrorCode::SystemIoFailure);
            assert_logged("could not commit as one");
            assert_eq!(values(&database), [0, 0], "{main} {second} {pragma}");
            // A write lock alone is no change.
            for schema in ["main", "second"] {
                database.run(&format!(
                    "BEGIN IMMEDIATE; UPDATE {schema}.counter SET n = n + 1; COMMIT"
                ));
            }
            drop(database);
            assert_eq!([main, second].map(|uri| open(uri).number(VALUE)), [1, 1]);
        }
    }
}

#[test]
fn two_servers_are_refused_under_any_main_database() {
    let (one, other) = (Server::start(), Server::start());
    for server in [&one, &other] {
        server.open("db").run(COUNTER);
    }
    for main in [":memory:".into(), local_uri(&one), one.uri("empty")] {
        for pragma in ["", "PRAGMA b.journal_mode = MEMORY"] {
            let database = open(&main);
            database.attach(&one.uri("db"), "a");
            database.attach(&other.uri("db"), "b");
            database.run(&format!("{pragma}; BEGIN IMMEDIATE"));
            database.run("UPDATE a.counter SET n = 1; UPDATE b.counter SET n = 1");
            assert_eq!(database.failure("COMMIT"), ErrorCode::SystemIoFailure);
            let stored = [&one, &other].map(|server| server.open("db").number(VALUE));
            assert_eq!(stored, [0, 0], "{main} {pragma}");
        }
    }
}

#[test]
fn an_empty_database_counts_once_it_has_more_than_its_first_page() {
    let (one, other) = (Server::start(), Server::start());
    one.open("db").run(COUNTER);
    for (index, pragma) in PRAGMAS.into_iter().enumerate() {
        let name = format!("empty{index}");
        for empty in [other.uri(&name), file(&one, &name)] {
            let database = one.open("db");
            database.run(&format!("ATTACH '{empty}' AS second; {pragma}"));
            let add = "BEGIN IMMEDIATE; UPDATE counter SET n = n + 1;";
            let before = database.number(VALUE);
            for change in ["CREATE TABLE second.t(x)", "PRAGMA second.user_version = 1"] {
                database.run(&format!("{add} {change}"));
                assert!(database.execute_batch("COMMIT").is_err(), "{empty} {pragma} {change}");
                assert_logged("could not commit as one");
            }
            database.run(&format!("{add} COMMIT"));
            assert_eq!(one.open("db").number(VALUE), before + 1);
        }
    }
}

#[test]
fn a_file_in_wal_mode_does_not_commit_ahead_of_a_table() {
    let server = Server::start();
    for (main, second) in
        [(server.uri("a"), file(&server, "a")), (file(&server, "b"), server.uri("b"))]
    {
        let database = pair(&main, &second);
        database.run("PRAGMA main.journal_mode = WAL; PRAGMA second.journal_mode = WAL");
        for begin in ["BEGIN;", "BEGIN IMMEDIATE;", "BEGIN EXCLUSIVE;"] {
            let sql = ADD_TO_BOTH.replace("BEGIN;", begin) + "COMMIT";
            assert_eq!(database.failure(&sql), ErrorCode::SystemIoFailure);
            assert_logged("WAL mode");
            assert_eq!(values(&database), [0, 0]);
        }
        database.run("UPDATE second.counter SET n = 1 + (SELECT n FROM main.counter)");
        database.run("UPDATE main.counter SET n = 1 + (SELECT n FROM second.counter)");
        assert_eq!(values(&database), [2, 1]);
    }
}

#[test]
fn two_files_attached_to_a_table_do_not_commit_apart() {
    let server = Server::start();
    let database = server.open("db");
    let uris = ["a", "b"].map(|name| file(&server, name));
    for (uri, schema) in uris.iter().zip(["a", "b"]) {
        open(uri).run(COUNTER);
        database.attach(uri, schema);
    }
    database.run("BEGIN; UPDATE a.counter SET n = 1; UPDATE b.counter SET n = 1");
    assert_eq!(database.failure("COMMIT"), ErrorCode::SystemIoFailure);
    assert_eq!(uris.map(|uri| open(uri).number(VALUE)), [0, 0]);
}

#[test]
fn one_server_under_two_names_makes_one_commit() {
    let mut server = Server::start();
    let database = pair(&server.uri("a"), &server.uri("b").replace("127.0.0.1", "localhost"));
    for count in 1..3 {
        database.run(&format!("{ADD_TO_BOTH} COMMIT"));
        let client = server.client();
        assert_eq!(client.table("a").unwrap().version, client.table("b").unwrap().version);
        assert_eq!(values(&database), [count; 2]);
        server.restart();
    }
}

#[test]
fn temporary_and_memory_databases_may_change_with_a_table() {
    let server = Server::start();
    let database = server.open("db");
    database.run(&format!(
        "ATTACH ':memory:' AS a; ATTACH '' AS b; BEGIN; {COUNTER}
         CREATE TABLE a.t(x); CREATE TABLE b.t(x); CREATE TEMP TABLE t(x); COMMIT"
    ));
    assert_eq!(server.open("db").number("SELECT count(*) FROM counter"), 1);
}
