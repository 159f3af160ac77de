//! Bytes that change on disk after they were synced.

use std::time::Duration;

use eeva_disk::SimDisk;
use eeva_engine::{Error, Health, Options, PageNo};
use rand::{Rng, SeedableRng, rngs::SmallRng};

use crate::{model::Model, support::*};

const SUPERBLOCKS: [usize; 2] = [0, 65_536];

fn flip(disk: &SimDisk, file: &str, offset: usize) {
    disk.with_bytes(file, |bytes| bytes[offset] ^= 0x10).unwrap();
}

fn find(disk: &SimDisk, file: &str, stamp: u64) -> usize {
    let wanted = &page(stamp)[..64];
    let find = |bytes: &mut [u8]| bytes.windows(64).position(|window| window == wanted);
    disk.with_bytes(file, find).unwrap().unwrap()
}

fn refusal(disk: &SimDisk) -> String {
    assert!(!checked(disk).is_sound());
    open(disk, small_options()).err().unwrap().to_string()
}

/// Pages 0 to 4, stamped 101 to 105, in five synced commits that only the WAL has.
fn crashed() -> SimDisk {
    let (disk, store, table) = fresh(|_| {});
    write_each(&store, table, 0..5, |number| 101 + number);
    disk.after_power_loss()
}

#[test]
fn a_bad_page_is_lost_alone_and_a_write_repairs_it() {
    let (disk, store, table) = fresh(|_| {});
    write_each(&store, table, 0..3, |number| 101 + number);
    store.close().unwrap();
    flip(&disk, DATA, find(&disk, DATA, 102) + 999);

    let report = checked(&disk);
    let named: Vec<_> =
        report.damaged_pages.iter().map(|bad| (&*bad.table_name, bad.page)).collect();
    assert_eq!((named, report.pages), (vec![("table", PageNo(1))], 3));
    let store = reopen(&disk);
    assert!(
        matches!(stamps(&store.latest(), table, 0..3), Err(Error::DamagedPage(page)) if page.number.0 == 1)
    );
    assert_eq!(stamps(&store.latest(), table, [0, 2]).unwrap(), [101, 103]);
    write(&store, table, [1], 7).unwrap();
    store.close().unwrap();
    assert!(checked(&disk).is_sound());
}

#[test]
fn either_superblock_may_be_damaged_without_losing_a_commit() {
    // The magic number, the format version and a field.
    for offset in SUPERBLOCKS.into_iter().flat_map(|copy| [copy, copy + 9, copy + 40]) {
        let disk = crashed();
        flip(&disk, DATA, offset);
        assert!(checked(&disk).problems[0].contains("superblock"));
        let store = reopen(&disk);
        assert_eq!(Model::of(&store, None).unwrap().written_pages(), 5);
        store.close().unwrap();
        assert!(checked(&disk).is_sound());
    }
    let disk = crashed();
    for copy in SUPERBLOCKS {
        flip(&disk, DATA, copy + 40);
    }
    assert!(refusal(&disk).contains("both superblocks"));
}

#[test]
fn a_failed_read_beside_a_torn_superblock_is_not_reported_as_damage() {
    let disk = crashed();
    flip(&disk, DATA, 40);
    disk.cut_after(1);
    assert!(matches!(open(&disk, small_options()), Err(Error::Io { .. })));
    assert!(open(&disk.after_kill(), small_options()).is_ok());
}

#[test]
fn damage_in_the_middle_of_the_log_is_refused_and_located() {
    for in_header in [false, true] {
        let disk = crashed();
        let page_offset = find(&disk, WAL, 103);
        let batch = page_offset / 4096 * 4096;
        flip(&disk, WAL, if in_header { batch + 10 } else { page_offset });
        let place = if in_header { batch + 8192 } else { batch };
        let message = refusal(&disk);
        assert!(message.contains(&format!("offset {place} of eeva.log")), "{message}");
    }
}

#[test]
fn commits_after_a_torn_tail_survive_and_the_tail_never_returns() {
    let disk = crashed();
    let torn = find(&disk, WAL, 105);
    flip(&disk, WAL, torn);
    let store = reopen(&disk);
    let table = store.latest().table_named("table").unwrap();
    assert_eq!(table.page_count, 4);
    write(&store, table.id, [0], 9).unwrap();

    let disk = disk.after_power_loss();
    flip(&disk, WAL, torn);
    let store = reopen(&disk);
    assert_eq!(store.latest().table(table.id).unwrap().page_count, 4);
    assert_eq!(stamps(&store.latest(), table.id, 0..4).unwrap(), [9, 102, 103, 104]);
}

