//! The buffer pool under the engine.

use std::{ops::Range, sync::Arc, thread};

use eeva_disk::OsDisk;
use eeva_engine::{
    Access, IoMode, Op, PageId, PageNo, PageRef, PolicyKind, ScanOptions, StartedRead, Store,
    TableId,
};
use futures::FutureExt;

use crate::support::*;

/// Writes the pages with each stamp in turn, and makes a checkpoint after each.
fn overwrite(store: &Store, table: TableId, pages: Range<u64>, stamps: Range<u64>) {
    for stamp in stamps {
        write(store, table, pages.clone(), stamp).unwrap();
        block_on(store.checkpoint()).unwrap();
    }
}

#[test]
fn concurrent_reads_never_show_part_of_a_commit_under_any_policy() {
    for &policy in PolicyKind::all() {
        let (_disk, store, table) =
            fresh(|options| (options.policy, options.partitions) = (policy, Some(3)));
        let group = |index: u64| (0..12).map(move |member| index % 20 + 20 * member);
        write(&store, table, 0..240, 1).unwrap();
        thread::scope(|scope| {
            for client in 0..6 {
                let store = &store;
                scope.spawn(move || {
                    for round in 0..40 {
                        write(store, table, group(client * 7 + round), client * 100 + round + 2)
                            .unwrap();
                        let seen =
                            stamps(&store.latest(), table, group(client + round * 3)).unwrap();
                        assert_eq!(seen, [seen[0]; 12], "{policy}");
                    }
                });
            }
        });
        assert!(store.stats().total(|partition| partition.evictions) > 0, "{policy}");
    }
}

#[test]
fn a_page_that_was_read_ahead_is_one_miss_and_one_reward() {
    let (_disk, store, table) =
        fresh(|options| (options.pool_bytes, options.partitions) = (8 << 20, Some(1)));
    let mut parts = store.commit_in_parts();
    block_on(parts.add(writing(table, 0..500, 1))).unwrap();
    block_on(parts.finish(Default::default())).unwrap();

    for expected_hits in [0, 500] {
        let (mut scan, mut hits) = (store.scan(table, ScanOptions::default()).unwrap(), 0);
        hits += block_on(scan.next(4, |_| {})).unwrap().unwrap();
        assert!(store.stats().page_reads > 4, "nothing was read ahead");
        while let Some(more) = block_on(scan.next(4, |_| {})).unwrap() {
            hits += more;
        }
        assert_eq!(hits, expected_hits);
    }
    let stats = store.stats();
    assert_eq!((stats.misses(Op::Scan), stats.hits(Op::Scan), stats.page_reads), (500, 500, 500));
    // A whole scan is worth beta to its table.
    let reward = store.occupancy().tables[&table].reward.unwrap();
    assert!((reward - 2.0 * 0.8).abs() < 0.02, "{reward}");
}

#[test]
fn unwritten_pages_and_version_scans_take_no_frame() {
    let (_disk, store, table) = filled(1000..1100, 1);
    assert_eq!(stamps(&store.latest(), table, 0..1000).unwrap(), [0; 1000]);
    let mut options = ScanOptions::default();
    options.versions_only = true;
    let mut written = 0;
    let mut scan = store.scan(table, options).unwrap();
    let count =
        |page: PageRef<'_>| written += u64::from(page.version.0 > 0 && page.data.is_empty());
    block_on(scan.next(usize::MAX, count)).unwrap();
    assert_eq!((written, store.stats().page_reads, store.occupancy().tables.len()), (100, 0, 0));
}

#[test]
fn reads_cancelled_while_the_kernel_has_their_buffers_harm_nothing() {
    for io in [IoMode::Auto, IoMode::Sync] {
        let directory = tempfile::tempdir().unwrap();
        let disk = Arc::new(OsDisk::open(directory.path(), io).unwrap());
        let store = Store::open_disk(disk, small_options()).unwrap();
        let table = create(&store, "table");
        for run in 0..10 {
            write(&store, table, run * 50..(run + 1) * 50, run + 1).unwrap();
        }
        let mut cancelled = 0;
        for first in (0..480).step_by(3) {
            let pages: Vec<_> = (first..first + 12).map(PageNo).collect();
            cancelled +=
                u32::from(store.latest().read(table, &pages, Access::Get).now_or_never().is_none());
            let other = (first * 7) % 500;
            let seen = stamps(&store.latest(), table, [first + 11, other]).unwrap();
            assert_eq!(seen, [(first + 11) / 50 + 1, other / 50 + 1]);
        }
        assert!(cancelled > 0);
    }
}

