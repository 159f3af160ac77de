//! Cuts the power under the real engine, again and again, and compares what is left with the model. It
//! must have each synced commit that was acknowledged, or that a reader saw.
//!
//! `EEVA_CUTS` sets how many cuts are made, and `EEVA_SEED` the first seed. A seed fixes the
//! operations and the disk's choices but not how threads interleave, so a failure may take a few
//! runs to repeat.

use std::panic::{AssertUnwindSafe, catch_unwind};

use eeva_disk::{Disk, Lie, SimDisk};
use eeva_engine::{Error, check_disk};
use futures::FutureExt;
use rand::{Rng, seq::IndexedRandom};

use crate::{
    fixture,
    support::*,
    workload::{Halt, OperationTally, Workload},
};

const CUTS_PER_SEED: u64 = 10;

#[derive(Debug, Default)]
struct Tally {
    while_creating: u64,
    while_migrating: u64,
    while_recovering: u64,
    while_serving: u64,
    kills_without_power_loss: u64,
    operations: OperationTally,
}

fn run_seed(seed: u64, lie: Option<Lie>, tally: &mut Tally) -> Result<(), String> {
    let (mut disk, mut workload, mut cuts) = (SimDisk::new(seed), Workload::new(seed), 0);
    if seed % 4 == 3 {
        workload.start_from(fixture::copy_format_1_to(&disk));
    }
    workload.tally = std::mem::take(&mut tally.operations);
    let short_transfers = *[0.0, 0.0, 0.2].choose(&mut workload.rng).unwrap();
    disk.set_faults(|faults| (faults.lie, faults.short_transfers) = (lie, short_transfers));
    while cuts < CUTS_PER_SEED {
        let phase = run_until_cut(&disk, &mut workload, tally).map_err(|halt| halt.to_string())?;
        let power_is_lost = workload.rng.random_bool(0.85);
        *if power_is_lost { phase } else { &mut tally.kills_without_power_loss } += 1;
        cuts += u64::from(power_is_lost);
        disk = if power_is_lost { disk.after_power_loss() } else { disk.after_kill() };
        disk.set_faults(|faults| (faults.read_errors, faults.write_errors) = (0.0, 0.0));
    }
    let store = open(&disk, workload.options()).map_err(|error| error.to_string())?;
    workload.resume(&store).map_err(|halt| halt.to_string())?;
    store.close().map_err(|error| error.to_string())?;
    tally.operations = workload.tally;
    let report = check_disk(&disk, |_, _| {}).map_err(|error| error.to_string())?;
    if report.is_sound() { Ok(()) } else { Err(format!("{report:?}")) }
}

/// One life of the store. Returns the counter for the phase that it ended in.
fn run_until_cut<'a>(
    disk: &SimDisk,
    workload: &mut Workload,
    tally: &'a mut Tally,
) -> Result<&'a mut u64, Halt> {
    let exists = disk.open("eeva.data").is_ok();
    let is_old = disk.with_bytes("eeva.data", |bytes| bytes[8] == 1).unwrap_or(false);
    if workload.rng.random_bool(if is_old { 0.8 } else { 0.3 }) {
        disk.cut_after(workload.rng.random_range(0..60));
        let opened = open(disk, workload.options());
        disk.cut_after(0);
        return match opened {
            Ok(_) => Ok(&mut tally.while_serving),
            Err(Error::Io { .. } | Error::Stopped(_)) if is_old => Ok(&mut tally.while_migrating),
            Err(Error::Io { .. } | Error::Stopped(_)) if exists => Ok(&mut tally.while_recovering),
            Err(Error::Io { .. } | Error::Stopped(_)) => Ok(&mut tally.while_creating),
            Err(error) => Err(error.into()),
        };
    }
    let store = open(disk, workload.options())?;
    workload.resume(&store)?;

    let rng = &mut workload.rng;
    let has_errors = rng.random_bool(0.15);
    let capacity = rng.random_bool(0.2).then(|| rng.random_range(0..1 << 20));
    disk.set_faults(|faults| {
        let chance = if has_errors { 0.01 } else { 0.0 };
        (faults.read_errors, faults.write_errors, faults.capacity_bytes) =
            (chance, chance, capacity);
    });
    disk.cut_after(rng.random_range(0..500));
    match (0..rng.random_range(0..120)).try_for_each(|_| workload.step(&store)) {
        Err(Halt::Store(Error::Io { .. } | Error::Stopped(_))) if has_errors || disk.is_cut() => {}
        outcome => outcome?,
    }
    // Once reads fail, the scrub is right to complain.
    let stats = store.stats();
    if stats.damaged_pages + stats.map_faults > 0 && !has_errors && !disk.is_cut() {
        return Err(Halt::Wrong(format!("the scrub found damage: {stats:?}")));
    }
    if workload.rng.random_bool(0.2) && store.close().is_ok() {
        workload.all_is_durable();
    }
    disk.cut_after(0);
    Ok(&mut tally.while_serving)
}

