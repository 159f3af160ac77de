//! What the miniature simulations decide and predict, beside full ones.

use std::fmt::Write;

use eeva_policy::Settings;
use eeva_sim::{Scenario, Trace, forecast};
use rand::{Rng, SeedableRng, rngs::SmallRng};

use crate::{read, run, run_with_half_life, workload};

fn trace(requests: u64, mut next: impl FnMut(u64, &mut SmallRng) -> (&'static str, u64)) -> Trace {
    let mut rng = SmallRng::seed_from_u64(1);
    let mut text = String::new();
    for position in 0..requests {
        let (op, page) = next(position, &mut rng);
        writeln!(text, "{op},{},{}", page % 3, page / 3).unwrap();
    }
    read(text)
}

/// The same few pages are popular for ever.
fn skewed(rng: &mut SmallRng) -> u64 {
    (rng.random::<f64>().powi(4) * 30_000.0) as u64
}

/// Each page is busy for a while, and never again.
fn drifting(position: u64, rng: &mut SmallRng, width: u64) -> u64 {
    100_000 + position / 20 + rng.random_range(0..width)
}

fn miss_ratio(trace: &Trace, frames: usize, half_life: Option<f64>) -> f64 {
    run_with_half_life(trace, frames, half_life).miss_ratio
}

#[test]
fn eeva_seq_finds_the_half_life_that_each_workload_needs() {
    for frames in [100, 1000] {
        let steady = trace(200_000, |_, rng| ("get", skewed(rng)));
        let moving = trace(200_000, |at, rng| ("get", drifting(at, rng, frames as u64 / 2)));
        for (trace, right, wrong) in [(steady, 32.0, 0.125), (moving, 0.125, 32.0)] {
            let [tuned, right, wrong] = [None, Some(right), Some(wrong)]
                .map(|half_life| miss_ratio(&trace, frames, half_life));
            assert!(tuned < 1.02 * right && 1.1 * right < wrong, "{tuned} {right} {wrong}");
        }
    }
}

#[test]
fn eeva_seq_follows_a_workload_that_changes_its_kind() {
    let changing = trace(600_000, |at, rng| match at / 200_000 {
        1 => ("get", drifting(at, rng, 500)),
        _ => ("get", skewed(rng)),
    });
    let tuned = miss_ratio(&changing, 1000, None);
    for fixed in [0.125, 32.0].map(|half_life| miss_ratio(&changing, 1000, Some(half_life))) {
        assert!(tuned < 0.97 * fixed, "{tuned} {fixed}");
    }
}

#[test]
fn a_long_half_life_does_not_keep_new_pages_out_for_long() {
    // The first part calls for a long half-life. Then all the use moves to other pages.
    let [before, after] = [20_000, 60_000].map(|requests| {
        let shifting = trace(requests, |at, rng| match at {
            ..20_000 => ("get", skewed(rng) / 10),
            _ => ("get", 100_000 + at % 240),
        });
        run(&shifting, "eeva-seq", 256).misses
    });
    // Each of them has to miss once.
    assert!(after - before < 4 * 240, "{before} {after}");
}

#[test]
fn a_long_scan_does_not_flush_a_pool_that_has_had_no_time_to_tune() {
    let hot_scan_hot = trace(11_100, |at, _| match at {
        1000..11_000 => ("scan", 3 * at),
        _ => ("get", 3 * (at % 100) + 1),
    });
    let outcome = run(&hot_scan_hot, "eeva-seq", 500);
    assert_eq!(outcome.get_misses, 100);
}

#[test]
fn tuning_keeps_the_papers_result() {
    let trace = workload(Scenario::HighScan, 400_000);
    let [tuned, long] = [None, Some(32.0)].map(|half_life| miss_ratio(&trace, 3731, half_life));
    assert!(tuned < long + 0.01, "{tuned} {long}");
}

#[test]
fn a_half_life_that_a_program_has_set_is_kept() {
    let mut settings = Settings::default();
    settings.half_life_turnovers = 3.0;
    let policy = eeva_policy::PolicyKind::default().build(100, &settings);
    assert_eq!(policy.half_life(), Some(3.0));
}

#[test]
fn the_forecast_agrees_with_full_simulations() {
    let trace = trace(600_000, |at, rng| match rng.random_range(0..10) {
        0 => ("write", skewed(rng)),
        1..4 => ("get", drifting(at / 4, rng, 1500)),
        _ => ("get", skewed(rng)),
    });
    let predictions =
        forecast(&trace, "clock".parse().unwrap(), 2048, &Settings::default()).predictions;
    assert_eq!(predictions.len(), 6 * 5);
    for predicted in predictions {
        let full = run(&trace, predicted.policy, predicted.frames as usize);
        let errors = [predicted.miss_ratio - full.miss_ratio, predicted.io_ratio - full.io_ratio];
        assert!(errors.iter().all(|error| error.abs() < 0.02), "{predicted:?} {full:?}");
    }
}

#[test]
fn nothing_is_predicted_while_the_larger_pools_are_filling() {
    let advice = |requests| {
        // A new page at every tenth request.
        let trace = trace(requests, |at, _| ("get", at / 10));
        forecast(&trace, Default::default(), 512, &Settings::default())
            .advice(|frames| frames.to_string())
    };
    assert!(advice(8000).contains("8000 page accesses"));
    assert!(advice(20_000).contains("still be filling"));
    assert!(advice(60_000).contains("could shrink to 128"));
}

#[test]
fn the_adaptive_policy_spends_no_frames_on_pages_that_are_written_next() {
    // Table 0 is read, and then written a pool's time later. Holding it until then saves nothing.
    let trace = trace(300_000, |at, rng| match at % 3 {
        0 => ("get", at + 3000),
        1 => ("write", at - 1 + 2400),
        _ => ("get", 3 * rng.random_range(0..400) + 1),
    });
    let [adaptive, lru] = ["eeva-adaptive", "lru"].map(|name| run(&trace, name, 450));
    // Each page of table 0 has to be read once and written once.
    assert!(adaptive.io_ratio < 2.0 / 3.0 + 0.03 && lru.io_ratio > 0.8, "{adaptive:?} {lru:?}");
}