#[test]
fn a_check_says_that_a_damaged_last_record_is_dropped() {
    assert_eq!(checked(&crashed()).warnings, [""; 0]);
    // Each byte of the last batch's header, and one of its page.
    for offset in (0..32).chain([300]) {
        let disk = crashed();
        flip(&disk, WAL, find(&disk, WAL, 105) / 4096 * 4096 + offset);
        let report = checked(&disk);
        // The mark may have shown by now that the record had been synced.
        let said = [report.warnings, report.problems].concat();
        assert!(said.len() == 1 && said[0].contains("after version 5"), "{offset}: {said:?}");
    }
}

#[test]
fn the_log_of_another_store_is_refused() {
    let (disk, other) = (crashed(), crashed());
    let label = other.with_bytes(WAL, |bytes| bytes[..4096].to_vec()).unwrap();
    disk.with_bytes(WAL, |bytes| bytes[..4096].copy_from_slice(&label)).unwrap();
    assert!(refusal(&disk).contains("not this store's log"));
}

#[test]
fn no_flipped_bit_in_the_data_file_gives_a_wrong_answer() {
    let (disk, store, _) = filled(0..3, 5);
    let model = Model::of(&store, None).unwrap();
    store.close().unwrap();
    let places = disk.with_bytes(DATA, |bytes| {
        let slots = (128 << 10..bytes.len()).step_by(PAGE_SIZE);
        Vec::from_iter(slots.filter(|&at| bytes[at..][..PAGE_SIZE] != page(0)))
    });
    let (mut rng, mut repaired, mut lost) = (SmallRng::seed_from_u64(3), 0, 0);
    for place in places.unwrap() {
        let copy = disk.after_kill();
        flip(&copy, DATA, place + rng.random_range(0..PAGE_SIZE));
        let report = checked(&copy);
        match Model::of(&reopen(&copy), None) {
            Ok(found) => assert!(report.damaged_pages.is_empty() && found == model),
            Err(Error::DamagedPage(_)) if !report.is_sound() => lost += 1,
            Err(error) => panic!("{error}"),
        }
        repaired += report.problems.len();
    }
    // A block and its index, each twice.
    assert_eq!((repaired, lost), (4, 3));
}

/// The copies of the map's blocks that hold a table's name.
fn map_blocks(disk: &SimDisk) -> Vec<usize> {
    let find = |bytes: &mut [u8]| {
        let slots = (128 << 10..bytes.len()).step_by(PAGE_SIZE);
        slots
            .filter(|&at| bytes[at..][..PAGE_SIZE].windows(5).any(|window| window == b"table"))
            .collect()
    };
    disk.with_bytes(DATA, find).unwrap()
}

fn scrubbing(options: &mut Options) {
    (options.scrub_rate, options.scrub_interval) = (1 << 30, Duration::from_millis(1));
}

#[test]
fn a_start_repairs_one_copy_of_the_map_and_refuses_without_both() {
    let (disk, store, _) = filled(0..3, 5);
    store.close().unwrap();
    let [first, second] = map_blocks(&disk)[..] else { panic!("the map is not there twice") };
    assert!(first.abs_diff(second) > PAGE_SIZE);
    flip(&disk, DATA, first + 9);
    let (repaired, disk) = (disk.after_kill(), disk.after_kill());
    let store = open_with(&repaired, scrubbing);
    eventually("a pass ends", || store.stats().scrub_passes > 0);
    assert_eq!(store.stats().map_faults, 1);
    assert!(checked(&repaired.after_power_loss()).is_sound());

    flip(&disk, DATA, second + 9);
    assert!(refusal(&disk).contains("both copies of a block of the page map"));
}

#[test]
fn the_scrub_repairs_a_map_that_has_lost_both_copies() {
    let (disk, store, table) = fresh(scrubbing);
    write(&store, table, 0..3, 5).unwrap();
    block_on(store.checkpoint()).unwrap();
    let blocks = map_blocks(&disk);
    let corrupt = |bytes: &mut [u8]| {
        for at in &blocks {
            bytes[at + 9] ^= 1;
        }
    };
    disk.with_bytes(DATA, corrupt).unwrap();
    let passes = store.stats().scrub_passes;
    eventually("two more passes end", || store.stats().scrub_passes > passes + 1);
    // A pass that was between the two copies saw only one fault, and its rewrite repaired both.
    assert!((1..=2).contains(&store.stats().map_faults));
    assert!(checked(&disk.after_power_loss()).is_sound());
    let store = reopen(&disk.after_power_loss());
    assert_eq!(stamps(&store.latest(), table, 0..3).unwrap(), [5; 3]);
}

