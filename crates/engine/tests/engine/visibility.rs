//! What readers see, and what committers are told, while a synced commit is not yet durable.

use std::{
    pin::pin,
    sync::{Mutex, mpsc},
};

use eeva_disk::SimDisk;
use eeva_engine::{Durability, Error, PageNo, TableId, Version};
use futures::FutureExt;

use crate::{model::Model, support::*};

/// No write to the WAL lands until the result is dropped.
fn stall_wal(disk: &SimDisk) -> mpsc::Sender<()> {
    let (release, released) = mpsc::channel();
    let released = Mutex::new(released);
    disk.before_write(move |data| {
        if data.starts_with(b"btch") {
            released.lock().unwrap().recv().unwrap_or_default();
        }
    });
    release
}

#[test]
fn nothing_shows_a_synced_commit_until_it_is_durable() {
    let (disk, store, table) = fresh(|_| {});
    let [dropped, renamed] = ["a", "b"].map(|name| create(&store, name));
    write(&store, dropped, 0..3, 1).unwrap();
    let version = write(&store, table, 0..3, 1).unwrap();
    let before = Model::of(&store, None).unwrap();
    let mut subscription = store.subscribe(vec![table, dropped]);
    subscription.take();

    let stall = stall_wal(&disk);
    // Each is abandoned, and must take effect all the same.
    assert!(store.commit(writing(table, 0..2, 2)).now_or_never().is_none());
    assert!(store.commit(writing(table, 1..3, 3)).now_or_never().is_none());
    assert!(store.rename_table(renamed, "c").now_or_never().is_none());
    assert!(store.create_snapshot("named").now_or_never().is_none());
    assert!(store.create_table("new").now_or_never().is_none());
    let mut dropping = pin!(store.drop_table(dropped));
    eventually("the drop is sequenced", || {
        dropping.as_mut().now_or_never().is_none() && store.stats().commits == 11
    });
    // This frees whatever the store takes for unused.
    block_on(store.checkpoint()).unwrap();
    assert_eq!(Model::of(&store, None).unwrap(), before);
    assert_eq!((store.version(), store.open_snapshot().unwrap().version), (version, version));
    assert!(subscription.changed().now_or_never().is_none());

    drop(stall);
    block_on(dropping).unwrap();
    block_on(subscription.changed()).unwrap();
    assert_eq!(subscription.take().1, [table, dropped]);
    assert_eq!(stamps(&store.latest(), table, 0..3).unwrap(), [2, 3, 3]);
}

#[test]
fn buffered_commits_and_refusals_wait_for_the_synced_commits_before_them() {
    let (disk, store, table) = filled(0..2, 1);
    let buffered = |stamp| writing(table, [1], stamp).durability(Durability::Buffered).clone();
    let stall = stall_wal(&disk);
    block_on(store.commit(buffered(2))).unwrap();
    assert_eq!(stamps(&store.latest(), table, 0..2).unwrap(), [1, 2]);

    let read_at = store.version();
    let keyed = writing(table, [0], 3).idempotency_key("key").clone();
    assert!(store.commit(keyed.clone()).now_or_never().is_none());
    assert!(store.create_table("taken").now_or_never().is_none());
    let commit = |commit| store.commit(commit).map(|outcome| outcome.map(drop)).boxed();
    let mut answers = [
        commit(buffered(4)),
        commit(keyed.clone().durability(Durability::Buffered).clone()),
        commit(buffered(5).require_table(table, read_at).clone()),
        store.create_table("taken").map(|outcome| outcome.map(drop)).boxed(),
        store.until_current(table).boxed(),
    ];
    assert!(answers.iter_mut().all(|answer| answer.now_or_never().is_none()));
    assert_eq!(stamps(&store.latest(), table, 0..2).unwrap(), [1, 2]);

    drop(stall);
    assert!(matches!(
        answers.map(block_on),
        [Ok(()), Ok(()), Err(Error::Conflict(_)), Err(Error::NameTaken(_)), Ok(())]
    ));
    assert_eq!(stamps(&store.latest(), table, 0..2).unwrap(), [3, 4]);
}

#[test]
fn a_commit_wakes_only_the_subscribers_of_its_tables() {
    let (_disk, store, busy) = fresh(|_| {});
    let quiet = ["a", "b"].map(|name| create(&store, name));
    let mut subscription = store.subscribe(quiet.to_vec());
    assert_eq!(subscription.take().1, quiet);
    write(&store, busy, [0], 1).unwrap();
    assert!(subscription.changed().now_or_never().is_none());

    let version = write(&store, quiet[1], [0], 1).unwrap();
    block_on(subscription.changed()).unwrap();
    let (reader, changed) = subscription.take();
    assert_eq!((reader.version(), changed), (version, vec![quiet[1]]));
    assert!(subscription.changed().now_or_never().is_none());
}

#[test]
fn another_commit_under_a_remembered_key_is_refused_through_restarts() {
    let (mut disk, mut store, table) = fresh(|_| {});
    let keyed = |pages, stamp| writing(table, pages, stamp).idempotency_key("key").clone();
    let version = block_on(store.commit(keyed(0..2, 1))).unwrap();
    // The key comes from memory, from the WAL, and from the stored map.
    for _ in 0..3 {
        let others = [
            keyed(0..2, 2),
            keyed(1..3, 1),
            keyed(0..1, 1),
            keyed(0..2, 1).resize(table, 9).clone(),
            keyed(0..2, 1).require_page(table, PageNo(0), version).clone(),
            writing(TableId(9), 0..2, 1).idempotency_key("key").resend_after(Version(0)).clone(),
        ];
        for other in others {
            assert!(
                matches!(block_on(store.commit(other)), Err(Error::KeyReused(original)) if original == version)
            );
        }
        let mut misplaced = store.commit_in_parts();
        block_on(misplaced.add(keyed(0..2, 1))).unwrap();
        assert!(matches!(block_on(misplaced.finish(Default::default())), Err(Error::Invalid(_))));
        let mut in_parts = store.commit_in_parts();
        block_on(in_parts.add(writing(table, [0], 1))).unwrap();
        assert_eq!(block_on(in_parts.finish(keyed(1..2, 1))).unwrap(), version);
        disk = disk.after_power_loss();
        store = reopen(&disk);
    }
}
