//! The real engine on a simulated disk and a simulated object store, compared with a model.
//!
//! `world` crashes, pauses and restarts one writer after another, and calls each run a *life*.
//! `cluster` adds replicas and promotions, `linearizability` checks the read lease, and `cases` has
//! scripted scenarios. Negative controls inject bugs that these must catch.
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

use std::panic;

use bucket::Bug;
use eeva_testkit::setting;
use linearizability::Lease;
use world::{Coverage, LIVES_PER_SEED, World};

fn block_on<T>(work: impl Future<Output = T>) -> T {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let outcome = panic::catch_unwind(panic::AssertUnwindSafe(|| runtime.block_on(work)));
    // After a failure, a start may be paused for good.
    runtime.shutdown_background();
    outcome.unwrap_or_else(|failure| panic::resume_unwind(failure))
}

fn for_each_seed(seeds: u64, run: impl AsyncFn(u64) + Sync) {
    eeva_testkit::for_each_seed(seeds, |seed| block_on(run(seed)));
}

/// Runs the seeds and, unless there are fewer than `enough`, requires that all `events` happened.
fn simulate(seeds: u64, enough: u64, events: &str, run: impl AsyncFn(u64, &Coverage) + Sync) {
    let coverage = Coverage::default();
    for_each_seed(seeds, async |seed| run(seed, &coverage).await);
    println!("{coverage:#?}");
    if seeds >= enough {
        coverage.require(events);
    }
}

#[test]
fn replicas_show_whole_commits_through_pruning_and_promotions() {
    simulate(setting("EEVA_CLUSTERS", 24), 24, cluster::EVENTS, cluster::run);
}

#[test]
fn reads_from_a_writer_are_linearizable_through_takeovers_pauses_and_partitions() {
    simulate(setting("EEVA_CLUSTERS", 24), 24, linearizability::EVENTS, async |seed, coverage| {
        assert_eq!(linearizability::run(seed, Lease::Used, coverage).await, Ok(()));
    });
}

#[test]
fn reads_without_the_lease_or_the_wait_for_it_are_caught() {
    for lease in [Lease::Ignored, Lease::NotAwaited] {
        let run = |seed| block_on(linearizability::run(seed, lease, &Coverage::default()));
        assert!((0..100).any(|seed| run(seed).is_err()), "{lease:?}");
    }
}

#[test]
fn no_life_loses_what_it_acknowledged_or_showed() {
    let seeds = setting("EEVA_LIVES", 500).div_ceil(LIVES_PER_SEED);
    simulate(seeds, 500 / LIVES_PER_SEED, world::EVENTS, async |seed, coverage| {
        World::new(seed, None, coverage).run().await;
    });
}

fn is_caught(bug: Bug, signs: &[&str]) -> bool {
    (0..200).any(|seed| {
        let run = || block_on(World::new(seed, Some(bug), &Coverage::default()).run());
        let Err(failure) = panic::catch_unwind(run) else { return false };
        let formatted = failure.downcast_ref::<String>().map(String::as_str);
        let message = formatted.or(failure.downcast_ref::<&str>().copied());
        message.is_some_and(|message| signs.iter().any(|sign| message.contains(sign)))
    })
}

#[test]
fn a_missing_fence_is_caught() {
    assert!(is_caught(Bug::NoFence, &["a fenced writer acknowledged"]));
}

#[test]
fn an_early_delete_is_caught() {
    assert!(is_caught(Bug::EarlyDelete, &["Damaged"]));
}
