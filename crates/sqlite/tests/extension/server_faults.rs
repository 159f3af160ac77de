//! A server that restarts, goes away or refuses a commit.

use rusqlite::ErrorCode;

use crate::support::*;

#[test]
fn connections_survive_a_restart_between_transactions() {
    let mut server = Server::start();
    server.open("exclusive").run(&format!("{FILL} {COUNTER}"));
    let (normal, exclusive) = (server.open("normal"), server.open("exclusive"));
    normal.run(COUNTER);
    exclusive.run("PRAGMA locking_mode = EXCLUSIVE; UPDATE counter SET n = 1");
    server.restart();
    server.open("normal").run("UPDATE counter SET n = 1");
    normal.run("UPDATE counter SET n = n + 1");
    exclusive.run("UPDATE counter SET n = n + (SELECT count(body) FROM t)");
    assert_eq!(server.open("normal").number(VALUE), 2);
    assert_eq!(server.open("exclusive").number(VALUE), 2401);
}

#[test]
fn a_cache_is_not_trusted_across_a_rollback_of_the_servers_files() {
    let mut server = Server::start();
    let database = server.create("db", COUNTER);
    let mut earlier = server.copy();
    database.run("UPDATE counter SET n = 1");
    earlier.open("db").run("UPDATE counter SET n = 2");
    server.become_copy_of(&mut earlier);
    assert_eq!(database.number(VALUE), 2);
}

#[test]
fn a_reader_survives_a_restart_unless_the_database_has_changed() {
    let mut server = Server::start();
    server.open("db").run(FILL);
    let readers = [server.open("db"), server.open("db")];
    for reader in &readers {
        reader.run("BEGIN; SELECT * FROM t WHERE id = 0");
    }
    server.restart();
    assert_eq!(readers[0].number("SELECT count(body) FROM t"), 2400);
    server.open("db").run("DELETE FROM t WHERE id > 5");
    assert_eq!(readers[1].failure("SELECT count(body) FROM t"), ErrorCode::SystemIoFailure);
    assert_logged("snapshot has ended");
    assert_eq!(readers[1].number("SELECT count(body) FROM t"), 5);
}

#[test]
fn an_overtaken_writer_is_fenced_and_forgets_its_changes() {
    let server = Server::start();
    server.open("source").run(&format!("{COUNTER} UPDATE counter SET n = 1"));
    for locking in ["NORMAL", "EXCLUSIVE"] {
        let stale = server.open(locking);
        stale.run(&format!("PRAGMA locking_mode = {locking}; {COUNTER}"));
        stale.run("BEGIN IMMEDIATE; UPDATE counter SET n = n + 100");
        copy_page(&server, "source", locking, 1);

        assert_eq!(stale.failure("COMMIT"), ErrorCode::SystemIoFailure);
        assert_logged("nothing was committed");
        assert!(stale.is_autocommit());
        assert_eq!(stale.number(VALUE), 1);
        stale.run("UPDATE counter SET n = n + 1");
        assert_eq!(server.open(locking).number(VALUE), 2);
    }
}

#[test]
fn an_absent_server_gives_errors_until_it_is_back() {
    let mut server = Server::start();
    let database = server.open("db");
    database.run(&format!("{COUNTER} BEGIN; UPDATE counter SET n = 1"));
    server.stop();
    assert_eq!(database.failure("COMMIT"), ErrorCode::SystemIoFailure);
    assert_logged(server.address());
    let late = open(server.uri("db"));
    assert_eq!(late.failure(VALUE), ErrorCode::CannotOpen);
    assert_logged("cannot connect");
    server.restart();
    assert_eq!(database.number(VALUE), 0);
    late.run("UPDATE counter SET n = 2");
    assert_eq!(database.number(VALUE), 2);
}

#[test]
fn a_transaction_past_the_commit_limit_fails_whole() {
    let server = Server::start_with(|config, _| config.store.max_commit_bytes = 1 << 20);
    let database = server.create("db", COUNTER);
    let too_large = "UPDATE counter SET n = zeroblob(2e6)";
    assert_eq!(database.failure(too_large), ErrorCode::DiskFull);
    assert_logged("limit on a commit");
    database.run("UPDATE counter SET n = n + 1");
    assert_eq!(server.open("db").number(VALUE), 1);
    database.assert_intact();
}
