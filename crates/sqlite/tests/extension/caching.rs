//! What a process's databases share: the page cache, the connection, and snapshots within `max_staleness`.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use eeva_client::{Commit, blocking::Client};
use eeva_proto::{PipelineRequest, pipeline_request::Call};
use eeva_testkit::tcp_relay::{Fault, TcpRelay};
use prost::Message;
use rusqlite::{Connection, ErrorCode};

use crate::support::*;

const LOOK_UP: &str = "SELECT length(body) FROM t WHERE id = 1200";

fn through(relay: &TcpRelay, name: &str, parameters: &str) -> Connection {
    open(format!("file:{name}?vfs=eeva&server={}{parameters}", relay.address))
}

/// How many calls `work` makes on its one connection, but for closing snapshots, which nobody awaits.
fn awaited_calls(relay: &TcpRelay, work: impl FnOnce()) -> usize {
    const DATA_FRAME: u8 = 0;
    let sent = relay.record_requests(work);
    let mut frames = &sent[..];
    let mut data = Vec::new();
    while let Some((&[a, b, c, kind, ..], rest)) = frames.split_first_chunk::<9>() {
        let (payload, rest) = rest.split_at(u32::from_be_bytes([0, a, b, c]) as usize);
        if kind == DATA_FRAME {
            data.extend(payload);
        }
        frames = rest;
    }
    let mut messages = &data[..];
    let mut calls = 0;
    while let Some((&[_, length @ ..], rest)) = messages.split_first_chunk::<5>() {
        let (message, rest) = rest.split_at(u32::from_be_bytes(length) as usize);
        let call = PipelineRequest::decode(message).unwrap().call;
        calls += usize::from(!matches!(call, Some(Call::CloseSnapshot(_))));
        messages = rest;
    }
    calls
}

/// A commit that writes every page of the table `from` to the table `to`.
fn copying(client: &Client, from: &str, to: &str) -> Commit {
    let [from, to] = [from, to].map(|name| client.table(name).unwrap().id);
    let mut commit = Commit::new();
    for page in client.scan(from, ..).flat_map(|batch| batch.unwrap().pages) {
        commit.write(to, page.number, page.data);
    }
    commit
}

/// Commits without the extension, which therefore knows nothing of it.
fn set_counter_directly(server: &Server, value: i64) {
    let source = format!("source{value}");
    server.uncached(&source).run(&format!("{COUNTER} UPDATE counter SET n = {value}"));
    copy_page(server, &source, "db", 1);
}

#[test]
fn a_commit_to_other_rows_costs_a_reader_no_page() {
    let server = Server::start();
    let writer = server.uncached("db");
    let client = server.client();
    writer.run(&format!("{FILL} {COUNTER}"));
    server.open("db").number(LOOK_UP);
    let reader = server.open("db");
    reader.number(VALUE);
    writer.run("UPDATE counter SET n = 1");
    let before = client.stats().unwrap();
    assert_eq!((reader.number(LOOK_UP), reader.number(VALUE)), (1000, 1));
    // The header and the counter, which came with the snapshot.
    assert_eq!(client.stats().unwrap().get_hits - before.get_hits, 2);
}

#[test]
fn a_look_up_waits_for_one_call_and_an_update_for_two() {
    let server = Server::start();
    let relay = TcpRelay::start(server.address());
    let other = server.uncached("db");
    other.run(&format!("{FILL} {COUNTER}"));
    let database = through(&relay, "db", "");
    for (sql, calls) in [(LOOK_UP, 1), ("UPDATE t SET body = hex(randomblob(500)) WHERE id = 9", 2)]
    {
        database.try_rows(sql).unwrap();
        other.run("UPDATE counter SET n = n + 1");
        assert_eq!(awaited_calls(&relay, || drop(database.try_rows(sql).unwrap())), calls, "{sql}");
    }
}

#[test]
fn opening_a_database_again_for_one_query_waits_for_two_calls() {
    let server = Server::start();
    let relay = TcpRelay::start(server.address());
    for page_size in [1024, 4096, 8192, 32_768] {
        let name = format!("db{page_size}");
        let other = server.uncached(&name);
        other.run(&format!("PRAGMA page_size = {page_size}; {FILL} {COUNTER}"));
        let request = || assert_eq!(through(&relay, &name, "").number(LOOK_UP), 1000);
        request();
        other.run("UPDATE counter SET n = n + 1");
        assert_eq!(awaited_calls(&relay, request), 2, "pages of {page_size}");
    }
}

