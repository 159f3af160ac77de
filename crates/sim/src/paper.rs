//! The synthetic experiments of the EEvA paper.

use std::{
    fmt,
    num::{NonZeroU16, NonZeroU32},
};

use rayon::prelude::*;

use crate::{
    Contender, Figure, Outcome, Scenario, Setup, Trace, TraceError, Workload, figure::Point,
    simulate_all, simulation::Simulation,
};

/// The paper's policies and its competitors, and our `eeva-seq` beside the published one.
const POLICIES: [&str; 9] = [
    "eeva-t",
    "eeva-greedy",
    "eeva",
    "eeva-seq-paper",
    "eeva-seq",
    "lru",
    "tinylfu",
    "qd-lp",
    "cacheus",
];
const REGULAR: [Scenario; 4] =
    [Scenario::GetOnly, Scenario::LowScan, Scenario::MediumScan, Scenario::HighScan];
const PAPER_QUERIES: NonZeroU32 = NonZeroU32::new(1_000_000).unwrap();
const PAPER_SEEDS: NonZeroU16 = NonZeroU16::new(5).unwrap();
const POOL_PERCENT: f64 = 10.0;
const DYNAMICS_STEPS: usize = 20;
const ABLATION_SCANS_PER_THOUSAND: [f64; 8] = [0.0, 0.2, 0.5, 1.0, 1.5, 2.0, 3.0, 4.0];
const ABLATION_SCAN_COST: f64 = 0.9;
const PAGES_PER_PLOTTED_WEIGHT: usize = 10;

/// How much work the experiments do. The default is the paper's.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct PaperScale {
    /// The queries in a regular scenario. The others are in proportion.
    pub queries: NonZeroU32,
    /// The runs averaged in the dynamics and the ablation.
    pub seeds: NonZeroU16,
}

impl Default for PaperScale {
    fn default() -> Self {
        Self { queries: PAPER_QUERIES, seeds: PAPER_SEEDS }
    }
}

impl PaperScale {
    fn workload(self, scenario: Scenario, seed: u16) -> Workload {
        let mut workload = Workload::new(scenario, seed.into());
        workload.queries = (workload.queries * u64::from(self.queries.get())).div_ceil(1_000_000);
        workload
    }
}

/// One of the paper's experiments.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Experiment {
    /// Page weights, and miss ratio and cost against the pool's size.
    Regular(Scenario),
    /// Hit ratio on a loop that is longer than the pool.
    WorstCase,
    /// Cumulative misses relative to `eeva-t`.
    Dynamics(Scenario),
    /// Miss ratio and cost against the share of scans.
    Ablation,
}

type NamedFigures = Vec<(String, Figure)>;

impl Experiment {
    /// Every experiment, in the paper's order.
    pub fn all() -> Vec<Self> {
        let [regular, dynamics] = [Self::Regular, Self::Dynamics].map(|kind| REGULAR.map(kind));
        [&regular[..], &[Self::WorstCase], &dynamics, &[Self::Ablation]].concat()
    }

    /// Runs the experiment on all cores. Each figure comes with a name fit for a file.
    pub fn run(self, scale: PaperScale) -> Result<Vec<(String, Figure)>, TraceError> {
        match self {
            Self::Regular(scenario) => regular(&scale.workload(scenario, 0)),
            Self::WorstCase => worst_case(&scale.workload(Scenario::WorstCase, 0)),
            Self::Dynamics(scenario) => Ok(vec![(self.to_string(), dynamics(scenario, scale)?)]),
            Self::Ablation => ablation(scale),
        }
    }
}

impl fmt::Display for Experiment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Regular(scenario) => scenario.fmt(f),
            Self::WorstCase => Scenario::WorstCase.fmt(f),
            Self::Dynamics(scenario) => write!(f, "dynamics-{scenario}"),
            Self::Ablation => Scenario::Ablation.fmt(f),
        }
    }
}

fn online() -> Vec<Contender> {
    POLICIES.iter().map(|name| name.parse().expect("the paper's policies are built in")).collect()
}

/// Outcomes over seeds, for one policy at one value of `x`.
type Samples = (f64, Vec<Outcome>);

fn plot(
    title: String,
    x_label: &'static str,
    y_label: &'static str,
    results: &[Samples],
    measure: fn(&Outcome) -> f64,
) -> Figure {
    let point = |(x, outcomes): &Samples| {
        (outcomes[0].policy, Point::mean_of(*x, &outcomes.iter().map(measure).collect::<Vec<_>>()))
    };
    Figure::new(title, x_label, y_label, results.iter().map(point))
}

