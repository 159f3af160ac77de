//! A table holds exactly a SQLite file.

use std::{fs::File, path::Path, time::Duration};

use eeva_client::transfer::{Export, Import};
use rusqlite::{ErrorCode, backup::Backup};

use crate::support::*;

const ALL: &str = "SELECT * FROM t";

fn import(server: &Server, path: &Path, name: &str) {
    Import::new(&server.client(), name).pad(true).run(File::open(path).unwrap(), |_| {}).unwrap();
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
        let exported = server.scratch(&name);
        Export::open(&server.client(), &name).unwrap().to_file(&exported, |_| {}).unwrap();
        let exported = open(exported);
        exported.assert_intact();
        assert!(exported.try_rows(ALL).unwrap() == local.try_rows(ALL).unwrap());
    }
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
fn a_replaced_table_is_not_mistaken_for_the_old_one() {
    let server = Server::start();
    let old = server.open("db");
    let client = server.client();
    old.run("CREATE TABLE t(x)");
    client.drop_table(client.table("db").unwrap().id).unwrap();
    server.open("db").run("CREATE TABLE u(y)");
    assert_eq!(old.failure("INSERT INTO t VALUES (1)"), ErrorCode::SystemIoFailure);
    assert_logged("dropped, renamed or replaced");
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
