//! Forked databases, and those in named snapshots.

use rusqlite::ErrorCode;

use crate::support::*;

#[test]
fn a_fork_can_be_ruined_and_the_original_stays_whole() {
    let server = Server::start();
    let original = server.create("shop", FILL);
    let client = server.client();
    client.fork(&[(client.table("shop").unwrap().id, "trial")]).unwrap();
    let fork = server.open("trial");
    fork.run("DELETE FROM t WHERE id > 5; VACUUM");
    assert_eq!(original.number("SELECT count(*) FROM t"), 2400);
    assert_eq!(fork.number("SELECT count(*) FROM t"), 5);
    original.assert_intact();
    fork.assert_intact();
}

#[test]
fn a_named_snapshot_is_read_only_and_stays_put_beside_the_latest_state() {
    let mut server = Server::start();
    let latest = server.create("shop", COUNTER);
    server.client().create_snapshot("before").unwrap();
    latest.run("UPDATE counter SET n = 5");
    let uri = format!("{}&snapshot=before", server.uri("shop"));
    let old = open(&uri);
    assert_eq!(old.failure("UPDATE counter SET n = 9"), ErrorCode::ReadOnly);

    latest.run(&format!("ATTACH '{uri}' AS old"));
    latest.run("BEGIN; SELECT n FROM old.counter; UPDATE main.counter SET n = n + 1 + (SELECT n FROM old.counter); COMMIT");
    server.restart();
    assert_eq!([&old, &latest].map(|database| database.number(VALUE)), [0, 6]);

    for (name, snapshot, cause) in [
        ("shop", "other", "no snapshot named"),
        ("new", "before", "no table named"),
        ("shop", "", "snapshot is empty"),
    ] {
        assert_refused(&format!("{}&snapshot={snapshot}", server.uri(name)), cause);
    }
    assert_eq!(server.client().tables().unwrap().len(), 1);
}
