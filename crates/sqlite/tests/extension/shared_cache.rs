//! With `cache=shared`, SQLite shares an open file among all who give the same full name.

use std::fs;

use rusqlite::{Connection, ErrorCode};

use crate::support::*;

const WRITE: &str = "UPDATE counter SET n = 9";

fn shared(server: &Server, more: &str) -> String {
    format!("{}&cache=shared{more}", server.uri("db"))
}

fn with_counter(uri: &str) -> Connection {
    let database = open(uri);
    database.run(COUNTER);
    database
}

#[test]
fn the_same_uri_shares_a_cache() {
    let server = Server::start();
    let writer = with_counter(&shared(&server, ""));
    let reader = open(shared(&server, "&mode=rwc&_fk=1"));
    reader.run("PRAGMA read_uncommitted = 1");
    writer.run(&format!("BEGIN; {WRITE}"));
    assert_eq!(reader.number(VALUE), 9);
}

#[test]
fn one_name_on_two_servers_is_two_databases() {
    let servers = [Server::start(), Server::start()];
    let live = with_counter(&shared(&servers[0], ""));
    with_counter(&shared(&servers[1], "")).run(WRITE);
    live.attach(&shared(&servers[1], ""), "other");
    assert_eq!([live.number(VALUE), live.number("SELECT n FROM other.counter")], [0, 9]);
}

#[test]
fn a_snapshot_is_neither_the_live_database_nor_an_earlier_one_of_its_name() {
    let server = Server::start();
    let live = with_counter(&shared(&server, ""));
    let client = server.client();
    let mut opened = Vec::new();
    for count in 0..2 {
        client.create_snapshot("old").unwrap();
        live.run("UPDATE counter SET n = n + 1");
        let old = open(shared(&server, "&snapshot=old"));
        assert_eq!(old.failure(WRITE), ErrorCode::ReadOnly);
        assert_eq!([old.number(VALUE), live.number(VALUE)], [count, count + 1]);
        client.drop_snapshot("old").unwrap();
        opened.push(old);
    }
}

#[test]
fn a_connection_does_not_gain_the_rights_of_another() {
    let server = with_tokens("writer\nviewer2 read-only\n");
    let file = server.scratch("token");
    fs::write(&file, "writer").unwrap();
    let from_file = format!("&token_file={}", file.display());
    let writer = with_counter(&shared(&server, "&token=writer"));
    let other_writer = open(shared(&server, &from_file));
    fs::write(&file, "viewer2").unwrap();
    for reader in ["&token=viewer2", "&token=writer&mode=ro", &from_file] {
        assert_eq!(open(shared(&server, reader)).failure(WRITE), ErrorCode::ReadOnly, "{reader}");
    }
    assert_refused(&shared(&server, "&token=s3cret"), "token is wrong");
    assert_refused(&shared(&server, "&token=writer&snapshots=old"), "write snapshot");
    assert_refused(&shared(&server, "&token=writer&tls_ca=/nowhere"), "/nowhere");
    assert_eq!(other_writer.number(VALUE), 0);
    assert!(!writer.text("SELECT file FROM pragma_database_list").contains("writer"));
}