#[test]
fn a_started_read_keeps_its_version_and_counts_each_page_once() {
    let (_disk, store, table) = filled(1..200, 1);
    stamps(&store.latest(), table, [5]).unwrap();
    let start =
        |pages: &[PageNo]| store.read_batch(|batch| batch.start(None, table, pages, Access::Get));
    assert!(start(&[PageNo(200)]).is_err());
    let too_large = matches!(start(&[PageNo(7); 17]), Ok(StartedRead::Waiting(_)));
    assert!(too_large, "that is over a quarter of the pool");

    let Ok(StartedRead::Loading(started)) = start(&[9, 0, 5].map(PageNo)) else {
        panic!("page 9 was not in the pool")
    };
    overwrite(&store, table, 0..200, 2..5);
    let mut seen = Vec::new();
    let arrived = block_on(started.loaded()).unwrap();
    let hits = arrived.finish(|page| seen.push((page.number.0, stamp_of(page.data))));
    assert_eq!((seen, hits), (vec![(9, 1), (0, 0), (5, 1)], 1));
    assert_eq!((store.stats().misses(Op::Get), store.stats().hits(Op::Get)), (2, 1));
}

#[test]
fn a_read_that_must_wait_goes_on_from_where_it_started() {
    let (_disk, store, table) = filled(0..200, 1);
    let pages = Vec::from_iter((0..200).map(PageNo));
    let started = store.read_batch(|batch| batch.start(None, table, &pages, Access::Get));
    let Ok(StartedRead::Waiting(mut read)) = started else { panic!("that is more than the pool") };
    overwrite(&store, table, 0..200, 2..5);
    let mut seen = Vec::new();
    block_on(read.fetch()).unwrap();
    block_on(read.finish(|page| seen.push(stamp_of(page.data)))).unwrap();
    assert_eq!(seen, [1; 200]);
}

#[test]
fn each_read_of_a_batch_shows_its_snapshot_or_the_commits_before_it() {
    let (_disk, store, table) = fresh(|_| {});
    // Commits this large bypass the pool, so every read misses.
    write(&store, table, 0..100, 1).unwrap();
    let snapshot = store.open_snapshot().unwrap().id;
    write(&store, table, 0..100, 2).unwrap();

    let reads = store.read_batch(|batch| {
        let mut start =
            |snapshot, page| match batch.start(snapshot, table, &[PageNo(page)], Access::Get) {
                Ok(StartedRead::Loading(read)) => read,
                _ => panic!("page {page} was only on the disk"),
            };
        let mut reads =
            vec![start(None, 1), start(Some(snapshot), 2), start(None, 3), start(None, 3)];
        write(&store, table, 0..100, 3).unwrap();
        reads.push(start(None, 4));
        assert!(batch.start(None, table, &[PageNo(100)], Access::Get).is_err());
        assert_eq!(store.stats().page_reads, 0);
        store.close_snapshot(snapshot);
        // These would reuse the old versions' slots, if the batch did not keep them.
        overwrite(&store, table, 0..100, 4..7);
        reads
    });

    let mut seen = Vec::new();
    for read in reads {
        block_on(read.loaded()).unwrap().finish(|page| seen.push(stamp_of(page.data)));
    }
    assert_eq!((seen, store.stats().page_reads), (vec![2, 1, 2, 2, 3], 4));
}

#[test]
fn a_resident_read_keeps_its_bytes_and_prefetching_counts_as_nothing() {
    let (_disk, store, table) = filled(0..4, 1);
    let page_id = |(table, number)| PageId { table, number: PageNo(number) };
    store.latest().prefetch([(table, 1), (TableId(9), 1), (table, 1 << 50)].map(page_id));
    let started = store.read_batch(|batch| batch.start(None, table, &[PageNo(1)], Access::Get));
    let Ok(StartedRead::Hit(resident)) = started else { panic!("page 1 was in the pool") };
    overwrite(&store, table, 0..4, 2..40);
    assert_eq!(resident.finish(|page| assert_eq!(stamp_of(page.data), 1)), 1);
    assert_eq!((store.stats().misses(Op::Get), store.stats().hits(Op::Get)), (0, 1));
}

#[test]
fn a_scan_beside_gets_takes_short_steps_and_reads_little_ahead() {
    let (_disk, store, table) = fresh(|options| options.pool_bytes = 64 << 20);
    let mut parts = store.commit_in_parts();
    block_on(parts.add(writing(table, 0..1200, 1))).unwrap();
    block_on(parts.finish(Default::default())).unwrap();
    let mut scan = store.scan(table, ScanOptions::default()).unwrap();
    assert_eq!(scan.fair_step(), None);
    stamps(&store.latest(), table, 1100..1130).unwrap();
    assert_eq!(scan.fair_step(), Some(8));
    let reads_after_topping_up = |_| {
        scan.read_ahead();
        store.stats().page_reads - 30
    };
    assert_eq!([(); 5].map(reads_after_topping_up), [8, 16, 24, 32, 32]);

    eventually("the gets are forgotten", || scan.fair_step().is_none());
    assert!(scanned(scan, 4).unwrap().iter().map(|(number, _)| *number).eq(0..1200));
    assert_eq!(store.stats().page_reads, 1200);
}