#[test]
fn nothing_acknowledged_or_seen_is_lost() {
    let mut tally = Tally::default();
    let seeds = seeds(setting("EEVA_CUTS", 2000).div_ceil(CUTS_PER_SEED));
    for seed in seeds.clone() {
        let outcome = catch_unwind(AssertUnwindSafe(|| run_seed(seed, None, &mut tally)));
        let outcome = outcome.unwrap_or_else(|_| Err("a panic".into()));
        outcome.unwrap_or_else(|failure| panic!("EEVA_SEED={seed} EEVA_CUTS=1 fails: {failure}"));
    }
    println!("{tally:?}");
    let counts = [
        tally.while_creating,
        tally.while_migrating,
        tally.while_recovering,
        tally.while_serving,
        tally.operations.forks_from_open_snapshots,
        tally.operations.replacements,
        tally.operations.named_snapshots,
        tally.operations.moved_pages,
        tally.operations.exact_slot_counts,
    ];
    assert!(seeds.start > 0 || !counts.contains(&0));
}

#[test]
fn concurrent_and_cancelled_commits_are_whole_after_a_cut() {
    // The last client's commits bypass the WAL.
    let pages =
        |client: u64| (0..[1, 3, 5, 20][client as usize]).map(move |index| 4 * index + client);
    for operations in (0..300).step_by(5) {
        let (disk, store, table) = filled(0..80, 1);
        disk.cut_after(operations);
        let run = |client| {
            let mut acknowledged = 1;
            loop {
                let _ = store.commit(writing(table, 100..102, acknowledged)).now_or_never();
                match block_on(store.commit(writing(table, pages(client), acknowledged + 1))) {
                    Ok(_) => acknowledged += 1,
                    Err(_) => return acknowledged,
                }
            }
        };
        let acknowledged = std::thread::scope(|scope| {
            [0, 1, 2, 3]
                .map(|client| scope.spawn(move || run(client)))
                .map(|thread| thread.join().unwrap())
        });
        let store = reopen(&disk.after_power_loss());
        for (client, last) in (0..).zip(acknowledged) {
            let found = stamps(&store.latest(), table, pages(client)).unwrap();
            assert!((last..=last + 1).contains(&found[0]), "{last}: {found:?}");
            assert!(found.iter().all(|stamp| *stamp == found[0]), "{last}: {found:?}");
        }
        let cancelled = stamps(&store.latest(), table, 100..102).unwrap_or(vec![0, 0]);
        assert_eq!(cancelled[0], cancelled[1]);
    }
}

fn assert_caught(lie: Lie) {
    let caught = (0..50).any(|seed| run_seed(seed, Some(lie), &mut Tally::default()).is_err());
    assert!(caught, "{lie:?} went unnoticed");
}

#[test]
fn a_missing_log_sync_is_caught() {
    assert_caught(Lie::IgnorePersistNow("eeva.log"));
}

#[test]
fn a_missing_sync_before_the_superblocks_is_caught() {
    assert_caught(Lie::IgnoreSync("eeva.data"));
}

#[test]
fn a_missing_sync_of_the_superblocks_is_caught() {
    assert_caught(Lie::IgnorePersistNow("eeva.data"));
}
