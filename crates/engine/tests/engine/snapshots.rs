//! Snapshots and their limits.

use std::time::Duration;

use eeva_engine::Error;

use crate::support::*;

#[test]
fn a_snapshot_outlives_evictions_checkpoints_and_its_table() {
    let (_disk, store, table) = fresh(|_| {});
    write_each(&store, table, 0..200, |_| 1);
    let snapshot = store.open_snapshot().unwrap().id;
    for stamp in 2..6 {
        write_each(&store, table, 0..200, |_| stamp);
    }
    block_on(store.drop_table(table)).unwrap();
    block_on(store.checkpoint()).unwrap();
    assert_eq!(stamps(&store.at(snapshot).unwrap(), table, 0..200).unwrap(), [1; 200]);
    // The versions between the snapshot and the drop were not kept.
    eventually("the old versions are kept", || store.stats().old_versions == 200);

    store.close_snapshot(snapshot);
    store.close_snapshot(snapshot);
    assert!(matches!(store.at(snapshot), Err(Error::NoSuchSnapshot)));
    eventually("the old versions are released", || store.stats().old_versions == 0);
}

#[test]
fn past_the_space_budget_the_oldest_expires_and_writers_go_on() {
    let (_disk, store, table) = fresh(|options| options.snapshot_bytes = 50 * PAGE_SIZE as u64);
    write(&store, table, 0..40, 1).unwrap();
    let older = store.open_snapshot().unwrap().id;
    write(&store, table, 0..40, 2).unwrap();
    let newer = store.open_snapshot().unwrap().id;
    assert!(store.at(older).is_ok());
    write(&store, table, 0..40, 3).unwrap();
    assert!(matches!(store.at(older), Err(Error::NoSuchSnapshot)));
    assert_eq!(stamps(&store.at(newer).unwrap(), table, 0..40).unwrap(), [2; 40]);
}

#[test]
fn a_lasting_snapshot_passes_the_budget_until_the_disk_is_full() {
    let (disk, store, table) = fresh(|options| options.snapshot_bytes = 50 * PAGE_SIZE as u64);
    let large = create(&store, "large");
    write(&store, large, 0..400, 1).unwrap();
    let (lasting, ordinary) =
        (store.open_lasting_snapshot().unwrap().id, store.open_snapshot().unwrap().id);
    block_on(store.drop_table(large)).unwrap();
    assert!(matches!(store.at(ordinary), Err(Error::NoSuchSnapshot)));
    // What the lasting snapshot keeps does not count against a later snapshot.
    let later = store.open_snapshot().unwrap().id;
    for stamp in 1..3 {
        write(&store, table, 0..10, stamp).unwrap();
    }
    assert!(store.at(later).is_ok());
    assert_eq!(stamps(&store.at(lasting).unwrap(), large, 0..400).unwrap(), [1; 400]);

    disk.set_faults(|faults| faults.capacity_bytes = Some(0));
    write(&store, table, 0..300, 3).unwrap();
    assert!(matches!(store.at(lasting), Err(Error::NoSuchSnapshot)));
}

#[test]
fn an_idle_snapshot_expires_and_frees_its_place() {
    let (_disk, store, _) = fresh(|options| options.snapshot_timeout = Duration::from_millis(1));
    let snapshot = store.open_snapshot().unwrap().id;
    eventually("the snapshot expires", || store.stats().expired_snapshots == 1);
    assert!(matches!(store.at(snapshot), Err(Error::NoSuchSnapshot)));
    assert_eq!(store.stats().open_snapshots, 0);
}

#[test]
fn snapshots_are_limited_and_end_with_the_store() {
    let (disk, store, _) = fresh(|options| options.max_snapshots = 1);
    let snapshot = store.open_snapshot().unwrap().id;
    assert!(matches!(store.open_snapshot(), Err(Error::Exhausted(_))));
    store.close().unwrap();
    let store = reopen(&disk);
    assert_ne!(store.open_snapshot().unwrap().id, snapshot);
    assert!(matches!(store.at(snapshot), Err(Error::NoSuchSnapshot)));
}
