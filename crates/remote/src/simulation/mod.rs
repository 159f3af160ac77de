//! The real engine on a simulated disk and a simulated object store, compared with a model.
//!
//! `EEVA_LIVES` sets how many lives of a writer are run, `EEVA_CLUSTERS` how many writers with replicas, and
//! `EEVA_SEED` the first seed. A seed fixes the work and the faults, but not how the threads interleave.

mod bucket;
mod cases;
mod cluster;
mod linearizability;
mod model;
mod network;
mod process;
mod world;

use std::{panic, thread};

use bucket::Lie;
use linearizability::Lease;
use world::{LIVES_PER_SEED, Tally, World};

const THREADS: u64 = 4;

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().expect(name))
}

fn block_on<T>(work: impl Future<Output = T>) -> T {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let outcome = panic::catch_unwind(panic::AssertUnwindSafe(|| runtime.block_on(work)));
    // After a failure, a start may be paused for good.
    runtime.shutdown_background();
    outcome.unwrap_or_else(|failure| panic::resume_unwind(failure))
}

/// Runs each seed on a thread that is named after it.
fn for_each_seed(seeds: u64, run: impl Fn(u64) + Sync) {
    let first = setting("EEVA_SEED", 0);
    thread::scope(|scope| {
        for lane in 0..THREADS {
            let run = &run;
            scope.spawn(move || {
                for seed in (first + lane..first + seeds).step_by(THREADS as usize) {
                    let thread = thread::Builder::new().name(format!("seed {seed}"));
                    thread.spawn_scoped(scope, move || run(seed)).unwrap().join().unwrap();
                }
            });
        }
    });
}

#[test]
fn replicas_show_whole_commits_through_pruning_and_promotions() {
    let (seeds, tally) = (setting("EEVA_CLUSTERS", 24), Tally::default());
    for_each_seed(seeds, |seed| block_on(cluster::run(seed, &tally)));
    println!("{tally}");
    if seeds >= 24 {
        tally.require(cluster::EVENTS);
    }
}

#[test]
fn reads_from_a_writer_are_linearizable_through_takeovers_pauses_and_partitions() {
    let (seeds, tally) = (setting("EEVA_CLUSTERS", 24), Tally::default());
    for_each_seed(seeds, |seed| {
        assert_eq!(block_on(linearizability::run(seed, Lease::Used, &tally)), Ok(()));
    });
    println!("{tally}");
    if seeds >= 24 {
        tally.require(linearizability::EVENTS);
    }
}

#[test]
fn reads_without_the_lease_or_the_wait_for_it_are_caught() {
    for lease in [Lease::Ignored, Lease::NotAwaited] {
        let run = |seed| block_on(linearizability::run(seed, lease, &Tally::default()));
        assert!((0..100).any(|seed| run(seed).is_err()), "{lease:?}");
    }
}

#[test]
fn no_life_loses_what_it_acknowledged_or_showed() {
    let (seeds, tally) = (setting("EEVA_LIVES", 500).div_ceil(LIVES_PER_SEED), Tally::default());
    for_each_seed(seeds, |seed| block_on(World::new(seed, None, &tally).run()));
    println!("{tally}");
    if seeds * LIVES_PER_SEED >= 500 {
        tally.require(world::EVENTS);
    }
}

fn is_caught(lie: Lie, signs: &[&str]) -> bool {
    (0..200).any(|seed| {
        let run = || block_on(World::new(seed, Some(lie), &Tally::default()).run());
        let failure = panic::catch_unwind(run).err();
        let message = failure.as_ref().and_then(|it| {
            it.downcast_ref::<String>().map(|it| &**it).or(it.downcast_ref::<&str>().copied())
        });
        message.is_some_and(|message| signs.iter().any(|sign| message.contains(sign)))
    })
}

#[test]
fn a_missing_fence_is_caught() {
    assert!(is_caught(Lie::NoFence, &["a deposed writer acknowledged"]));
}

#[test]
fn an_early_delete_is_caught() {
    assert!(is_caught(Lie::EarlyDelete, &["Damaged"]));
}
