//! A table holds exactly a SQLite file.

use std::{fs::File, path::Path, time::Duration};

use eeva_client::{
    Commit,
    transfer::{Export, Import},
};
use rusqlite::{Connection, ErrorCode, backup::Backup};

use crate::support::*;

const ALL: &str = "SELECT * FROM t";

fn import(server: &Server, path: &Path, name: &str) {
    Import::new(&server.client(), name).run(File::open(path).unwrap(), |_| {}).unwrap();
}

#[track_caller]
fn assert_exports_as(server: &Server, name: &str, local: &Connection) {
    let path = server.scratch(name);
    Export::open(&server.client(), name).unwrap().to_file(&path, |_| {}).unwrap();
    let exported = open(path);
    exported.assert_intact();
    assert!(exported.try_rows(ALL).unwrap() == local.try_rows(ALL).unwrap(), "{name}");
}

#[test]
fn files_of_any_page_size_and_journal_mode_go_there_and_back() {
    let server = Server::start();
    for (page_size, mode) in [(512, "delete"), (4096, "wal"), (8192, "wal"), (65_536, "delete")] {
        let name = format!("db{page_size}");
        let path = server.scratch(&format!("{page_size}.db"));
        let settings = format!("PRAGMA page_size = {page_size}; PRAGMA journal_mode = {mode}");
        open(&path).run(&format!("{settings}; {FILL}"));
        import(&server, &path, &name);

        let remote = server.open(&name);
        let local = open(&path);
        assert_eq!(remote.number("PRAGMA page_size"), page_size);
        assert_eq!(remote.text("PRAGMA journal_mode"), "delete");
        for connection in [&remote, &local] {
            connection.run("DELETE FROM t WHERE id % 70 = 0; INSERT INTO t VALUES (-1, 'new')");
        }
        assert_exports_as(&server, &name, &local);
    }
}

/// A local database of three pages of 4 KiB, imported as a table that ends within its second page.
fn import_odd_length(server: &Server, name: &str) -> Connection {
    let path = server.scratch(&format!("{name}.db"));
    let local = open(&path);
    local.run("PRAGMA page_size = 4096; CREATE TABLE t(x); INSERT INTO t VALUES (zeroblob(5000))");
    import(server, &path, name);
    assert_eq!(server.client().table(name).unwrap().length, Some(3 * 4096));
    local
}

#[test]
fn a_length_from_an_import_never_cuts_off_data() {
    let server = Server::start();
    let changes = [
        ("in_place", "UPDATE t SET x = zeroblob(4999) || 'x'", 3),
        ("within_last_page", "INSERT INTO t VALUES (zeroblob(4500) || 'end')", 4),
        ("past_last_page", "INSERT INTO t VALUES (zeroblob(48000) || 'end')", 14),
        ("shrunk", "DELETE FROM t; VACUUM", 2),
    ];
    for (name, change, pages) in changes {
        let local = import_odd_length(&server, name);
        let remote = server.open(name);
        remote.assert_intact();
        for connection in [&remote, &local] {
            connection.run(change);
        }
        assert_eq!(remote.number("PRAGMA page_count"), pages, "{name}");
        assert_exports_as(&server, name, &local);
    }
}

#[test]
fn a_length_that_another_writer_left_stale_is_ignored_and_removed() {
    let server = Server::start();
    let client = server.client();
    let local = import_odd_length(&server, "db");
    let grow = "INSERT INTO t VALUES (zeroblob(4500) || 'end')";
    server.open("db").run(grow);
    client
        .commit(Commit::new().set_length(client.table("db").unwrap().id, 3 * 4096).clone())
        .unwrap();
    let remote = server.uncached("db");
    remote.assert_intact();
    remote.run("PRAGMA user_version = 1");
    local.run(grow);
    assert_exports_as(&server, "db", &local);
}

#[test]
fn unwritten_pages_read_as_zeros() {
    let server = Server::start();
    let path = server.scratch("sparse.db");
    let local = open(&path);
    local.run(&format!("PRAGMA page_size = 4096; PRAGMA secure_delete = 1; {FILL}"));
    local.run("DELETE FROM t WHERE id > 10");
    import(&server, &path, "db");
    let client = server.client();
    let table = client.table("db").unwrap();
    assert_eq!(client.read_page(table.id, table.page_count - 1).unwrap().version.0, 0);
    let remote = server.open("db");
    for connection in [&remote, &local] {
        connection.run("INSERT INTO t SELECT id + 10, zeroblob(99000) || body FROM t");
    }
    assert_exports_as(&server, "db", &local);
}