#[test]
fn a_damaged_page_is_reported_until_its_last_reference_goes() {
    let (disk, store, table) = fresh(scrubbing);
    write(&store, table, [0], 101).unwrap();
    let fork = block_on(store.fork(&[(table, "fork")], None)).unwrap()[0].id;
    block_on(store.create_snapshot("before")).unwrap();
    block_on(store.checkpoint()).unwrap();
    flip(&disk, DATA, find(&disk, DATA, 101) + 999);
    assert!(block_on(store.damage_changed(false)));
    assert_eq!((store.stats().damaged_pages, store.health()), (1, Health::Serving));

    let users = |disk: &SimDisk| {
        let damaged = checked(disk).damaged_pages;
        Vec::from_iter(damaged.iter().map(|bad| (bad.table, bad.snapshot.is_some())))
    };
    store.close().unwrap();
    assert_eq!(users(&disk), [(table, false), (fork, false)]);
    let store = open_with(&disk, scrubbing);
    for table in [table, fork] {
        write(&store, table, [0], 7).unwrap();
    }
    store.close().unwrap();
    assert!(matches!(users(&disk)[..], [(_, true)]));

    let store = open_with(&disk, scrubbing);
    assert!(block_on(store.damage_changed(false)));
    block_on(store.drop_snapshot("before")).unwrap();
    assert!(!block_on(store.damage_changed(true)));
}

#[test]
fn damage_that_a_read_has_met_is_reported_until_it_is_gone_through_restarts() {
    let (disk, store, table) = filled(0..200, 5);
    write(&store, table, [199], 101).unwrap();
    store.close().unwrap();
    flip(&disk, DATA, find(&disk, DATA, 101) + 999);
    // No pass gets as far as the last page.
    let start = || open_with(&disk, |options| options.scrub_rate = 1);

    let store = start();
    assert!(stamps(&store.latest(), table, 199..200).is_err());
    eventually("the damage is found", || store.stats().damaged_pages == 1);
    store.close().unwrap();

    let store = start();
    eventually("the damage is found again", || store.stats().damaged_pages == 1);
    assert!(block_on(store.damage_changed(false)));
    write(&store, table, [199], 7).unwrap();
    assert!(!block_on(store.damage_changed(true)));
}

#[test]
fn a_pass_of_the_scrub_goes_on_after_a_restart() {
    let (disk, store, table) = fresh(|_| {});
    for part in 0..5 {
        write(&store, table, 200 * part..200 * (part + 1), 5).unwrap();
    }
    store.close().unwrap();
    let mut options = small_options();
    (options.scrub_rate, options.scrub_interval) = (1 << 20, Duration::from_millis(1));
    // Each run is stopped after a third of the pages.
    let has_ended_a_pass = (0..10).any(|_| {
        let store = open(&disk, options.clone()).unwrap();
        eventually("the scrub is under way", || {
            store.stats().scrubbed_pages > 300 || store.stats().scrub_passes > 0
        });
        let passes = store.stats().scrub_passes;
        store.close().unwrap();
        passes > 0
    });
    assert!(has_ended_a_pass);
}

#[test]
fn repairing_a_superblock_does_not_risk_the_only_intact_one() {
    for (seed, damaged) in (0..20).zip(SUPERBLOCKS.into_iter().cycle()) {
        let disk = SimDisk::new(seed);
        let _store = open_with(&disk, scrubbing);
        let cutter = disk.clone();
        disk.before_write(move |data| {
            if data.starts_with(b"eevadata") && !cutter.is_cut() {
                cutter.cut_after(1);
            }
        });
        flip(&disk, DATA, damaged + 20);
        eventually("the power is cut", || disk.is_cut());
        let after = disk.after_power_loss();
        disk.before_write(|_| {});
        after.before_write(|_| {});
        reopen(&after);
    }
}

#[test]
fn a_stop_leaves_a_small_map_fresh() {
    let (disk, store, table) = fresh(|options| options.log_bytes = 64 << 20);
    write(&store, table, 0..3, 5).unwrap();
    block_on(store.checkpoint()).unwrap();
    for at in map_blocks(&disk) {
        flip(&disk, DATA, at + 9);
    }
    store.close().unwrap();
    assert!(checked(&disk).is_sound());
}
