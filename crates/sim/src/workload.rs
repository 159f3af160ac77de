//! The synthetic workloads of the EEvA paper.

use std::{
    fmt,
    io::{self, BufWriter, Write},
    ops::Range,
    path::Path,
    str::FromStr,
};

use eeva_policy::{Op, PageId, PageNo, Settings, TableId};
use rand::{Rng, SeedableRng, distr::weighted::WeightedIndex, rngs::StdRng};

use crate::{ParseError, Trace, TraceError, choose, trace::TraceBuilder};

const TABLES: usize = 50;
const SCANNED_TABLES: usize = TABLES / 3;
const SKEW: f64 = 10.0;
const ZIPF_EXPONENT: f64 = 0.1;
const WORST_CASE_PASSES: u64 = 10;
const SHIFTING_PHASES: u64 = 4;

/// A kind of workload. All but the worst case mix gets with scans of whole tables, over 50 tables
/// of which a third draw most of the scans and few of the gets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Scenario {
    /// No scans, and all tables equally likely.
    GetOnly,
    /// 0.06% of the queries are scans.
    LowScan,
    /// 0.13% are scans.
    MediumScan,
    /// 0.18% are scans.
    HighScan,
    /// One table, read in order ten times by gets.
    WorstCase,
    /// One run of the dynamics experiment, which repeats the first four scenarios over seeds.
    /// High-scan unless the scan probability is set.
    Dynamics,
    /// One point of the sweep over the scan probability, with half the queries.
    Ablation,
    /// High-scan with twice the queries, and the scanned third moving every quarter of the run.
    Shifting,
}

impl fmt::Display for Scenario {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::GetOnly => "get-only",
            Self::LowScan => "low-scan",
            Self::MediumScan => "medium-scan",
            Self::HighScan => "high-scan",
            Self::WorstCase => "worst-case",
            Self::Dynamics => "dynamics",
            Self::Ablation => "ablation",
            Self::Shifting => "shifting",
        })
    }
}

impl FromStr for Scenario {
    type Err = ParseError;

    fn from_str(name: &str) -> Result<Self, ParseError> {
        use Scenario::*;
        let all = [GetOnly, LowScan, MediumScan, HighScan, WorstCase, Dynamics, Ablation, Shifting];
        choose("scenario", name, all)
    }
}

/// A scenario with its parameters. The same values always give the same requests.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Workload {
    /// The kind of workload.
    pub scenario: Scenario,
    /// Decides the tables' sizes and the queries.
    pub seed: u64,
    /// How many gets and scans there are. A scan makes a request for each page of its table.
    pub queries: u64,
    /// The chance that a query is a scan. The worst case has none.
    pub scan_probability: f64,
}

/// Consecutive pages of one table.
type Query = (Op, usize, Range<u64>);

impl Workload {
    /// The scenario with its usual parameters.
    pub fn new(scenario: Scenario, seed: u64) -> Self {
        let (queries, scan_probability) = match scenario {
            Scenario::GetOnly => (1_000_000, 0.0),
            Scenario::LowScan => (1_000_000, 0.0006),
            Scenario::MediumScan => (1_000_000, 0.0013),
            Scenario::HighScan | Scenario::Dynamics => (1_000_000, 0.0018),
            Scenario::WorstCase => (200_000, 0.0),
            Scenario::Ablation => (500_000, 0.0018),
            Scenario::Shifting => (2_000_000, 0.0018),
        };
        Self { scenario, seed, queries, scan_probability }
    }

    /// Writes the requests as `op,table,page` rows under that header.
    pub fn write_csv(&self, out: impl Write) -> io::Result<()> {
        let mut out = BufWriter::new(out);
        writeln!(out, "op,table,page")?;
        for (op, page) in self.requests() {
            writeln!(out, "{},{},{}", op.name(), page.table, page.number)?;
        }
        out.flush()
    }

