//! Second mounts, replacements, outages, and servers that go back in time.

use std::time::Duration;

use eeva_volume::{Errno, Error, Options, ROOT, Volume};

use crate::support::*;

async fn assert_fails_every_call(volume: &Volume, file: u64) {
    assert_eq!(volume.read(file, 0, 1).await, Err(Errno::IO));
    assert_eq!(volume.write(file, 0, b"x").await, Err(Errno::IO));
    assert_eq!(volume.look_up(ROOT, b"file"), Err(Errno::IO));
    assert_eq!(volume.sync().await, Err(Errno::IO));
    assert!(volume.close().await.is_err());
}

#[tokio::test]
async fn a_second_mount_is_refused_also_right_after_a_restart() {
    let mut server = local_server();
    let first = try_open(&server, Options::default()).await.unwrap();
    assert!(matches!(try_open(&server, Options::default()).await, Err(Error::Mounted)));
    server.restart();
    assert!(matches!(try_open(&server, Options::default()).await, Err(Error::Mounted)));
    put(&first, "file", b"first").await;
    first.close().await.unwrap();
    assert_eq!(get(&try_open(&server, Options::default()).await.unwrap(), "file").await, b"first");
}

#[tokio::test]
async fn a_mount_that_was_taken_over_changes_nothing_and_reads_nothing_of_its_successor() {
    let server = local_server();
    for is_reading in [false, true] {
        let old = open(&server).await;
        let name = is_reading.to_string();
        let file = put(&old, &name, b"old").await;
        let new = open(&server).await;
        new.write(file, 0, b"new").await.unwrap();
        new.sync().await.unwrap();
        if is_reading {
            assert_eq!(old.read(file, 0, 3).await, Err(Errno::IO));
        } else {
            let _ = old.write(file, 0, &[1; PAGE_BYTES]).await;
            assert_eq!(old.sync().await, Err(Errno::IO));
        }
        assert!(matches!(old.failed().await, Error::TakenOver));
        assert_fails_every_call(&old, file).await;
        assert_eq!(get(&try_open_read_only(&server).await.unwrap(), &name).await, b"new");
        new.close().await.unwrap();
    }
}

#[tokio::test]
async fn an_idle_mount_notices_a_rollback_to_its_own_past_and_a_drop() {
    let server = local_server();
    let client = connect(server.address()).await;
    let volume = open(&server).await;
    let file = put(&volume, "file", b"before").await;
    let table = client.table(NAME).await.unwrap().id;
    let before = client.lasting_snapshot().await.unwrap();
    volume.write(file, 0, b"later!").await.unwrap();
    volume.sync().await.unwrap();
    before.fork_replacing(&[(table, NAME)]).await.unwrap();
    assert!(matches!(volume.failed().await, Error::Replaced));
    assert_fails_every_call(&volume, file).await;

    let volume = open(&server).await;
    assert_eq!(get(&volume, "file").await, b"before");
    client.drop_table(table).await.unwrap();
    assert!(matches!(volume.failed().await, Error::Dropped));
}

#[tokio::test]
async fn a_mount_goes_on_through_a_fork_a_rename_and_a_compaction() {
    let server = local_server();
    let client = connect(server.address()).await;
    let volume = open(&server).await;
    let file = put(&volume, "file", b"one").await;
    let table = client.table(NAME).await.unwrap().id;
    client.rename_table(table, "renamed").await.unwrap();
    client.fork(&[(table, NAME)]).await.unwrap();
    client.compact(|_| {}).await.unwrap();
    let fork = try_open(&server, Options::default()).await.unwrap();
    volume.write(file, 1, b"ld").await.unwrap();
    volume.sync().await.unwrap();
    assert_eq!(get(&volume, "file").await, b"old");
    assert_eq!(get(&fork, "file").await, b"one");
}

#[tokio::test]
async fn a_mount_does_not_go_on_over_lost_commits() {
    for is_reading in [false, true] {
        let mut server = local_server();
        let volume = open(&server).await;
        let file = put(&volume, "file", b"old").await;
        let mut copy = server.copy();
        volume.write(file, 0, b"new").await.unwrap();
        volume.sync().await.unwrap();
        server.become_copy_of(&mut copy);
        if is_reading {
            assert_eq!(volume.read(file, 0, 3).await, Err(Errno::IO));
        } else {
            volume.write(file, 0, &[1; PAGE_BYTES]).await.unwrap();
            assert_eq!(volume.sync().await, Err(Errno::IO));
        }
        assert!(matches!(volume.failed().await, Error::LostCommits));
        assert_eq!(get(&open(&server).await, "file").await, b"old");
    }
}

#[tokio::test]
async fn closing_reports_lost_commits_that_nothing_else_has_noticed() {
    let mut server = local_server();
    let volume = open(&server).await;
    let mut copy = server.copy();
    put(&volume, "file", b"lost").await;
    server.become_copy_of(&mut copy);
    assert!(matches!(volume.close().await, Err(Error::LostCommits)));
}

#[tokio::test]
async fn a_long_outage_fails_calls_but_loses_nothing() {
    let mut server = local_server();
    let file = put(&open(&server).await, "file", &[1; 2 * PAGE_BYTES]).await;
    let mut options = taking_over();
    options.timeout = Duration::from_millis(100);
    let volume = try_open(&server, options).await.unwrap();
    server.stop();
    volume.write(file, 0, &[2; PAGE_BYTES]).await.unwrap();
    assert_eq!(volume.sync().await, Err(Errno::IO));
    assert_eq!(volume.read(file, PAGE_BYTES as u64, 1).await, Err(Errno::IO));
    server.restart();
    let synced = async { while volume.sync().await.is_err() {} };
    tokio::time::timeout(eeva_testkit::TIMEOUT, synced).await.unwrap();
    let stored = get(&try_open_read_only(&server).await.unwrap(), "file").await;
    assert!(stored == [[2; PAGE_BYTES], [1; PAGE_BYTES]].concat());

    server.stop();
    volume.write(file, 0, &[3; PAGE_BYTES]).await.unwrap();
    assert!(matches!(volume.close().await, Err(Error::Unsaved(_))));
}

#[tokio::test]
async fn a_read_only_volume_keeps_its_state_through_a_restart_or_fails() {
    for retains in [true, false] {
        let mut server = if retains { server_with_remote() } else { local_server() };
        let writer = open(&server).await;
        put(&writer, "same", b"same").await;
        let changed = put(&writer, "changed", b"old").await;
        let reader = try_open_read_only(&server).await.unwrap();
        writer.write(changed, 0, b"new").await.unwrap();
        writer.close().await.unwrap();
        assert_eq!(get(&reader, "changed").await, b"old");
        server.restart();
        assert_eq!(get(&reader, "same").await, b"same");
        let expected = if retains { Ok(b"old".to_vec()) } else { Err(Errno::IO) };
        assert_eq!(reader.read(changed, 0, 3).await, expected);
    }
}
