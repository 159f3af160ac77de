//! Compares the policies with the reference miss ratios in a folder of traces.
//!
//! `cargo run --release -p eeva-sim --example reference -- FOLDER [POLICY,...] [PARTITIONS]`
//!
//! The folder holds `NAME.csv.zst` traces and an `expected.csv` with the columns
//! `trace,frames,policy,miss_ratio,source`. Giving partitions also takes victims ahead of need, as
//! the server does. Exits with 1 if a policy is further from its reference than it may be.

use std::{collections::BTreeMap, error::Error, fs, path::Path, process::ExitCode};

use eeva_sim::{Contender, ReadOptions, Setup, Trace, simulate_all};

struct Reference {
    policy: String,
    miss_ratio: f64,
    source: String,
}

/// The references by trace and frames.
type Cases = BTreeMap<String, BTreeMap<usize, Vec<Reference>>>;

fn read_cases(path: &Path) -> Result<Cases, Box<dyn Error>> {
    let mut cases = Cases::new();
    let text = fs::read_to_string(path).map_err(|error| format!("{}: {error}", path.display()))?;
    for row in text.lines().skip(1) {
        let [trace, frames, policy, ratio, source] = row.split(',').collect::<Vec<_>>()[..] else {
            return Err(format!("{row:?} is not trace,frames,policy,miss_ratio,source").into());
        };
        let reference =
            Reference { policy: policy.into(), miss_ratio: ratio.parse()?, source: source.into() };
        cases.entry(trace.into()).or_default().entry(frames.parse()?).or_default().push(reference);
    }
    Ok(cases)
}

/// How far above and below its reference a policy may be.
fn tolerance(policy: &str, trace: &str) -> (f64, f64) {
    let both = |tolerance| (tolerance, tolerance);
    match policy {
        "lru" | "belady" => both(0.0002),
        "opengauss" | "clock" => both(0.002),
        "eeva-seq-paper" => both(0.005),
        // Its reference has a fixed half-life, which suits some of the short traces better.
        "eeva-seq" if trace.starts_with("lirs") => (0.06, 1.0),
        "eeva-seq" => (0.01, 1.0),
        "eeva-greedy" | "eeva-t" if trace.starts_with("lirs") => both(0.03),
        "eeva-greedy" | "eeva-t" => both(0.01),
        // A loop of twenty pools outlasts the published sketch's memory.
        "tinylfu" if trace == "loop" => (0.045, 0.02),
        // These differ from their references by definition (docs/eviction.md), but are no weaker.
        "eeva-adaptive" | "tinylfu" | "cacheus" => (0.02, 1.0),
        _ => both(0.02),
    }
}

/// A policy's ratios to the best of libCacheSim's policies, case by case.
fn summarize(policy: &str, ratios: &[f64]) {
    let won = ratios.iter().filter(|&&ratio| ratio < 1.0).count();
    let worst = ratios.iter().copied().fold(0.0, f64::max);
    let mean = (ratios.iter().map(|ratio| ratio.ln()).sum::<f64>() / ratios.len() as f64).exp();
    let cases = ratios.len();
    println!("{policy}: won {won} of {cases}, worst ratio {worst:.3}, geometric mean {mean:.4}");
}

fn main() -> Result<ExitCode, Box<dyn Error>> {
    let mut args = std::env::args().skip(1);
    let folder = args.next().ok_or("usage: reference FOLDER [POLICY,...] [PARTITIONS]")?;
    let contenders = match args.next() {
        Some(names) => names.split(',').map(str::parse).collect::<Result<_, _>>()?,
        None => Contender::all(),
    };
    let mut setup = Setup::default();
    if let Some(partitions) = args.next() {
        setup.partitions = partitions.parse()?;
        setup.evict_ahead = true;
    }
    let mut ratios = BTreeMap::<_, Vec<f64>>::new();
    let mut failures = 0;
    println!(
        "trace,frames,policy,miss_ratio,reference,best_known,best_policy,ratio_to_best,verdict"
    );
    for (name, sizes) in read_cases(&Path::new(&folder).join("expected.csv"))? {
        let file = fs::File::open(Path::new(&folder).join(format!("{name}.csv.zst")))?;
        let (trace, _) = Trace::read(file, &ReadOptions::default())?;
        let frames: Vec<usize> = sizes.keys().copied().collect();
        for outcome in simulate_all(&trace, &contenders, &frames, &setup, || ()) {
            let policy = outcome.policy;
            let ours = outcome.miss_ratio;
            let known = &sizes[&outcome.frames];
            let peers = known.iter().filter(|reference| reference.source == "libcachesim");
            let best = peers.min_by(|a, b| a.miss_ratio.total_cmp(&b.miss_ratio));
            let Reference { policy: peer, miss_ratio: best, .. } =
                best.ok_or("a case has no peer")?;
            let expected = known.iter().find(|known| known.policy == policy).map(|r| r.miss_ratio);
            let (above, below) = tolerance(policy, &name);
            let off =
                expected.is_some_and(|expected| !(-below..=above).contains(&(ours - expected)));
            println!(
                "{name},{},{policy},{ours:.4},{},{best:.4},{peer},{:.3},{}",
                outcome.frames,
                expected.map_or(String::new(), |expected| format!("{expected:.4}")),
                ours / best,
                if off { "off" } else { "ok" }
            );
            ratios.entry(policy).or_default().push(ours / best);
            failures += usize::from(off);
        }
    }
    for (policy, ratios) in &ratios {
        summarize(policy, ratios);
    }
    println!("{failures} off their reference");
    Ok(if failures == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
