//! `locking_mode=EXCLUSIVE` keeps the lease, and never reads an old state.

use rusqlite::ErrorCode;

use crate::{attach::local_uri, support::*};

const EXCLUSIVE: &str = "PRAGMA locking_mode = EXCLUSIVE;";

#[test]
fn a_connection_without_the_lease_sees_each_commit() {
    let server = Server::start();
    let writer = server.create("db", COUNTER);
    let uri = server.uri("db") + "&mode=ro";
    let attach = format!("ATTACH '{uri}' AS other;");
    let mut setups = vec![(uri, EXCLUSIVE.to_owned())];
    for main in [":memory:".into(), local_uri(&server), server.uri("main")] {
        for setup in [
            format!("{EXCLUSIVE} {attach}"),
            format!("{attach} {EXCLUSIVE}"),
            format!("{attach} PRAGMA other.locking_mode = EXCLUSIVE"),
        ] {
            setups.push((main.clone(), setup));
        }
    }
    for (main, setup) in setups {
        let reader = open(&main);
        if main.contains("vfs=unix") && setup.starts_with(EXCLUSIVE) {
            assert_eq!(reader.failure(&setup), ErrorCode::SystemIoFailure);
            assert_logged("names no database");
            continue;
        }
        reader.run(&setup);
        for count in 0..3 {
            writer.run(&format!("UPDATE counter SET n = {count}"));
            assert_eq!(reader.number(VALUE), count, "{main} {setup}");
        }
        if setup.contains(EXCLUSIVE) {
            assert_eq!(reader.text("PRAGMA main.locking_mode"), "exclusive", "{main} {setup}");
        }
        assert_eq!(log(), "");
    }
}

#[test]
fn a_connection_that_lost_the_lease_sees_what_was_committed_and_takes_it_again() {
    let mut server = Server::start();
    server.open("source").run(&format!("{COUNTER} UPDATE counter SET n = 5"));
    let owner = server.open("db");
    owner.run(&format!("{EXCLUSIVE} {COUNTER} {VALUE}"));
    server.restart();
    // The lease does not stop this, should the connection have claimed it again.
    copy_page(&server, "source", "db", 1);
    assert_eq!(owner.number(VALUE), 5);
    owner.run("UPDATE counter SET n = n + 1");
    assert_eq!(
        server.without_busy_wait("db").failure("DELETE FROM counter"),
        ErrorCode::DatabaseBusy
    );
    assert_eq!(server.open("db").number(VALUE), 6);
}

#[test]
fn the_lease_is_kept_until_the_mode_is_normal_again() {
    let server = Server::start();
    let other = server.without_busy_wait("db");
    other.run(COUNTER);
    let attached = open(":memory:");
    attached.attach(&server.uri("db"), "other");
    for (owner, schema) in [(server.open("db"), "main"), (attached, "other")] {
        let pragma = format!("PRAGMA {schema}.locking_mode");
        assert_eq!(owner.text(&format!("{pragma} = EXCLUSIVE")), "exclusive");
        for sql in [
            VALUE,
            "UPDATE counter SET n = n + 1",
            "UPDATE counter SET n = 0 WHERE 0",
            "BEGIN; DELETE FROM counter; ROLLBACK",
        ] {
            owner.run(sql);
            assert_eq!(other.failure("DELETE FROM counter"), ErrorCode::DatabaseBusy, "{sql}");
        }
        assert_eq!(owner.text(&pragma), "exclusive");
        assert_eq!(owner.text(&format!("{pragma} = NORMAL")), "normal");
        other.run("UPDATE counter SET n = 0");
    }
}