#[test]
fn a_database_that_is_opened_again_is_the_table_that_now_has_its_name() {
    let server = Server::start();
    let client = server.client();
    let id = |name| client.table(name).unwrap().id;
    server.create("db", COUNTER);
    server.create("other", &format!("PRAGMA page_size = 1024; {COUNTER} UPDATE counter SET n = 7"));
    client.rename_table(id("db"), "old").unwrap();
    client.rename_table(id("other"), "db").unwrap();
    assert_eq!(server.open("db").number(VALUE), 7);

    client.drop_table(id("db")).unwrap();
    assert_refused(&(server.uri("db") + "&mode=ro"), "there is no table named");
    let new = server.create("db", &format!("PRAGMA page_size = 2048; {COUNTER}"));
    assert_eq!((new.number(VALUE), new.number("PRAGMA page_size")), (0, 2048));
}

#[test]
fn a_pragma_gives_the_cause_of_the_last_failure() {
    const LAST_ERROR: &str = "PRAGMA eeva_last_error";
    let server = Server::start();
    assert!(open(server.uri("db") + "&mode=ro").text(LAST_ERROR).contains("there is no table"));
    let database = server.create("db", COUNTER);
    assert_eq!(database.text(LAST_ERROR), "");
    let client = server.client();
    client.drop_table(client.table("db").unwrap().id).unwrap();
    assert_eq!(database.failure(VALUE), ErrorCode::SystemIoFailure);
    assert!(database.text(LAST_ERROR).contains("dropped or renamed"));
}

#[test]
fn scans_follow_the_tree_wherever_its_pages_lie() {
    const RANDOM_KEYS: &str = "CREATE TABLE t(k PRIMARY KEY, body) WITHOUT ROWID;
        WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 15000)
        INSERT INTO t SELECT i * 7919 % 15013, zeroblob(100) FROM n";
    let server = Server::start();
    let relay = TcpRelay::start(server.address());
    let cases = [
        (8192, FILL, "SELECT body FROM t ORDER BY id DESC", 25),
        (8192, RANDOM_KEYS, "SELECT body FROM t", 25),
        (8192, RANDOM_KEYS, "SELECT body FROM t ORDER BY k DESC", 25),
        (32_768, RANDOM_KEYS, "SELECT body FROM t", 25),
        (4096, RANDOM_KEYS, "SELECT body FROM t", 50),
    ];
    for (index, (page_size, fill, scan, most)) in cases.into_iter().enumerate() {
        let name = format!("db{index}");
        let writer = server.uncached(&name);
        writer.run(&format!("PRAGMA page_size = {page_size}; {fill}"));
        // Read-ahead must not depend on the cache having room.
        for parameters in ["", "&page_cache=64KiB"] {
            let reader = through(&relay, &name, parameters);
            let expected = writer.try_rows(scan);
            let calls = awaited_calls(&relay, || assert!(reader.try_rows(scan) == expected));
            assert!(calls <= most, "{calls} calls for {scan} with {page_size}{parameters}");
        }
    }
}

#[test]
fn a_scan_outlasts_a_failure_that_only_its_read_ahead_met() {
    let (server, elsewhere) = (Server::start(), Server::start());
    let relay = TcpRelay::start(server.address());
    server.uncached("db").run(&FILL.replace("2400", "16000"));
    let [database, neighbour] = [(); 2].map(|()| through(&relay, "db", "&page_cache=0"));
    let mut query = database.prepare("SELECT length(body) FROM t").unwrap();
    let mut rows = query.query_map([], |row| row.get::<_, i64>(0)).unwrap().map(Result::unwrap);
    assert_eq!(rows.by_ref().take(7000).count(), 7000);
    // The batches under way arrive before this ends, and those that the next rows start will fail.
    neighbour.number("SELECT sum(length(body)) FROM t");
    // Another store fails a call at once, with no retries.
    let redirect = Some(elsewhere.address().into());
    relay.inject(Fault::CutServerFirst { after_reads: 0, redirect });
    assert_eq!(rows.by_ref().take(1100).count(), 1100);
    for _ in 0..3 {
        assert_eq!(neighbour.failure(LOOK_UP), ErrorCode::SystemIoFailure);
    }
    assert!(relay.repair());
    assert_eq!(rows.count(), 7900);
}