    /// Writes the CSV to `file`, compressed if its `name` ends in `.zst` or `.gz`.
    pub fn save(&self, file: impl Write, name: &Path) -> io::Result<()> {
        match name.extension().and_then(|ending| ending.to_str()) {
            Some("zst") => {
                let mut encoder = zstd::Encoder::new(file, zstd::DEFAULT_COMPRESSION_LEVEL)?;
                self.write_csv(&mut encoder)?;
                encoder.do_finish()
            }
            Some("gz") => {
                let mut encoder = flate2::write::GzEncoder::new(file, flate2::Compression::fast());
                self.write_csv(&mut encoder)?;
                encoder.try_finish()
            }
            _ => self.write_csv(file),
        }
    }

    /// Collects the requests. Fails if there are none, or too many.
    pub fn trace(&self) -> Result<Trace, TraceError> {
        let mut builder = TraceBuilder::default();
        for ((op, page), number) in self.requests().zip(1..) {
            builder.push(op, page).map_err(|why| TraceError::Record(number, why))?;
        }
        builder.finish()
    }

    /// The reward that each page can expect per query, table after table.
    pub(crate) fn page_weights(&self, settings: &Settings) -> Vec<f64> {
        let database = Database::new(self.scenario, &mut StdRng::seed_from_u64(self.seed));
        let chance = |of: &WeightedIndex<f64>, i| of.weight(i).unwrap_or(0.0) / of.total_weight();
        let mut weights = Vec::new();
        for (table, (pages, page_odds)) in database.tables.iter().enumerate() {
            let scan = self.scan_probability * chance(&database.scan_odds, table);
            let get = (1.0 - self.scan_probability) * chance(&database.get_odds, table);
            let weight =
                |page| settings.beta * scan + settings.alpha * get * chance(page_odds, page);
            weights.extend((0..*pages as usize).map(weight));
        }
        weights
    }

    fn requests(&self) -> impl Iterator<Item = (Op, PageId)> {
        let mut rng = StdRng::seed_from_u64(self.seed);
        let database = Database::new(self.scenario, &mut rng);
        let queries = (0..self.queries).map(move |index| self.query(index, &database, &mut rng));
        queries.flat_map(|(op, table, pages)| {
            pages.map(move |page| {
                (op, PageId { table: TableId(table as u32), number: PageNo(page) })
            })
        })
    }

    fn query(&self, index: u64, database: &Database, rng: &mut StdRng) -> Query {
        let shift = match self.scenario {
            Scenario::WorstCase => {
                let page = index % self.queries.div_ceil(WORST_CASE_PASSES);
                return (Op::Get, 0, page..page + 1);
            }
            Scenario::Shifting => {
                (index / self.queries.div_ceil(SHIFTING_PHASES)) as usize * SCANNED_TABLES
            }
            _ => 0,
        };
        if rng.random::<f64>() < self.scan_probability {
            let table = (rng.sample(&database.scan_odds) + shift) % TABLES;
            return (Op::Scan, table, 0..database.tables[table].0);
        }
        let table = (rng.sample(&database.get_odds) + shift) % TABLES;
        let page = rng.sample(&database.tables[table].1) as u64;
        (Op::Get, table, page..page + 1)
    }
}

struct Database {
    /// Each table's size, and the odds of its pages in a get.
    tables: Vec<(u64, WeightedIndex<f64>)>,
    scan_odds: WeightedIndex<f64>,
    get_odds: WeightedIndex<f64>,
}

impl Database {
    fn new(scenario: Scenario, rng: &mut StdRng) -> Self {
        fn odds(count: usize, weight: impl Fn(usize) -> f64) -> WeightedIndex<f64> {
            WeightedIndex::new((0..count).map(weight)).expect("the weights are positive")
        }
        let zipf =
            |pages| (pages as u64, odds(pages, |page| (page as f64 + 1.0).powf(-ZIPF_EXPONENT)));
        let skewed = |by| odds(TABLES, |table| if table < SCANNED_TABLES { by } else { 1.0 });
        Self {
            tables: (0..TABLES).map(|_| zipf(rng.random_range(500..=1000))).collect(),
            scan_odds: skewed(SKEW),
            get_odds: skewed(if scenario == Scenario::GetOnly { 1.0 } else { 1.0 / SKEW }),
        }
    }
}
