//! Commits that log only what they change.

use std::{
    ops::Range,
    pin::pin,
    sync::{Arc, Barrier},
    time::Duration,
};

use eeva_disk::SimDisk;
use eeva_engine::{Error, Observer, Op, Options, PageId, Store, TableId};
use futures::FutureExt;
use rand::{Rng, SeedableRng, rngs::SmallRng};

use crate::support::*;

/// Pages 0 to 15, each like the others and stamped with its number, in the data file and the pool.
fn checkpointed(adjust: impl FnOnce(&mut Options)) -> (SimDisk, Store, TableId) {
    let (disk, store, table) = fresh(adjust);
    // So that no commit waits for the file to grow.
    let spacer = create(&store, "spacer");
    write(&store, spacer, 0..400, 1).unwrap();
    block_on(store.drop_table(spacer)).unwrap();
    assert_eq!(page_slots(&store), 0);
    write_each(&store, table, 0..16, similar);
    // After this, no checkpoint starts by itself.
    assert_eq!(page_slots(&store), 16);
    (disk, store, table)
}

/// Commits the pages, and returns how much that added to the WAL.
fn logged_bytes(store: &Store, table: TableId, pages: Range<u64>, stamp: u64) -> usize {
    let before = store.stats().log_written_bytes;
    write(store, table, pages, stamp).unwrap();
    (store.stats().log_written_bytes - before) as usize
}

fn offset_of(disk: &SimDisk, stamp: u64) -> usize {
    let find = |file: &mut [u8]| file.chunks(PAGE_SIZE).position(|slot| slot == page(stamp));
    disk.with_bytes(DATA, find).unwrap().unwrap() * PAGE_SIZE
}

fn damage(disk: &SimDisk, stamp: u64) {
    let offset = offset_of(disk, stamp);
    disk.with_bytes(DATA, |file| file[offset..][..PAGE_SIZE].fill(0x55)).unwrap();
}

/// The stamp of each of the 16 pages after a start, or `None` if it is damaged. The check must agree.
fn recovered(disk: &SimDisk, table: TableId) -> Vec<Option<u64>> {
    let report = checked(disk);
    let store = reopen(disk);
    let found = (0..16).map(|number| match stamps(&store.latest(), table, [number]) {
        Ok(stamps) => Some(stamps[0]),
        Err(Error::DamagedPage(_)) => None,
        Err(error) => panic!("{error}"),
    });
    let found: Vec<_> = found.collect();
    let damaged = (0..16).filter(|&number| found[number as usize].is_none());
    assert!(damaged.eq(report.damaged_pages.iter().map(|damaged| damaged.page.0)), "{report:?}");
    assert_eq!(report.problems, [""; 0]);
    found
}

#[test]
fn small_changes_to_many_pages_take_one_block_of_the_log() {
    let (disk, store, table) = checkpointed(|_| {});
    let logged_for = |stamp| logged_bytes(&store, table, 0..8, stamp) / PAGE_SIZE;
    let blocks = [similar(100), similar(101), 7, similar(102), similar(103)].map(logged_for);
    assert_eq!(blocks, [1, 1, 9, 9, 1]);
    assert_eq!(recovered(&disk.after_power_loss(), table)[..8], [Some(similar(103)); 8]);
}

#[test]
fn deltas_resume_soon_after_a_long_run_of_whole_pages() {
    let (_disk, store, table) = checkpointed(|_| {});
    for stamp in 1..200 {
        write(&store, table, [15], stamp).unwrap();
    }
    let mut logged = (100..120).map(|stamp| logged_bytes(&store, table, 0..1, similar(stamp)));
    assert!(logged.any(|bytes| bytes == PAGE_SIZE));
    assert!(logged.all(|bytes| bytes == PAGE_SIZE));
}

#[test]
fn a_damaged_base_harms_only_its_own_page() {
    for seed in 0..20 {
        let (mut rng, (disk, store, table)) = (SmallRng::seed_from_u64(seed), checkpointed(|_| {}));
        let mut wanted: Vec<_> = (0..16).map(|number| Some(similar(number))).collect();
        for stamp in (100..106).map(similar) {
            let numbers = [0, rng.random_range(1..16), rng.random_range(1..16)];
            write(&store, table, numbers, stamp).unwrap();
            for number in numbers {
                wanted[number as usize] = Some(stamp);
            }
        }
        let disk = disk.after_power_loss();
        damage(&disk, similar(0));
        wanted[0] = None;
        assert_eq!(recovered(&disk, table), wanted, "seed {seed}");
    }
}

