//! Open connections go on with the new contents after `eeva fork --replace`.

use std::{
    sync::atomic::{AtomicBool, AtomicU64, Ordering},
    thread,
};

use rand::{Rng, SeedableRng, rngs::StdRng};
use rusqlite::ErrorCode;

use crate::support::*;

/// Databases with the same change counter, size and schema cookie, whose tables have swapped root pages.
const TWINS: [(&str, &str); 2] = [
    ("one", "CREATE TABLE counter(n, pad); CREATE TABLE other(n);"),
    ("two", "CREATE TABLE other(n); CREATE TABLE counter(pad, n);"),
];

/// Replaces the second table of each pair with the first, in one commit.
fn replace(server: &Server, pairs: &[(&str, &str)]) {
    let client = server.client();
    let forks = pairs.iter().map(|(source, target)| (client.table(source).unwrap().id, *target));
    client.fork_replacing(&Vec::from_iter(forks)).unwrap();
}

/// The counter is 1 in `one` and in its fork `db`, and 2 in `two`.
fn with_twins() -> Server {
    let server = Server::start();
    for (count, (name, schema)) in (1..).zip(TWINS) {
        let rows =
            format!("INSERT INTO counter(n) VALUES ({count}); INSERT INTO other VALUES (-1)");
        server.create(name, &format!("{schema} {rows}"));
    }
    assert_eq!(header(&server, "one"), header(&server, "two"));
    replace(&server, &[("one", "db")]);
    server
}

fn header(server: &Server, name: &str) -> Vec<u8> {
    let client = server.client();
    client.read_page(client.table(name).unwrap().id, 0).unwrap().data[..100].to_vec()
}

#[test]
fn equal_headers_hide_neither_the_new_pages_nor_the_new_schema() {
    let server = with_twins();
    let uri = server.uri("db");
    let attached = open(":memory:");
    attached.attach(&uri, "db");
    let exclusive = open(&uri);
    exclusive.run("PRAGMA locking_mode = EXCLUSIVE");
    let settings = ["", "&page_cache=0", "&mode=ro", "&cache=shared", "&cache=shared"];
    let mut connections = Vec::from(settings.map(|more| open(format!("{uri}{more}"))));
    connections.extend([attached, exclusive]);
    let mut prepared =
        Vec::from_iter(connections.iter().map(|database| database.prepare(VALUE).unwrap()));
    // The last of these starts a transaction that does not look at the schema cookie.
    for first in ["", VALUE, "PRAGMA user_version"] {
        for (source, count) in [("two", 2), ("one", 1)] {
            replace(&server, &[(source, "db")]);
            for (index, database) in connections.iter().enumerate() {
                database.run(first);
                let value = prepared[index].query_row([], |row| row.get(0));
                assert_eq!(value, Ok(count), "connection {index} after {first:?}");
            }
        }
    }
}

#[test]
fn a_writer_uses_the_new_schema_and_stores_an_ordinary_cookie() {
    for locking in ["NORMAL", "EXCLUSIVE"] {
        let server = with_twins();
        let writer = server.create("db", &format!("PRAGMA locking_mode = {locking}"));
        let mut add = writer.prepare("UPDATE counter SET n = n + 10").unwrap();
        add.execute([]).unwrap();
        replace(&server, &[("two", "db")]);
        add.execute([]).unwrap();
        let change = "BEGIN; DROP TABLE other; ROLLBACK; CREATE TABLE new(x); VACUUM";
        writer.run(change);
        server.open("two").run(&format!("UPDATE counter SET n = n + 10; {change}"));
        assert_eq!(header(&server, "db"), header(&server, "two"));
        let fresh = server.uncached("db");
        assert_eq!([fresh.number(VALUE), fresh.number("SELECT n FROM other")], [12, -1]);
        fresh.assert_intact();
    }
}

#[test]
fn a_later_schema_change_cannot_bring_the_old_cookie_back() {
    let server = with_twins();
    server.create("young", "CREATE TABLE other(n)");
    server.client().create_table("empty").unwrap();
    let reader = server.open("db");
    for (source, rest) in [("young", ""), ("empty", "CREATE TABLE other(n);")] {
        replace(&server, &[("one", "db")]);
        assert_eq!(reader.number(VALUE), 1);
        replace(&server, &[(source, "db")]);
        reader.run("PRAGMA user_version");
        server.open("db").run(&format!("{rest} {COUNTER}"));
        assert_eq!(reader.number(VALUE), 0, "{source}");
    }
    replace(&server, &[("empty", "db")]);
    reader.run(&format!("{COUNTER} UPDATE counter SET n = 7"));
    assert_eq!([reader.number(VALUE), server.open("db").number(VALUE)], [7, 7]);
}

#[test]
fn the_new_contents_may_have_another_page_size() {
    let server = Server::start();
    let sizes = [65_536, 512, 8192, 4096, 65_536];
    for size in &sizes[1..] {
        server.create(&size.to_string(), &format!("PRAGMA page_size = {size}; {COUNTER} {FILL}"));
    }
    let writer = server.create("db", COUNTER);
    let reader = server.open("db");
    for size in sizes {
        assert_eq!(reader.number(VALUE), writer.number(VALUE));
        replace(&server, &[(&size.to_string(), "db")]);
        writer.run("UPDATE counter SET n = n + (SELECT count(body) FROM t)");
        assert_eq!([reader.number(VALUE), reader.number("PRAGMA page_size")], [2400, size]);
        reader.assert_intact();
    }
}

