//! Other machines warm up from the writer's list in the remote.

use std::{fs, path::Path, thread, time::Duration};

use eeva_engine::{Access, Commit, Health, Op, Options, PageNo, Store, TableId};
use futures::executor::block_on;

use crate::support::grpc::*;

#[tokio::test]
async fn a_new_machine_and_a_promoted_replica_begin_with_the_last_writers_pages() {
    let remote = tempfile::tempdir().unwrap();
    let flag = remote_flag(remote.path());
    let (mut first, mut reader) = filled(&[&flag, "--pool-size=8MiB"], 500).await;
    let replica = Server::start(&[&flag, "--follow"]);
    stamps(&mut reader, 200..300).await.unwrap();
    drop(reader);
    assert!(tokio::task::spawn_blocking(move || first.stop()).await.unwrap().success());

    fs::write(remote.path().join("warm/999999-9999999999"), "of no writer").unwrap();
    succeeds(&mut replica.command("promote"));
    assert_has_pages(&replica).await;
    assert_has_pages(&Server::start(&[&flag])).await;
    let cold = Server::start(&[&flag, "--warm-restart=off"]);
    stamps_of(&cold, 200..300).await;
    assert_eq!(cold.metric("eeva_page_misses_total{access=\"get\"}"), 100.0);
}

async fn assert_has_pages(server: &Server) {
    server.await_metric("eeva_warmed_pages_total", 100.0);
    assert_eq!(stamps_of(server, 200..300).await, [1; 100]);
    assert_eq!(server.metric("eeva_page_misses_total{access=\"get\"}"), 0.0);
}

fn open(folder: &Path, name: &str, follow: bool) -> Store {
    let mut options = Options::default();
    options.warm_restart = true;
    options.warm_interval = Duration::from_millis(10);
    options.pool_bytes = 128 * PAGE_BYTES as u64;
    let mut remote = eeva_remote::Options::new(folder.join("remote").display().to_string());
    remote.follow = follow;
    eeva_remote::open(&folder.join(name), options, &remote).unwrap().0
}

fn resident_pages(store: &Store, table: TableId) -> u64 {
    store.occupancy().tables.get(&table).map_or(0, |counts| counts.resident_pages)
}

#[test]
fn an_idle_replica_follows_its_writers_pool_and_the_remote_keeps_one_list() {
    let folder = tempfile::tempdir().unwrap();
    let writer = open(folder.path(), "writer", false);
    let pages = Vec::from_iter((0..100).map(PageNo));
    let tables = ["first", "second"].map(|name| {
        let table = block_on(writer.create_table(name)).unwrap().id;
        let mut commit = Commit::default();
        for &page in &pages {
            commit.write(table, page, vec![1; PAGE_BYTES]);
        }
        block_on(writer.commit(commit)).map(|_| table).unwrap()
    });
    let replica = open(folder.path(), "replica", true);
    // The pool has room for only one of the tables.
    for table in tables {
        eventually("the replica has the table", || {
            block_on(writer.latest().read(table, &pages, Access::Get)).unwrap();
            resident_pages(&replica, table) >= 95
        });
    }
    assert_eq!(replica.stats().misses(Op::Get), 0);
    eventually("the remote has one list", || {
        let lists = fs::read_dir(folder.path().join("remote/warm")).unwrap();
        let names = lists.map(|entry| entry.unwrap().file_name().into_string().unwrap());
        names.filter(|name| !name.starts_with(".partial-")).count() == 1
    });
    writer.close().unwrap();
}

#[test]
fn a_remote_that_cannot_hold_lists_is_still_kept() {
    let folder = tempfile::tempdir().unwrap();
    open(folder.path(), "first", false).close().unwrap();
    fs::write(folder.path().join("remote/warm"), "not a folder").unwrap();
    let store = open(folder.path(), "second", false);
    block_on(store.create_table("table")).unwrap();
    let compacting = thread::spawn({
        let store = store.clone();
        move || block_on(store.compact(|_| {}))
    });
    eventually("the remote is compacted", || compacting.is_finished());
    compacting.join().unwrap().unwrap();
    assert_eq!(store.health(), Health::Serving);
}
