//! The list of the pool's pages, which only ever makes a start faster.

use std::{sync::Arc, thread, time::Duration};

use eeva_disk::{Disk, IoMode, OsDisk, SimDisk};
use eeva_engine::{Health, Op, Options, Store, TableId};

use crate::support::*;

const LIST: &str = "eeva.warm";

fn warm(frames: u64) -> Options {
    let mut options = small_options();
    (options.warm_restart, options.pool_bytes) = (true, frames * PAGE_SIZE as u64);
    options.policy_settings.half_life_turnovers = 8.0;
    options
}

/// A store of 300 pages with 64 frames, which has read pages 100 to 139, and the last ten of them often.
fn used(adjust: impl FnOnce(&mut Options)) -> (SimDisk, Store, TableId) {
    let (disk, store, table) = fresh(|options| {
        *options = warm(64);
        adjust(options);
    });
    write(&store, table, 0..300, 1).unwrap();
    for page in (100..140).chain((0..5).flat_map(|_| 130..140)) {
        stamps(&store.latest(), table, [page]).unwrap();
    }
    (disk, store, table)
}

fn warmed(disk: &SimDisk, frames: u64, pages: u64) -> Store {
    let store = open(disk, warm(frames)).unwrap();
    eventually("the pool is warm", || store.stats().warmed_pages == pages);
    store
}

fn misses_on(store: &Store, table: TableId, pages: impl IntoIterator<Item = u64>) -> u64 {
    let before = store.stats().misses(Op::Get);
    assert!(stamps(&store.latest(), table, pages).unwrap().iter().all(|&stamp| stamp > 0));
    store.stats().misses(Op::Get) - before
}

#[test]
fn a_restart_has_the_pages_of_the_last_run_and_a_smaller_pool_the_most_valued() {
    let (disk, store, table) = used(|_| {});
    store.close().unwrap();
    let store = warmed(&disk, 64, 40);
    assert_eq!((store.stats().hits(Op::Get), misses_on(&store, table, 100..140)), (0, 0));

    let (disk, store, table) = used(|_| {});
    store.close().unwrap();
    assert_eq!(misses_on(&warmed(&disk, 12, 12), table, 130..140), 0);
}

#[test]
fn a_store_that_is_killed_has_the_list_that_it_saved_on_its_way() {
    let (disk, store, table) = used(|options| options.warm_interval = Duration::from_millis(5));
    // Each page takes six bytes, and the list gives its length after its magic.
    let listed_pages = |bytes: &mut [u8]| {
        bytes.get(8).is_some_and(|&len| len != 0)
            && u64::from_le_bytes(bytes[8..16].try_into().unwrap()) == 32 + 6 * 40
    };
    eventually("the list is saved", || disk.with_bytes(LIST, listed_pages).unwrap_or(false));
    let disk = disk.after_kill();
    drop(store);
    assert_eq!(misses_on(&warmed(&disk, 64, 40), table, 100..140), 0);
}

#[test]
fn a_stale_list_loads_what_still_exists_as_it_is_now() {
    let (disk, store, table) = used(|_| {});
    let doomed = create(&store, "doomed");
    write(&store, doomed, 0..5, 1).unwrap();
    store.close().unwrap();

    let store = reopen(&disk);
    block_on(store.drop_table(doomed)).unwrap();
    truncate(&store, table, 120);
    write(&store, table, 100..110, 2).unwrap();
    store.close().unwrap();

    let store = warmed(&disk, 64, 20);
    assert_eq!(stamps(&store.latest(), table, 109..111).unwrap(), [2, 1]);
    assert_eq!(misses_on(&store, table, 100..120), 0);
}

#[test]
fn a_list_that_is_damaged_or_empty_is_ignored_and_replaced() {
    let spoilers: [fn(&SimDisk); 2] = [
        |disk| disk.with_bytes(LIST, |bytes| bytes[70] ^= 1).unwrap(),
        |disk| drop(disk.create(LIST).unwrap()),
    ];
    for spoil in spoilers {
        let (disk, store, table) = used(|_| {});
        store.close().unwrap();
        spoil(&disk);
        let mut options = warm(64);
        options.warm_interval = Duration::from_millis(5);
        let spoiled = disk.with_bytes(LIST, |bytes| bytes.to_vec()).unwrap();
        let store = open(&disk, options).unwrap();
        assert_eq!(misses_on(&store, table, [100]), 1);
        eventually("the list is replaced", || {
            disk.with_bytes(LIST, |bytes| *bytes != *spoiled).unwrap()
        });
        assert_eq!((store.stats().warmed_pages, store.health()), (0, Health::Serving));
        store.close().unwrap();
        warmed(&disk, 64, 1);
    }
}

#[test]
fn a_damaged_page_is_left_for_its_reader_to_find() {
    let (disk, store, table) = used(|_| {});
    write(&store, table, [105], 77).unwrap();
    store.close().unwrap();
    let spoil = |file: &mut [u8]| {
        for slot in file.chunks_mut(PAGE_SIZE).filter(|slot| **slot == *page(77)) {
            slot[9] ^= 1;
        }
    };
    disk.with_bytes("eeva.data", spoil).unwrap();
    let store = warmed(&disk, 64, 39);
    assert_eq!(store.stats().failed_reads, 0);
    assert!(stamps(&store.latest(), table, [105]).is_err());
}

#[test]
fn a_stop_does_not_wait_for_loads_whose_driver_is_not_run() {
    const PAGES: u64 = 4000;
    let directory = tempfile::tempdir().unwrap();
    let start = || {
        let disk = Arc::new(OsDisk::open(directory.path(), IoMode::Auto).unwrap());
        Store::open_disk(disk, warm(2 * PAGES)).unwrap()
    };
    let store = start();
    let table = create(&store, "table");
    for first in (0..PAGES).step_by(100) {
        write(&store, table, first..first + 100, 1).unwrap();
    }
    store.close().unwrap();

    let store = start();
    let idle_driver = store.read_drivers(1);
    eventually("loading has begun", || store.stats().page_reads > 0);
    let closing = thread::spawn(move || store.close());
    eventually("the store has closed", || closing.is_finished());
    closing.join().unwrap().unwrap();
    drop(idle_driver);
    assert_eq!(stamps(&start().latest(), table, [0, PAGES - 1]).unwrap(), [1, 1]);
}
