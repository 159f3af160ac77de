//! `at_time` and `at_version` open a database as it was.

use std::{
    path::Path,
    thread,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use rusqlite::ErrorCode;

use crate::support::*;

const ROWS: &str = "SELECT count(body) FROM t";

fn remote_in(directory: &Path) -> eeva_remote::Options {
    eeva_remote::Options::new(directory.join("remote").to_str().unwrap())
}

/// A server with a folder as its remote, which retains every commit.
fn with_remote() -> Server {
    Server::start_with(|config, directory| config.remote = Some(remote_in(directory)))
}

fn replica_of(writer: &Server) -> Server {
    let mut remote = remote_in(&writer.scratch(""));
    remote.follow = true;
    Server::start_with(|config, _| config.remote = Some(remote))
}

/// The parameter that opens the store's present version.
fn at_this_version(server: &Server) -> String {
    format!("&at_version={}", server.client().snapshot().unwrap().version())
}

/// The parameter that opens the present time. No commit shares its millisecond.
fn at_this_time() -> String {
    thread::sleep(Duration::from_millis(3));
    let millis = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_millis();
    thread::sleep(Duration::from_millis(3));
    format!("&at_time=@{}.{:03}", millis / 1000, millis % 1000)
}

#[test]
fn each_moment_keeps_its_own_pages_beside_the_present() {
    let server = with_remote();
    let latest = server.create("shop", COUNTER);
    for more in ["", "&cache=shared", "&page_cache=0", "&max_staleness=1s"] {
        let mut opened = Vec::new();
        for count in 0..3 {
            latest.run(&format!("UPDATE counter SET n = {count}"));
            for moment in [at_this_version(&server), at_this_time()] {
                opened.push((open(server.uri("shop") + &moment + more), count));
            }
        }
        latest.run("UPDATE counter SET n = 9");
        for (past, count) in opened.iter().chain(opened.iter().rev()) {
            assert_eq!(past.number(VALUE), *count, "{more}");
            assert_eq!(server.open("shop").number(VALUE), 9, "{more}");
            assert_eq!(past.failure("DELETE FROM counter"), ErrorCode::ReadOnly);
        }
    }
}

#[test]
fn lost_rows_are_copied_back_from_an_attached_past() {
    let server = with_remote();
    let latest = server.create("shop", FILL);
    let before = at_this_time();
    latest.run("DELETE FROM t WHERE id > 5; VACUUM");
    latest.attach(&(server.uri("shop") + &before), "old");
    latest.run("INSERT INTO main.t SELECT * FROM old.t WHERE id > 5");
    assert_eq!(latest.failure("DELETE FROM old.t"), ErrorCode::ReadOnly);
    assert_eq!(server.uncached("shop").number(ROWS), 2400);
    latest.assert_intact();
}

#[test]
fn a_dropped_table_opens_on_the_writer_and_on_a_replica() {
    let writer = with_remote();
    writer.create("shop", FILL);
    let moments = [at_this_version(&writer), at_this_time()];
    let client = writer.client();
    client.drop_table(client.table("shop").unwrap().id).unwrap();
    writer.create("shop", COUNTER);
    for server in [&writer, &replica_of(&writer)] {
        for moment in &moments {
            let past = open(server.uri("shop") + moment + "&page_cache=0");
            assert_eq!(past.number(ROWS), 2400);
        }
    }
}

#[test]
fn a_local_store_opens_its_restore_points() {
    let server =
        Server::start_with(|config, _| config.store.retain = Some(Duration::from_secs(3600)));
    server.create("shop", COUNTER);
    let before = at_this_version(&server);
    let client = server.client();
    client.drop_table(client.table("shop").unwrap().id).unwrap();
    assert_eq!(open(server.uri("shop") + &before).number(VALUE), 0);
}

#[test]
fn a_relative_time_stays_at_its_version_through_restarts() {
    let mut server = with_remote();
    let latest = server.create("shop", &format!("{FILL} {COUNTER}"));
    thread::sleep(Duration::from_millis(3));
    let past = open(server.uri("shop") + "&at_time=1ms+ago&page_cache=0");
    past.run("PRAGMA cache_size = 1");
    latest.run("DELETE FROM t WHERE id > 5; UPDATE counter SET n = 1");
    server.restart();
    assert_eq!(past.number(ROWS), 2400);
    past.run(&format!("BEGIN; {VALUE}"));
    server.restart();
    assert_eq!([past.number(ROWS), past.number(VALUE)], [2400, 0]);
}

#[test]
fn an_expired_snapshot_is_opened_again() {
    let server = Server::start_with(|config, directory| {
        config.remote = Some(remote_in(directory));
        config.store.snapshot_timeout = Duration::from_secs(1);
    });
    let latest = server.create("shop", FILL);
    // With a long lease, the snapshot is renewed too seldom to last.
    let past =
        open(server.uri("shop") + &at_this_version(&server) + "&page_cache=0&lease_timeout=1m");
    latest.run("DELETE FROM t WHERE id > 5");
    past.run("BEGIN; SELECT max(id) FROM t");
    thread::sleep(Duration::from_millis(2500));
    assert_eq!(past.number(ROWS), 2400);
}

#[test]
fn a_connection_stays_at_its_version_through_a_failover() {
    let mut writer = with_remote();
    let latest = writer.create("shop", FILL);
    let before = at_this_version(&writer);
    latest.run("DELETE FROM t WHERE id > 5");
    let replica = replica_of(&writer);
    let past = open(format!("{},{}{before}&page_cache=0", writer.uri("shop"), replica.address()));
    assert_eq!(past.number("SELECT max(id) FROM t"), 2400);
    writer.stop();
    replica.client().promote().unwrap();
    assert_eq!(past.number(ROWS), 2400);
}

#[test]
fn one_snapshot_serves_every_transaction() {
    let mut server = with_remote();
    server.create("shop", COUNTER);
    let past = open(server.uri("shop") + &at_this_version(&server));
    assert_eq!(past.number(VALUE), 0);
    server.stop();
    // With its pages cached, a transaction needs nothing from the server.
    assert_eq!(past.number(VALUE), 0);
}

#[test]
fn a_moment_that_cannot_be_opened_is_refused_with_its_cause() {
    let server = with_remote();
    server.create("shop", COUNTER);
    let before = at_this_version(&server);
    server.create("later", COUNTER);
    assert_refused(&(server.uri("later") + &before), "no table named \"later\" at that moment");
    assert_refused(&(server.uri("shop") + &before + "&snapshot=old"), "exclude each other");
    assert_refused(&(server.uri("shop") + "&at_time=2027-01-03+14:05"), "no time zone");

    for server in [server, Server::start()] {
        let long_ago = eeva_client::Moment::Time(UNIX_EPOCH + Duration::from_secs(1));
        let refusal = server.client().snapshot_at(long_ago).unwrap_err();
        assert_refused(&(server.uri("shop") + "&at_time=@1"), &refusal.to_string());
    }
}
