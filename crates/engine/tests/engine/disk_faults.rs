//! Disks that fill up or fail.

use std::{
    sync::{Arc, Mutex, mpsc},
    thread,
    time::Duration,
};

use eeva_engine::{Commit, Error, Health, Observer, Op, PageId};

use crate::support::*;

#[test]
fn a_full_disk_refuses_writes_serves_reads_allows_a_drop_and_resumes() {
    let (disk, store, table) = fresh(|_| {});
    let other = create(&store, "other");
    // Enough for the 30 pages below, and for the map's blocks that await a rewrite.
    let mut keyed = writing(other, 0..60, 9);
    keyed.idempotency_key(vec![1]);
    let version = block_on(store.commit(keyed.clone())).unwrap();
    disk.set_faults(|faults| faults.capacity_bytes = Some(2 << 20));
    let written = (0..).find(|&number| write(&store, table, [number], 1).is_err()).unwrap();
    assert!(matches!(write(&store, table, written..written + 40, 1), Err(Error::DiskFull)));
    assert_eq!(store.health(), Health::DiskFull);
    assert_eq!(block_on(store.commit(keyed)).unwrap(), version);

    // Checkpoints, more commits than the WAL holds, and recovery all work without new space.
    for _ in 0..100 {
        block_on(store.commit(Commit::default())).unwrap();
    }
    block_on(store.checkpoint()).unwrap();
    let disk = disk.after_power_loss();
    let store = reopen(&disk);
    assert_eq!(stamps(&store.latest(), table, 0..written).unwrap(), vec![1; written as usize]);

    block_on(store.drop_table(other)).unwrap();
    write(&store, table, written..written + 30, 2).unwrap();
    assert!(matches!(write(&store, table, 0..300, 3), Err(Error::DiskFull)));
    disk.set_faults(|faults| faults.capacity_bytes = None);
    eventually("writes resume", || store.health() == Health::Serving);
    write(&store, table, 0..300, 3).unwrap();
}

#[test]
fn a_failed_sync_is_never_retried_or_acknowledged() {
    let (disk, store, table) = fresh(|_| {});
    write(&store, table, [0], 1).unwrap();
    disk.set_faults(|faults| faults.write_errors = 1.0);
    assert!(matches!(write(&store, table, [1], 2), Err(Error::Stopped(_))));
    disk.set_faults(|faults| faults.write_errors = 0.0);
    assert!(matches!(write(&store, table, [2], 3), Err(Error::Stopped(_))));
    assert!(matches!(block_on(store.checkpoint()), Err(Error::Stopped(_))));
    assert!(matches!(store.health(), Health::Failed(cause) if cause.contains("log")));
    assert!(store.close().is_err());

    let store = reopen(&disk.after_power_loss());
    assert_eq!(stamps(&store.latest(), table, [0]).unwrap(), [1]);
    assert!(store.latest().table(table).unwrap().page_count < 3);
}

#[test]
fn a_failed_read_fails_only_itself() {
    let (disk, store, table) = filled(0..100, 1);
    disk.set_faults(|faults| faults.read_errors = 1.0);
    for number in 0..100 {
        assert!(matches!(stamps(&store.latest(), table, [number]), Err(Error::Io { .. })));
    }
    disk.set_faults(|faults| faults.read_errors = 0.0);
    assert_eq!(stamps(&store.latest(), table, 0..100).unwrap(), [1; 100]);
}

#[test]
fn a_panic_in_a_thread_stops_the_store() {
    struct Panics;
    impl Observer for Panics {
        fn log_synced(&self, _: Duration) {
            panic!("on purpose");
        }
    }
    let disk = eeva_disk::SimDisk::new(1);
    let store = open_with(&disk, |options| options.observer = Some(Arc::new(Panics)));
    assert!(matches!(block_on(store.commit(Commit::default())), Err(Error::Stopped(_))));
    assert!(matches!(store.health(), Health::Failed(cause) if cause.contains("panicked")));
}

#[test]
fn a_panic_half_way_through_a_commit_stops_the_store() {
    struct Panics;
    impl Observer for Panics {
        fn page_accessed(&self, _: Op, _: PageId) {
            panic!("on purpose");
        }
    }
    let (_disk, store, table) = fresh(|options| options.observer = Some(Arc::new(Panics)));
    assert!(thread::scope(|scope| scope.spawn(|| write(&store, table, [0], 1)).join()).is_err());
    assert!(matches!(block_on(store.checkpoint()), Err(Error::Stopped(_))));
}

#[test]
fn a_slow_write_back_never_lands_on_a_reused_slot() {
    let (disk, store, table) = fresh(|options| options.log_bytes = 64 << 20);
    let (started, has_started) = mpsc::channel();
    let (release, released) = mpsc::channel::<()>();
    let released = Mutex::new(released);
    disk.before_write(move |data| {
        if data.starts_with(&page(7)) && started.send(()).is_ok() {
            // If the store is correct, nothing can be reused until this gives up.
            let _ = released.lock().unwrap().recv_timeout(Duration::from_millis(300));
        }
    });
    write_each(&store, table, 0..64, |_| 7);
    has_started.recv().unwrap();
    drop(has_started);
    write(&store, table, 0..64, 8).unwrap();
    block_on(store.checkpoint()).unwrap();
    for first in (64..464).step_by(20) {
        write(&store, table, first..first + 20, 9).unwrap();
    }
    drop(release);
    store.close().unwrap();
    assert_eq!(checked(&disk).damaged_pages, []);
}

#[test]
fn a_checkpoint_waits_for_a_write_back_of_a_page_that_it_wrote_too() {
    let (disk, store, table) = fresh(|options| options.log_bytes = 64 << 20);
    let (started, has_started) = mpsc::channel();
    let (superblock, superblock_written) = mpsc::channel();
    let (verdict, overtaken) = mpsc::channel();
    let first = Mutex::new(Some(superblock_written));
    disk.before_write(move |data| {
        if data.starts_with(b"eevadata") {
            let _ = superblock.send(());
        }
        let held = data.starts_with(&page(7)).then(|| first.lock().unwrap().take()).flatten();
        if let Some(superblock_written) = held {
            started.send(()).unwrap();
            // If the store is correct, no superblock is written until this gives up.
            let written = superblock_written.recv_timeout(Duration::from_millis(300));
            verdict.send(written.is_ok()).unwrap();
        }
    });
    write_each(&store, table, 0..64, |_| 7);
    has_started.recv().unwrap();
    block_on(store.checkpoint()).unwrap();
    assert!(!overtaken.recv().unwrap());
}