#[test]
fn random_look_ups_fetch_little_more_than_they_read() {
    let server = Server::start();
    server.uncached("db").run(FILL);
    let database = server.open("db");
    let client = server.client();
    database.run("BEGIN");
    for step in 1..=100 {
        let id = step * step * 7919 % 2399 + 1;
        database.number(&format!("SELECT length(body) FROM t WHERE id = {id}"));
    }
    assert!(client.stats().unwrap().scan_hits <= 16);
}

#[test]
fn databases_share_a_connection_and_more_of_them_may_write_than_it_has_claims() {
    let server = Server::start();
    let relay = TcpRelay::start(server.address());
    let databases =
        Vec::from_iter((0..140).map(|index| through(&relay, &format!("db{index}"), "")));
    assert_eq!(relay.connections(), 1);
    for database in &databases {
        database.run(&format!("BEGIN; {COUNTER}"));
    }
    assert_eq!(relay.connections(), 2);
    let rival = server.without_busy_wait("db139");
    assert_eq!(rival.failure("BEGIN IMMEDIATE"), ErrorCode::DatabaseBusy);
    for database in &databases {
        database.run("COMMIT");
    }
    rival.run("UPDATE counter SET n = 1");
}

#[test]
fn a_database_can_be_opened_on_another_store_at_the_same_address() {
    let (mut server, mut other) = (Server::start(), Server::start());
    let earlier = server.create("db", COUNTER);
    other.open("db").run(&format!("{COUNTER} UPDATE counter SET n = 2"));
    server.become_copy_of(&mut other);
    assert_eq!(server.open("db").number(VALUE), 2);
    assert_eq!(earlier.failure(VALUE), ErrorCode::SystemIoFailure);
}

#[test]
fn a_new_database_does_not_wait_for_a_version_that_only_an_earlier_one_has_seen() {
    let mut server = Server::start();
    server.open("db").run(COUNTER);
    let mut copy = server.copy();
    let uri = server.uri("db") + "&prefer_replicas=1&timeout=2s";
    let earlier = open(&uri);
    // Each start skips versions.
    for _ in 0..2 {
        server.restart();
    }
    earlier.run("UPDATE counter SET n = 1");
    server.become_copy_of(&mut copy);
    assert_eq!(open(&uri).number(VALUE), 0);
}

#[test]
fn a_statement_that_turns_out_to_write_nothing_keeps_nobody_out() {
    let server = Server::start();
    let database = server.create("db", COUNTER);
    let rival = server.without_busy_wait("db");
    database.run("CREATE TABLE IF NOT EXISTS counter(n)");
    rival.run("UPDATE counter SET n = 1");
    database.run("BEGIN; CREATE TEMP TABLE copy AS SELECT * FROM counter");
    rival.run("UPDATE counter SET n = 2");
}

#[test]
fn stale_readers_need_no_server_and_see_the_processs_own_writes() {
    let server = Server::start();
    let relay = TcpRelay::start(server.address());
    let writer = server.open("db");
    let reader = through(&relay, "db", "&max_staleness=1h");
    writer.run(COUNTER);
    for value in 1..4 {
        writer.run(&format!("UPDATE counter SET n = {value}"));
        assert_eq!(reader.number(VALUE), value);
        // The keepalive thread may renew the snapshot meanwhile.
        let calls = awaited_calls(&relay, || {
            for _ in 0..50 {
                reader.number(VALUE);
            }
        });
        assert!(calls < 5);
    }
}

#[test]
fn staleness_is_bounded_and_never_fails_a_statement_that_writes() {
    let server = Server::start();
    let [lenient, strict] =
        ["1h", "50ms"].map(|limit| open(server.uri("db") + "&max_staleness=" + limit));
    lenient.run(COUNTER);
    lenient.busy_timeout(Duration::ZERO).unwrap();
    assert_eq!((lenient.number(VALUE), strict.number(VALUE)), (0, 0));
    set_counter_directly(&server, 10);
    thread::sleep(Duration::from_millis(51));
    assert_eq!(strict.number(VALUE), 10);
    lenient.run("UPDATE counter SET n = n + 1");
    assert_eq!((lenient.number(VALUE), strict.number(VALUE)), (11, 11));

    // A transaction that reads first may be refused, but its retry is not.
    set_counter_directly(&server, 20);
    let reading_first = format!("BEGIN; {VALUE}; UPDATE counter SET n = n + 1; COMMIT");
    if lenient.execute_batch(&reading_first).is_err() {
        lenient.run(&format!("ROLLBACK; {reading_first}"));
    }
    assert_eq!(lenient.number(VALUE), 21);
}

