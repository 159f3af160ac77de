//! Snapshots, SQLite's cache, and read-ahead.

use std::{thread, time::Duration};

use eeva_client::{Commit, blocking::Client};

use crate::support::*;

const SCAN: &str = "SELECT sum(length(body)) FROM t";

/// How many pages `work` reads as gets, and how many as scans.
fn pages_read(client: &Client, work: impl FnOnce()) -> (u64, u64) {
    let totals = || {
        let stats = client.stats().unwrap();
        (stats.get_hits + stats.get_misses, stats.scan_hits + stats.scan_misses)
    };
    let before = totals();
    work();
    let after = totals();
    (after.0 - before.0, after.1 - before.1)
}

#[test]
fn a_reader_keeps_its_snapshot_and_is_in_nobodys_way() {
    let server = Server::start();
    let [writer, reader] = ["db"; 2].map(|name| server.without_busy_wait(name));
    writer.run(FILL);
    writer.run("BEGIN EXCLUSIVE; DELETE FROM t");
    reader.run("BEGIN; SELECT * FROM t WHERE id = 0");
    writer.run("COMMIT; VACUUM");
    assert_eq!(reader.number(SCAN), 2_400_000);
    reader.run("COMMIT");
    assert_eq!(reader.number("SELECT count(*) FROM t"), 0);
}

#[test]
fn a_running_query_outlasts_its_own_connections_commit_and_anothers() {
    let server = Server::start();
    let (database, other) = (server.open("db"), server.open("db"));
    other.run(&format!("{FILL} {COUNTER}"));
    let mut query = database.prepare("SELECT id FROM t").unwrap();
    let mut rows = query.query_map([], |row| row.get::<_, i64>(0)).unwrap();
    assert_eq!(rows.next(), Some(Ok(1)));
    database.run("UPDATE counter SET n = 1");
    other.run("DELETE FROM t; VACUUM");
    assert_eq!(rows.map(Result::unwrap).count(), 2399);
}

#[test]
fn scans_are_tagged_as_scans_and_look_ups_are_not() {
    let server = Server::start();
    let client = server.client();
    for page_size in [2048, 8192] {
        let name = format!("db{page_size}");
        server.uncached(&name).run(&format!("PRAGMA page_size = {page_size}; {FILL}"));
        let pages = client.table(&name).unwrap().page_count;

        let database = server.uncached(&name);
        let (gets, scans) = pages_read(&client, || assert_eq!(database.number(SCAN), 2_400_000));
        let is_read_once = (pages * 9 / 10..pages * 11 / 10).contains(&scans);
        assert!(gets < pages / 10 && is_read_once, "{gets} gets, {scans} scans, {pages} pages");

        let database = server.uncached(&name);
        let look_ups = "SELECT count(body) FROM t WHERE id IN (100, 700, 1300, 1900, 2400)";
        let (gets, scans) = pages_read(&client, || assert_eq!(database.number(look_ups), 5));
        assert!(gets >= 5 && scans == 0, "{gets} gets, {scans} scans");
    }
}

#[test]
fn the_cache_lasts_until_somebody_else_writes_this_database() {
    let server = Server::start();
    let database = server.open("db");
    let client = server.client();
    database.run(&format!("PRAGMA cache_size = 1000; {FILL} {COUNTER}"));
    server.open("unrelated").run(COUNTER);
    let read = pages_read(&client, || {
        database.run("UPDATE counter SET n = 1");
        assert_eq!(database.number(SCAN), 2_400_000);
    });
    assert_eq!(read, (0, 0));
    server.open("db").run("UPDATE counter SET n = 2");
    assert_eq!(database.number(VALUE), 2);
}

#[test]
fn a_commit_is_noticed_though_the_change_counter_stands_still() {
    let server = Server::start();
    let database = server.create("db", COUNTER);
    let client = server.client();
    let table = client.table("db").unwrap().id;
    let old_page = client.read_page(table, 1).unwrap().data;
    database.run("UPDATE counter SET n = 7");
    client.commit(Commit::new().write(table, 1, old_page).clone()).unwrap();
    assert_eq!(database.number(VALUE), 0);
}

#[test]
fn an_idle_reader_keeps_its_snapshot_past_the_servers_timeout() {
    let timeout = Duration::from_secs(2);
    let server = Server::start_with(|config, _| config.store.snapshot_timeout = timeout);
    let writer = server.open("db");
    let reader = open(server.uri("db") + "&lease_timeout=400ms");
    writer.run(FILL);
    reader.run("BEGIN; SELECT * FROM t WHERE id = 0");
    writer.run("DELETE FROM t");
    thread::sleep(timeout * 5 / 4);
    assert_eq!(reader.number(SCAN), 2_400_000);
}