#[test]
fn an_open_transaction_reads_the_old_contents_and_cannot_commit_over_the_new() {
    let server = with_twins();
    let [reader, writer] = [server.uncached("db"), server.open("db")];
    reader.run("BEGIN; SELECT * FROM other");
    writer.run("BEGIN; UPDATE counter SET n = 9");
    replace(&server, &[("two", "db")]);
    assert_eq!(writer.failure("COMMIT"), ErrorCode::SystemIoFailure);
    assert_logged("nothing was committed");
    assert_eq!(reader.number(VALUE), 1);
    assert_eq!(reader.failure("UPDATE counter SET n = 9"), ErrorCode::DatabaseBusy);
    reader.run("ROLLBACK");
    assert_eq!([reader.number(VALUE), writer.number(VALUE)], [2, 2]);
}

#[test]
fn attached_databases_change_together_and_commit_together() {
    let server = with_twins();
    replace(&server, &[("one", "second")]);
    let database = server.open("db");
    database.attach(&server.uri("second"), "second");
    let values =
        || ["main", "second"].map(|name| database.number(&format!("SELECT n FROM {name}.counter")));
    let add_to_both =
        "BEGIN; UPDATE main.counter SET n = n + 10; UPDATE second.counter SET n = n + 10;";

    database.run("BEGIN; SELECT n FROM main.counter");
    replace(&server, &[("two", "db"), ("two", "second")]);
    assert_eq!(values(), [1, 1]);
    database.run("COMMIT");
    assert_eq!(values(), [2, 2]);

    database.run(add_to_both);
    replace(&server, &[("one", "second")]);
    assert_eq!(database.failure("COMMIT"), ErrorCode::SystemIoFailure);
    assert_eq!(values(), [2, 1]);

    // A replacement before the transaction's first look at a database is no conflict.
    database.run("BEGIN; UPDATE main.counter SET n = n + 10");
    replace(&server, &[("two", "second")]);
    database.run("UPDATE second.counter SET n = n + 10; COMMIT");
    assert_eq!(values(), [12, 12]);
}

#[test]
fn a_writer_and_a_reader_run_through_many_replacements() {
    const REPLACEMENTS: usize = 60;
    let server = Server::start();
    let layouts = [
        (1024, "CREATE TABLE credit(n, pad); CREATE TABLE debit(n, pad);"),
        (8192, "CREATE TABLE debit(pad, n); CREATE TABLE credit(pad, n);"),
        (8192, "CREATE TABLE credit(pad, n); CREATE TABLE debit(n, pad);"),
    ];
    for (index, (page_size, schema)) in layouts.iter().enumerate() {
        let rows = format!(
            "INSERT INTO credit(n, pad) VALUES (100, {index}); INSERT INTO debit(n, pad) VALUES (-100, {index})"
        );
        server.create(
            &index.to_string(),
            &format!("PRAGMA page_size = {page_size}; {schema} {rows}"),
        );
    }
    replace(&server, &[("0", "db")]);
    let is_done = AtomicBool::new(false);
    let [commits, reads] = [AtomicU64::new(0), AtomicU64::new(0)];
    let write = || {
        let database = server.open("db");
        let transfer =
            "BEGIN IMMEDIATE; UPDATE credit SET n = n + 1; UPDATE debit SET n = n - 1; COMMIT";
        while !is_done.load(Ordering::Relaxed) {
            log();
            match database.execute_batch(transfer) {
                Ok(()) => _ = commits.fetch_add(1, Ordering::Relaxed),
                Err(_) => assert_logged("nothing was committed"),
            }
        }
        database.assert_intact();
    };
    let read = || {
        let database = server.open("db");
        let sql = "SELECT c.n >= 100 AND c.n + d.n = 0 AND c.pad = d.pad FROM credit c, debit d";
        let mut is_balanced = database.prepare(sql).unwrap();
        while !is_done.load(Ordering::Relaxed) {
            assert_eq!(is_balanced.query_row([], |row| row.get(0)), Ok(true), "{}", log());
            reads.fetch_add(1, Ordering::Relaxed);
        }
    };
    thread::scope(|scope| {
        let threads = [scope.spawn(write), scope.spawn(read)];
        let mut random = StdRng::seed_from_u64(1);
        for _ in 0..REPLACEMENTS {
            let progress = [&commits, &reads][random.random_range(0..2)];
            let before = progress.load(Ordering::Relaxed);
            while progress.load(Ordering::Relaxed) == before
                && !threads.iter().any(|thread| thread.is_finished())
            {
                thread::yield_now();
            }
            replace(&server, &[(&random.random_range(0..layouts.len()).to_string(), "db")]);
        }
        is_done.store(true, Ordering::Relaxed);
    });
}