#[test]
fn a_stale_reader_with_a_tiny_cache_sees_only_whole_commits() {
    let server = Server::start();
    let setup = server.uncached("db");
    setup.run(&format!("{FILL} DELETE FROM t WHERE id > 200; ALTER TABLE t ADD n DEFAULT 0"));
    let client = server.client();
    let is_over = AtomicBool::new(false);
    // Copies of the database at two counts, which are committed by turns without the extension.
    let copies = [1, 2].map(|count| {
        setup.run(&format!("UPDATE t SET n = {count}"));
        copying(&client, "db", "db")
    });
    let reader = open(server.uri("db") + "&max_staleness=20ms&page_cache=40KiB");
    reader.run("PRAGMA cache_size = 2");
    thread::scope(|scope| {
        scope.spawn(|| {
            let commits = copies.iter().cycle().take_while(|_| !is_over.load(Relaxed));
            for commit in commits.take(100_000) {
                client.commit(commit.clone()).unwrap();
            }
        });
        let mut sums = vec![400];
        let deadline = Instant::now() + TIMEOUT;
        while sums.len() < 8 && Instant::now() < deadline {
            sums.push(reader.query_row("SELECT sum(n) FROM t", [], |row| row.get(0)).unwrap_or(0));
            sums.dedup();
        }
        is_over.store(true, Relaxed);
        assert_eq!(sums, [400, 200].repeat(4));
    });
}

#[test]
fn a_stale_reader_cannot_write_over_a_copy_of_the_store_that_has_the_same_version() {
    let mut server = Server::start();
    server.open("db").run(COUNTER);
    let mut copy = server.copy();
    // A start skips versions, so both make the same number of starts.
    server.restart();
    let database = open(server.uri("db") + "&max_staleness=1h");
    database.run("UPDATE counter SET n = 1");
    assert_eq!(database.number(VALUE), 1);
    copy.restart();
    copy.uncached("db").run("UPDATE counter SET n = 20");
    let version = |server: &Server| server.client().table("db").unwrap().version;
    assert_eq!(version(&server), version(&copy));
    server.become_copy_of(&mut copy);
    let reading_first = format!("BEGIN; {VALUE}; UPDATE counter SET n = n + 1; COMMIT");
    if database.execute_batch(&reading_first).is_err() {
        database.run(&format!("ROLLBACK; {reading_first}"));
    }
    assert_eq!(server.uncached("db").number(VALUE), 21);
}

#[test]
fn a_stale_connection_finds_a_new_table_at_once() {
    let server = Server::start();
    let database = open(server.uri("db") + "&max_staleness=1h");
    let client = server.client();
    database.run("CREATE TABLE first(n); SELECT * FROM first");
    server.uncached("source").run(&format!("CREATE TABLE first(n); {COUNTER}"));
    client.commit(copying(&client, "source", "db")).unwrap();
    database.run("UPDATE counter SET n = 1");
}

#[test]
fn a_stale_reader_gives_up_the_snapshot_of_a_server_that_has_gone() {
    let mut server = Server::start();
    server.uncached("db").run(&format!("{FILL} {COUNTER}"));
    let client = server.client();
    let reader = open(server.uri("db") + "&max_staleness=1h");
    reader.number(VALUE);
    server.restart();
    let table = client.table("db").unwrap();
    client.commit(Commit::new().resize(table.id, table.page_count + 1).clone()).unwrap();
    assert_eq!(reader.number(LOOK_UP), 1000);
}

#[test]
fn closing_the_last_database_leaves_no_snapshot_open() {
    // A snapshot left open would count against the limit in the next round.
    let server = Server::start_with(|config, _| config.store.max_snapshots = 3);
    server.open("db").run(COUNTER);
    for _ in 0..100 {
        server.open("db").run("UPDATE counter SET n = n + 1");
    }
    let client = server.client();
    assert!([(); 3].map(|()| client.snapshot()).iter().all(Result::is_ok));
}
