//! Where pages go in the data file, what a checkpoint costs, and giving space back.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    thread,
    time::Duration,
};

use eeva_disk::{Disk, SimDisk};
use eeva_engine::{Store, TableId};
use rand::{Rng, SeedableRng, rngs::SmallRng};

use crate::{model::Model, support::*};

fn file_bytes(disk: &SimDisk) -> u64 {
    ["eeva.data", "eeva.log"].iter().map(|name| disk.open(name).unwrap().size().unwrap()).sum()
}

/// A large table has been dropped, and lay before the 500 pages that are left.
fn with_a_gap(log_bytes: u64) -> (SimDisk, Store, TableId) {
    let (disk, store, table) = fresh(|options| options.log_bytes = log_bytes);
    let large = create(&store, "large");
    for run in 0..300 {
        write(&store, large, 10 * run..10 * run + 10, 1).unwrap();
    }
    write(&store, table, 0..500, 2).unwrap();
    block_on(store.drop_table(large)).unwrap();
    (disk, store, table)
}

#[test]
fn a_compaction_shortens_both_files_and_keeps_what_is_shared_so() {
    let (disk, store, table) = with_a_gap(8 << 20);
    let fork = block_on(store.fork(&[(table, "fork")], None)).unwrap()[0].id;
    block_on(store.create_snapshot("named")).unwrap();
    write(&store, fork, 0..100, 3).unwrap();
    let (model, before) = (Model::of(&store, None).unwrap(), file_bytes(&disk));

    let done = block_on(store.compact(|_| {})).unwrap();
    assert_eq!((done.bytes_before, done.bytes_after), (before, file_bytes(&disk)));
    assert!(done.moved_pages >= 500 && store.stats().log_bytes < 4 << 20, "{done:?}");
    assert!(store.stats().data_file_bytes < 800 * PAGE_SIZE as u64, "{:?}", store.stats());
    assert_eq!((page_slots(&store), Model::of(&store, None).unwrap()), (600, model.clone()));
    let store = reopen(&disk.after_power_loss());
    assert_eq!(Model::of(&store, None).unwrap(), model);
}

#[test]
fn a_compaction_works_on_a_full_disk() {
    let (disk, store, _) = with_a_gap(256 << 10);
    disk.set_faults(|faults| faults.capacity_bytes = Some(0));
    let done = block_on(store.compact(|_| {})).unwrap();
    assert!(done.bytes_after < done.bytes_before / 3, "{done:?}");
}

#[test]
fn a_compaction_expires_no_snapshot_and_says_that_one_holds_space() {
    let (disk, store, table) = with_a_gap(256 << 10);
    store.close().unwrap();
    let mut options = small_options();
    (options.snapshot_bytes, options.snapshot_timeout) =
        (520 * PAGE_SIZE as u64, Duration::from_secs(30));
    let store = open(&disk, options).unwrap();
    let snapshot = store.open_snapshot().unwrap().id;
    assert_eq!(block_on(store.compact(|_| {})).unwrap().held_pages, 256);
    let fork = block_on(store.fork(&[(table, "fork")], Some(snapshot))).unwrap()[0].id;
    store.close_snapshot(snapshot);
    assert_eq!(page_slots(&store), 500);
    assert_eq!(stamps(&store.latest(), fork, 0..500).unwrap(), [2; 500]);
}

#[test]
fn a_cut_at_any_point_of_a_compaction_beside_traffic_loses_nothing() {
    let (original, store, table) = with_a_gap(256 << 10);
    store.close().unwrap();
    for operations in (0..400).step_by(9) {
        let disk = original.after_kill();
        let (store, is_done) = (reopen(&disk), AtomicBool::new(false));
        disk.cut_after(operations);
        let acknowledged = thread::scope(|scope| {
            scope.spawn(|| {
                let _ = block_on(store.compact(|_| {}));
                is_done.store(true, Relaxed);
            });
            let works = |number: &u64| {
                let read = stamps(&store.latest(), table, [499 - number]);
                assert!(read.is_ok_and(|stamps| stamps == [2]) || disk.is_cut());
                !is_done.load(Relaxed) && write(&store, table, [*number], 3).is_ok()
            };
            (0..200).take_while(works).count()
        });
        let disk = disk.after_power_loss();
        let problems = checked(&disk).problems;
        assert!(problems.iter().all(|problem| problem.starts_with("superblock")), "{problems:?}");
        let found = stamps(&reopen(&disk).latest(), table, 0..500).unwrap();
        assert!(found[..acknowledged].iter().all(|stamp| *stamp == 3));
        assert!(found[acknowledged + 1..].iter().all(|stamp| *stamp == 2));
    }
}

#[test]
fn a_bulk_load_after_random_overwrites_lands_in_long_runs() {
    let (disk, store, table) = fresh(|options| options.log_bytes = 4 << 20);
    let mut rng = SmallRng::seed_from_u64(1);
    write(&store, table, 0..2000, 1).unwrap();
    for _ in 0..4000 {
        write(&store, table, [rng.random_range(0..2000)], 2).unwrap();
    }
    block_on(store.checkpoint()).unwrap();
    let writes = Arc::new(AtomicU64::new(0));
    let counted = writes.clone();
    disk.before_write(move |data| {
        _ = counted.fetch_add(data.starts_with(&page(3)).into(), Relaxed)
    });
    for run in 20..30 {
        write(&store, table, 100 * run..100 * run + 100, 3).unwrap();
    }
    assert!(writes.load(Relaxed) <= 40, "{writes:?}");
}

#[test]
fn checkpoints_of_one_page_cost_little_however_large_the_map() {
    let (_disk, store, table) = fresh(|_| {});
    let names = Vec::from_iter((0..3000).map(|index| format!("{index:0255}")));
    block_on(store.fork(&Vec::from_iter(names.iter().map(|name| (table, name.as_str()))), None))
        .unwrap();
    block_on(store.compact(|_| {})).unwrap();
    let before = store.stats();
    for stamp in 1..=10 {
        write(&store, table, [0], stamp).unwrap();
        block_on(store.checkpoint()).unwrap();
    }
    // The page, and two copies each of a block and of the end of the index.
    assert!(before.map_slots > 400 && store.stats().page_writes - before.page_writes <= 10 * 5);
}

#[test]
fn a_compaction_leaves_a_damaged_page_and_says_so() {
    let (disk, store, table) = with_a_gap(256 << 10);
    let spoil = |bytes: &mut [u8]| {
        bytes.chunks_mut(PAGE_SIZE).rfind(|slot| **slot == page(2)).unwrap()[0] ^= 1
    };
    disk.with_bytes("eeva.data", spoil).unwrap();
    assert_eq!(block_on(store.compact(|_| {})).unwrap().damaged_pages, 1);
    let readable = (0..500).filter(|page| stamps(&store.latest(), table, [*page]).is_ok());
    assert_eq!(readable.count(), 499);
}