#[test]
fn a_damaged_base_harms_nothing_once_the_page_is_written_back_or_whole() {
    let (disk, store, table) = checkpointed(|_| {});
    write(&store, table, [0], similar(100)).unwrap();
    write(&store, table, [1], similar(101)).unwrap();
    write(&store, table, [1], 7).unwrap();
    let disk = disk.after_kill();
    // A start that is cut short has written the pages back, and left the WAL as it was.
    let has_written_back = |disk: &SimDisk| {
        disk.with_bytes(DATA, |file| file.chunks(PAGE_SIZE).any(|slot| slot == page(similar(100))))
    };
    let cut_short = (0..).map(|operations| {
        let disk = disk.after_kill();
        disk.cut_after(operations);
        assert!(open(&disk, small_options()).is_err());
        disk.after_kill()
    });
    let disk = cut_short.into_iter().find(|disk| has_written_back(disk).unwrap()).unwrap();
    for stamp in [similar(0), similar(1)] {
        damage(&disk, stamp);
    }
    disk.before_write(|bytes| {
        let is_only_copy = |written: &[u8]| written == page(similar(100));
        assert!(!bytes.chunks(PAGE_SIZE).any(is_only_copy), "a power cut could tear this");
    });
    assert_eq!(recovered(&disk, table)[..2], [Some(similar(100)), Some(7)]);
}

#[test]
fn a_read_error_under_a_base_loses_nothing_unless_that_is_accepted() {
    let (disk, store, table) = checkpointed(|_| {});
    write(&store, table, 0..2, similar(100)).unwrap();
    let disk = disk.after_power_loss();
    let offset = offset_of(&disk, similar(0)) as u64;
    disk.set_faults(|faults| faults.bad_sector = Some((DATA, offset)));
    let refusal = open(&disk, small_options()).err().unwrap().to_string();
    let (healed, disk) = (disk.after_kill(), disk.after_kill());
    healed.set_faults(|faults| faults.bad_sector = None);
    assert_eq!(recovered(&healed, table)[..2], [Some(similar(100)); 2]);

    let last = store.version();
    assert!(refusal.contains(&format!("--accept-loss-after {last}`")), "{refusal}");
    drop(open_with(&disk, |options| options.accept_loss_after = Some(last)));
    disk.set_faults(|faults| faults.bad_sector = None);
    assert_eq!(recovered(&disk, table)[..3], [None, Some(similar(100)), Some(similar(2))]);
}

#[test]
fn reads_that_fail_now_and_then_during_recovery_lose_nothing() {
    let (disk, store, table) = checkpointed(|_| {});
    write(&store, table, 0..16, similar(100)).unwrap();
    let disk = disk.after_power_loss();
    disk.set_faults(|faults| faults.read_errors = 0.1);
    assert!((0..1000).any(|_| open(&disk, small_options()).is_ok()));
    disk.set_faults(|faults| faults.read_errors = 0.0);
    assert_eq!(recovered(&disk, table), [Some(similar(100)); 16]);
}

#[test]
fn a_write_does_not_build_on_damage_that_the_scrub_has_found() {
    let (disk, store, table) =
        checkpointed(|options| options.scrub_interval = Duration::from_millis(5));
    damage(&disk, similar(0));
    assert!(block_on(store.damage_changed(false)));
    write(&store, table, [0], similar(100)).unwrap();
    assert_eq!(recovered(&disk.after_power_loss(), table)[0], Some(similar(100)));
}

#[test]
fn short_records_do_not_let_the_data_file_or_a_recovery_grow() {
    let (disk, store, table) = checkpointed(|_| {});
    let (log_pages, slots) =
        (small_options().log_bytes / PAGE_SIZE as u64, store.stats().used_slots);
    // Checkpoints lag behind, as on a slow disk.
    disk.before_write(|bytes| {
        if bytes.starts_with(b"eevadata") {
            std::thread::sleep(Duration::from_millis(200));
        }
    });
    for stamp in (100..130).map(similar) {
        write(&store, table, 0..8, stamp).unwrap();
        assert!(store.stats().used_slots < slots + log_pages + 40);
    }
}

/// Holds up the commit that writes page 999, while that is being sequenced.
struct Gate(Barrier);

impl Observer for Gate {
    fn page_accessed(&self, op: Op, page: PageId) {
        if op == Op::Write && page.number.0 == 999 {
            self.0.wait();
            self.0.wait();
        }
    }
}

#[test]
fn a_commit_that_is_overtaken_does_not_build_on_a_base_that_is_gone() {
    let gate = Arc::new(Gate(Barrier::new(2)));
    let (disk, store, table) = checkpointed(|options| options.observer = Some(gate.clone()));
    let mut overtaken = pin!(store.commit(writing(table, [0], similar(101))));
    std::thread::scope(|scope| {
        scope.spawn(|| write(&store, table, [999, 0], similar(100)).unwrap());
        gate.0.wait();
        assert!(overtaken.as_mut().now_or_never().is_none());
        gate.0.wait();
    });
    block_on(store.checkpoint()).unwrap();
    block_on(overtaken).unwrap();
    assert_eq!(recovered(&disk.after_power_loss(), table)[0], Some(similar(101)));
}
