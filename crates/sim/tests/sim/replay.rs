//! The simulator's counts, and the behaviour that each policy is known for.

use eeva_sim::{Contender, Scenario, Setup, Trace, simulate};
use rand::{Rng, SeedableRng, rngs::SmallRng};

use crate::{read, run, run_with_half_life, workload};

fn gets(pages: impl IntoIterator<Item = u64>) -> Trace {
    read(pages.into_iter().map(|page| format!("{page}\n")).collect::<String>())
}

#[test]
fn the_textbook_string_gives_the_textbook_misses() {
    let trace = gets([7, 0, 1, 2, 0, 3, 0, 4, 2, 3, 0, 3, 2, 1, 2, 0, 1, 7, 0, 1]);
    for (policy, misses) in [("opengauss", 15), ("lru", 12), ("belady", 9)] {
        assert_eq!(run(&trace, policy, 3).misses, misses, "{policy}");
    }
}

#[test]
fn misses_cost_and_write_backs_are_counted_by_kind() {
    let trace = read("write,0,1\nwrite,0,1\nwrite,0,1\nscan,0,2\nget,0,3\nwrite,0,3\n");
    let outcome = run(&trace, "lru", 1);
    assert_eq!((outcome.get_misses, outcome.scan_misses, outcome.write_misses), (1, 1, 1));
    assert_eq!((outcome.miss_ratio, outcome.cost, outcome.write_backs), (0.5, 2.8 / 6.0, 1));
    let mut setup = Setup::default();
    setup.checkpoint_writes = 2.try_into().ok();
    assert_eq!(simulate(&trace, Contender::Belady, 1, &setup).write_backs, 3);
}

#[test]
fn no_policy_beats_belady_and_a_huge_pool_misses_each_page_once() {
    let trace = workload(Scenario::HighScan, 5000);
    let mut as_served = Setup::default();
    as_served.partitions = 3.try_into().unwrap();
    as_served.evict_ahead = true;
    let least = run(&trace, "belady", 1000).misses;
    for contender in Contender::all() {
        for setup in [&Setup::default(), &as_served] {
            let outcome = simulate(&trace, contender, 1000, setup);
            assert!(outcome.misses >= least, "{contender}");
            assert_eq!(outcome, simulate(&trace, contender, 1000, setup), "{contender} varies");
            let misses = simulate(&trace, contender, usize::MAX, setup).misses;
            assert_eq!(misses, trace.distinct_pages() as u64, "{contender}");
        }
    }
}

#[test]
fn scan_resistant_policies_keep_a_hot_set_that_lru_loses() {
    let round = |n: u64| (0..150).map(|i| i % 50).chain(1000 * n..1000 * n + 200);
    let trace = gets((1..=20).flat_map(round));
    let unavoidable = trace.distinct_pages() as u64;
    assert_eq!(run(&trace, "lru", 100).misses, unavoidable + 19 * 50);
    for policy in ["tinylfu", "qd-lp", "s3-fifo", "cacheus", "eeva-adaptive"] {
        assert!(run(&trace, policy, 100).misses <= unavoidable + 100, "{policy}");
    }
}

#[test]
fn the_eeva_family_beats_lru_on_the_papers_workload() {
    let trace = workload(Scenario::HighScan, 100_000);
    let frames = trace.frames_for(10.0);
    let lru = run(&trace, "lru", frames).miss_ratio;
    for policy in ["eeva-seq", "eeva-seq-paper", "eeva-greedy", "eeva-t", "eeva-adaptive"] {
        assert!(run(&trace, policy, frames).miss_ratio < lru - 0.01, "{policy}");
    }
}

#[test]
fn sampling_gets_hits_in_the_worst_case() {
    let trace = workload(Scenario::WorstCase, 10_000);
    assert_eq!(trace.distinct_pages(), 1000);
    assert_eq!(run(&trace, "lru", 900).miss_ratio, 1.0);
    assert!(run(&trace, "eeva", 900).miss_ratio < 0.4);
}

#[test]
fn aging_lets_eeva_seq_follow_a_shift() {
    // Table 0 is hot for a long time. Then table 1 is, amid pages that are used once.
    let before = (0..20_000).map(|n| format!("get,0,{}\n", n % 50));
    let after = (0..20_000).map(|n| format!("get,1,{}\nget,2,{n}\n", n % 45));
    let trace = read(before.chain(after).collect::<String>());
    let misses = |half_life| run_with_half_life(&trace, 64, Some(half_life)).misses;
    assert!(misses(32.0) + 1000 < misses(f64::INFINITY));
}

#[test]
fn the_adaptive_policy_keeps_part_of_a_loop_from_the_first_pass() {
    let trace = workload(Scenario::WorstCase, 20_000);
    let least = run(&trace, "belady", 400).misses;
    assert!(run(&trace, "eeva-adaptive", 400).misses <= least + least / 100);
}

#[test]
fn the_adaptive_policy_learns_recency_and_then_a_loop() {
    // Each page is used three times in short order and never again, which misleads counting.
    let recent = || (0..20_000).flat_map(|n| [n + 40, n + 20, n]);
    let misses = run(&gets(recent()), "eeva-adaptive", 100).misses;
    assert!(misses < 21_000, "{misses}");
    let then_a_loop = gets(recent().chain((0..60_000).map(|n| 100_000 + n % 200)));
    let loop_misses = run(&then_a_loop, "eeva-adaptive", 100).misses - misses;
    assert!(loop_misses < 36_000, "{loop_misses}");
}

#[test]
fn a_write_back_cost_keeps_rewritten_pages() {
    // Two tables are used alike, but only one is written.
    let mut rng = SmallRng::seed_from_u64(1);
    let mut page = || rng.random_range(0..200);
    let pair = |_| format!("get,0,{}\nwrite,1,{}\n", page(), page());
    let trace = read((0..20_000).map(pair).collect::<String>());
    let [free, costly] = [0.0, 2.0].map(|cost| {
        let mut setup = Setup::default();
        setup.settings.write_back_cost = cost;
        simulate(&trace, "eeva-adaptive".parse().unwrap(), 200, &setup)
    });
    assert!(costly.write_backs < free.write_backs / 2, "{costly:?} {free:?}");
    assert!(costly.miss_ratio < free.miss_ratio + 0.02, "{costly:?} {free:?}");
}