#[test]
fn a_new_database_takes_the_servers_page_size_unless_told_otherwise() {
    for page_size in [4096, 8192, 65_536] {
        let server = Server::start_with(|config, _| config.store.page_size = Some(page_size));
        server.open("default").run("CREATE TABLE t(x)");
        server.open("chosen").run("PRAGMA page_size = 2048; CREATE TABLE t(x)");
        assert_eq!(server.open("default").number("PRAGMA page_size"), page_size as i64);
        assert_eq!(server.open("chosen").number("PRAGMA page_size"), 2048);
    }
}

#[test]
fn vacuum_shrinks_the_table_and_can_change_the_page_size() {
    let server = Server::start();
    let (database, other) = (server.open("db"), server.open("db"));
    database.run(FILL);
    assert_eq!(other.number("SELECT count(*) FROM t"), 2400);
    database.run("DELETE FROM t WHERE id > 100; PRAGMA page_size = 1024; VACUUM");
    let pages = database.number("PRAGMA page_count") as u64;
    assert_eq!(server.client().table("db").unwrap().page_count, pages.div_ceil(8));
    assert_eq!(other.number("SELECT count(*) FROM t"), 100);
    assert_eq!(other.number("PRAGMA page_size"), 1024);
    other.assert_intact();
}

#[test]
fn a_restore_from_a_wal_database_leaves_the_connection_usable() {
    let server = Server::start();
    let source = open(server.scratch("source.db"));
    let mut target = server.open("db");
    source.run(&format!("PRAGMA journal_mode = WAL; {FILL}"));
    Backup::new(&source, &mut target).unwrap().run_to_completion(99, Duration::ZERO, None).unwrap();
    target.run("DELETE FROM t WHERE id = 1");
    assert_eq!(server.open("db").number("SELECT count(*) FROM t"), 2399);
}

#[test]
fn a_transaction_too_large_for_memory_is_still_one_commit() {
    let server = Server::start();
    let database = server.open("db");
    let client = server.client();
    database.run("CREATE TABLE t(body)");
    let before = client.stats().unwrap().commits;
    database.run("INSERT INTO t VALUES (zeroblob(34e6) || 'end')");
    assert_eq!(client.stats().unwrap().commits, before + 1);
    let tail = "SELECT CAST(substr(CAST(body AS BLOB), 34000001) AS TEXT) FROM t";
    assert_eq!(server.open("db").text(tail), "end");
    assert_eq!(client.tables().unwrap().len(), 1, "no journal is on the server");
}

#[test]
fn a_table_of_something_else_is_left_alone() {
    let server = Server::start();
    std::fs::write(server.scratch("text"), "not a database").unwrap();
    import(&server, &server.scratch("text"), "db");
    assert_eq!(server.open("db").failure("CREATE TABLE t(x)"), ErrorCode::NotADatabase);
}

#[test]
fn a_new_table_of_the_same_name_is_not_mistaken_for_the_dropped_one() {
    let server = Server::start();
    let old = server.open("db");
    let client = server.client();
    old.run("CREATE TABLE t(x)");
    client.drop_table(client.table("db").unwrap().id).unwrap();
    server.open("db").run("CREATE TABLE u(y)");
    assert_eq!(old.failure("INSERT INTO t VALUES (1)"), ErrorCode::SystemIoFailure);
    assert_logged("dropped or renamed");
}

#[test]
fn an_exclusive_connection_goes_on_after_a_restore_from_a_wal_file() {
    let server = Server::start();
    let source = open(server.scratch("wal.db"));
    let mut database = server.open("db");
    source.run(&format!("PRAGMA journal_mode = WAL; {FILL}"));
    database.run("PRAGMA locking_mode = EXCLUSIVE");
    Backup::new(&source, &mut database).unwrap().step(-1).unwrap();
    database.run("DELETE FROM t WHERE id > 7");
    assert_eq!(server.open("db").number("SELECT count(*) FROM t"), 7);
    assert_eq!(database.text("PRAGMA locking_mode"), "exclusive");
}
