//! The simulator's tests, in one binary.

mod formats;
mod miniatures;
mod replay;

use eeva_sim::{Outcome, ReadOptions, Scenario, Setup, Trace, Workload, simulate};

fn read(bytes: impl AsRef<[u8]>) -> Trace {
    let bytes = bytes.as_ref();
    let outcome = Trace::read(bytes, &ReadOptions::default());
    outcome.unwrap_or_else(|error| panic!("{:?}: {error}", String::from_utf8_lossy(bytes))).0
}

fn workload(scenario: Scenario, queries: u64) -> Trace {
    let mut workload = Workload::new(scenario, 1);
    workload.queries = queries;
    workload.trace().unwrap()
}

fn run(trace: &Trace, policy: &str, frames: usize) -> Outcome {
    simulate(trace, policy.parse().unwrap(), frames, &Setup::default())
}

/// Runs `eeva-seq`, which tunes its half-life if none is given.
fn run_with_half_life(trace: &Trace, frames: usize, half_life: Option<f64>) -> Outcome {
    let mut setup = Setup::default();
    if let Some(turnovers) = half_life {
        setup.settings.half_life_turnovers = turnovers;
        setup.settings.tunes_half_life = false;
    }
    simulate(trace, "eeva-seq".parse().unwrap(), frames, &setup)
}