fn misses_and_cost(scenario: Scenario, x_label: &'static str, results: &[Samples]) -> NamedFigures {
    let figure = |y_label: &'static str, measure| {
        let figure = plot(format!("{scenario}: {y_label}"), x_label, y_label, results, measure);
        (format!("{scenario}-{}", y_label.replace(' ', "-")), figure)
    };
    vec![figure("miss ratio", |outcome| outcome.miss_ratio), figure("cost", |outcome| outcome.cost)]
}

const POOL_LABEL: &str = "pool size (% of pages)";

fn by_pool_size(trace: &Trace, percents: &[f64]) -> Vec<Samples> {
    let contenders = [online(), vec![Contender::Belady]].concat();
    let sizes: Vec<usize> = percents.iter().map(|&p| trace.frames_for(p)).collect();
    let outcomes = simulate_all(trace, &contenders, &sizes, &Setup::default(), || ());
    let xs = percents.iter().flat_map(|&percent| std::iter::repeat_n(percent, contenders.len()));
    xs.zip(outcomes).map(|(x, outcome)| (x, vec![outcome])).collect()
}

fn regular(workload: &Workload) -> Result<NamedFigures, TraceError> {
    let scenario = workload.scenario;
    let results = by_pool_size(&workload.trace()?, &[5.0, POOL_PERCENT, 20.0, 30.0]);
    let weights = workload.page_weights(&Setup::default().settings);
    let plotted = weights.iter().enumerate().step_by(PAGES_PER_PLOTTED_WEIGHT);
    let points = plotted.map(|(page, w)| ("weight", Point::mean_of(page as f64, &[w * 1e6])));
    let title = format!("{scenario}: expected page weights");
    let weights = Figure::new(title, "page", "reward per million queries", points);
    let mut figures = misses_and_cost(scenario, POOL_LABEL, &results);
    figures.push((format!("{scenario}-weights"), weights));
    Ok(figures)
}

fn worst_case(workload: &Workload) -> Result<NamedFigures, TraceError> {
    let results = by_pool_size(&workload.trace()?, &[10.0, 30.0, 50.0, 70.0, 90.0]);
    let title = "worst-case: hit ratio".to_owned();
    let figure = plot(title, POOL_LABEL, "hit ratio", &results, |outcome| 1.0 - outcome.miss_ratio);
    Ok(vec![("worst-case-hit-ratio".to_owned(), figure)])
}

fn dynamics(scenario: Scenario, scale: PaperScale) -> Result<Figure, TraceError> {
    let setup = Setup::default();
    // For each seed and policy, the misses up to each step.
    let mut runs: Vec<Vec<Vec<f64>>> = Vec::new();
    for seed in 0..scale.seeds.get() {
        let trace = scale.workload(scenario, seed).trace()?;
        let frames = trace.frames_for(POOL_PERCENT);
        let curve = |contender| {
            let mut simulation = Simulation::new(&trace, contender, frames, &setup);
            let ends =
                (1..=DYNAMICS_STEPS).map(|n| (trace.requests() * n).div_ceil(DYNAMICS_STEPS));
            ends.map(|end| simulation.run_until(end).misses as f64).collect()
        };
        runs.push(online().into_par_iter().with_max_len(1).map(curve).collect());
    }
    let mut points = Vec::new();
    for (policy, name) in POLICIES.into_iter().enumerate() {
        for step in 0..DYNAMICS_STEPS {
            let excess = |run: &Vec<Vec<f64>>| 100.0 * (run[policy][step] / run[0][step] - 1.0);
            let x = ((step + 1) * 100 / DYNAMICS_STEPS) as f64;
            points.push((name, Point::mean_of(x, &runs.iter().map(excess).collect::<Vec<_>>())));
        }
    }
    let title = format!("{scenario}: cumulative misses above eeva-t (%)");
    Ok(Figure::new(title, "requests replayed (%)", "misses above eeva-t (%)", points))
}

fn ablation(scale: PaperScale) -> Result<NamedFigures, TraceError> {
    let mut setup = Setup { scan_cost: ABLATION_SCAN_COST, ..Setup::default() };
    setup.settings.beta = ABLATION_SCAN_COST;
    let mut results: Vec<Samples> = Vec::new();
    for per_thousand in ABLATION_SCANS_PER_THOUSAND {
        let mut by_policy = vec![(per_thousand, Vec::new()); POLICIES.len()];
        for seed in 0..scale.seeds.get() {
            let mut workload = scale.workload(Scenario::Ablation, seed);
            workload.scan_probability = per_thousand / 1000.0;
            let trace = workload.trace()?;
            let frames = trace.frames_for(POOL_PERCENT);
            let outcomes = simulate_all(&trace, &online(), &[frames], &setup, || ());
            for ((_, samples), outcome) in by_policy.iter_mut().zip(outcomes) {
                samples.push(outcome);
            }
        }
        results.extend(by_policy);
    }
    Ok(misses_and_cost(Scenario::Ablation, "scans per thousand queries", &results))
}
