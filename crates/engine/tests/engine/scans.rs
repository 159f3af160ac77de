//! Scans show one state, and all that has changed.

use std::{collections::BTreeMap, time::Duration};

use eeva_engine::{Error, Result, Scan, ScanOptions, Store, TableId, Version};
use rand::{Rng, SeedableRng, rngs::SmallRng};

use crate::support::*;

/// The stamps of the rest of a scan, by page.
fn rest_of(scan: Scan) -> Result<BTreeMap<u64, u64>> {
    Ok(scanned(scan, 5)?.into_iter().collect())
}

fn changed_since(store: &Store, table: TableId, version: Version) -> Result<BTreeMap<u64, u64>> {
    let mut options = ScanOptions::default();
    options.newer_than = Some(version);
    rest_of(store.scan(table, options)?)
}

#[test]
fn a_scan_without_a_snapshot_shows_the_state_at_its_start() {
    let (_disk, store, table) = filled(0..100, 1);
    let mut scan = store.scan(table, ScanOptions::default()).unwrap();
    block_on(scan.next(1, |_| {})).unwrap();
    write(&store, table, [0, 99], 2).unwrap();
    block_on(store.drop_table(table)).unwrap();
    assert_eq!(rest_of(scan).unwrap(), (1..100).map(|page| (page, 1)).collect());
    assert_eq!((store.stats().open_snapshots, page_slots(&store)), (0, 0));
}

#[test]
fn a_scan_outlasts_its_snapshot_unless_the_table_has_changed() {
    let (_disk, store, table) = fresh(|options| options.snapshot_timeout = Duration::from_secs(1));
    let other = create(&store, "other");
    for table in [table, other] {
        write(&store, table, 0..3, 1).unwrap();
    }
    let [unchanged, changed] =
        [table, other].map(|table| store.scan(table, Default::default()).unwrap());
    write(&store, other, [2], 2).unwrap();
    eventually("the scan's snapshot expires", || store.stats().open_snapshots == 0);
    assert_eq!(rest_of(unchanged).unwrap().len(), 3);
    assert!(matches!(rest_of(changed), Err(Error::NoSuchSnapshot)));
}

#[test]
fn newer_than_brings_any_old_copy_up_to_date_through_truncations_and_restarts() {
    for seed in 0..10 {
        let mut rng = SmallRng::seed_from_u64(seed);
        let (mut disk, mut store, table) = fresh(|_| {});
        let mut copies = Vec::new();
        for stamp in 1..40 {
            match rng.random_range(0..8) {
                0..3 => truncate(&store, table, rng.random_range(0..200)),
                3 => {
                    if rng.random() {
                        store.close().unwrap();
                    }
                    disk = disk.after_power_loss();
                    store = reopen(&disk);
                }
                _ => {
                    let first = rng.random_range(0..130);
                    write(&store, table, first..first + rng.random_range(1..70), stamp).unwrap();
                }
            }
            let now = rest_of(store.scan(table, ScanOptions::default()).unwrap()).unwrap();
            copies.push((store.version(), now.clone()));
            let (version, mut copy) = copies[rng.random_range(0..copies.len())].clone();
            copy.extend(changed_since(&store, table, version).unwrap());
            let is_right = |(page, stamp): (&u64, &u64)| copy.get(page).unwrap_or(&0) == stamp;
            assert!(now.iter().all(is_right), "seed {seed}, step {stamp}");
        }
    }
}

#[test]
fn newer_than_lists_no_gap_of_a_sparse_table_unless_it_was_truncated() {
    let (disk, store, table) = fresh(|_| {});
    let version = write(&store, table, [0, 1 << 40], 1).unwrap();
    write(&store, table, [5], 2).unwrap();
    store.close().unwrap();
    let store = reopen(&disk);
    assert_eq!(changed_since(&store, table, version).unwrap(), [(5, 2)].into());

    truncate(&store, table, 1);
    write(&store, table, [1 << 41], 3).unwrap();
    assert!(matches!(changed_since(&store, table, version), Err(Error::Exhausted(_))));
    assert_eq!(changed_since(&store, table, Version(0)).unwrap(), [(0, 1), (1 << 41, 3)].into());
}

#[test]
fn newer_than_refuses_a_version_that_a_crash_lost_or_that_is_yet_to_come() {
    let (disk, store, table) = fresh(|_| {});
    let kept = write(&store, table, [0], 1).unwrap();
    let mut disk = disk.after_power_loss();
    // The skip comes from the start itself, and then from the stored map.
    for _ in 0..2 {
        let store = reopen(&disk);
        for unknown in [kept, store.version()].map(|version| Version(version.0 + 1)) {
            assert!(matches!(changed_since(&store, table, unknown), Err(Error::Invalid(_))));
        }
        for known in [kept, store.version()] {
            assert_eq!(changed_since(&store, table, known).unwrap().len(), 0);
        }
        disk = disk.after_kill();
        block_on(reopen(&disk).compact(|_| {})).unwrap();
    }
}
