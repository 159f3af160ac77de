//! Replays a trace against a cold pool.

use std::{
    hash::BuildHasher,
    num::{NonZeroU8, NonZeroU64},
};

use eeva_policy::{FrameId, Op, Policy, Request, Settings};
use foldhash::quality::FixedState;
use rayon::prelude::*;
use serde::Serialize;

use crate::{
    Contender, Trace,
    belady::Belady,
    partition::{ABSENT, Partition},
};

/// The pool around the policy. The default is the textbook one: a single partition, and a victim
/// chosen at each miss. Belady's policy always runs that way, to remain the optimum.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Setup {
    /// The policies' settings. The horizon is replaced by the trace's length.
    pub settings: Settings,
    /// The cost of missing a scanned page, where any other miss costs 1.
    pub scan_cost: f64,
    /// How many instances of the policy share the frames, and the pages by hash.
    pub partitions: NonZeroU8,
    /// Whether victims are chosen in batches, to keep a free list as the server does.
    pub evict_ahead: bool,
    /// After how many writes a checkpoint writes back every dirty page.
    pub checkpoint_writes: Option<NonZeroU64>,
}

impl Default for Setup {
    fn default() -> Self {
        Self {
            settings: Settings::default(),
            scan_cost: 0.8,
            partitions: NonZeroU8::MIN,
            evict_ahead: false,
            checkpoint_writes: None,
        }
    }
}

/// The result of one policy at one pool size.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Outcome {
    /// The policy's name.
    pub policy: &'static str,
    /// The pool's size.
    pub frames: usize,
    /// The requests replayed.
    pub requests: u64,
    /// The requests whose page was not in the pool.
    pub misses: u64,
    /// Misses per request.
    pub miss_ratio: f64,
    /// Misses per request, with scans weighted by the scan cost.
    pub cost: f64,
    /// The misses that were gets.
    pub get_misses: u64,
    /// The misses that were scans.
    pub scan_misses: u64,
    /// The misses that were writes.
    pub write_misses: u64,
    /// The dirty pages written for an eviction or a checkpoint.
    pub write_backs: u64,
    /// What a server pays: read misses and write-backs, per request. A write that misses reads nothing.
    pub io_ratio: f64,
}

/// Replays `trace` against `frames` frames, or one if that is zero.
pub fn simulate(trace: &Trace, contender: Contender, frames: usize, setup: &Setup) -> Outcome {
    Simulation::new(trace, contender, frames, setup).run_until(trace.requests())
}

/// Simulates every contender at every size in parallel, and calls `on_done` after each. The
/// outcomes are in the order of `sizes`, then of `contenders`.
pub fn simulate_all(
    trace: &Trace,
    contenders: &[Contender],
    sizes: &[usize],
    setup: &Setup,
    on_done: impl Fn() + Sync,
) -> Vec<Outcome> {
    let runs: Vec<_> =
        sizes.iter().flat_map(|&n| contenders.iter().map(move |&c| (c, n))).collect();
    let run = |(contender, frames)| simulate(trace, contender, frames, setup);
    runs.into_par_iter().with_max_len(1).map(run).inspect(|_| on_done()).collect()
}

pub(crate) struct Simulation<'a> {
    trace: &'a Trace,
    setup: &'a Setup,
    partitions: Vec<Partition>,
    partition_of: Vec<u8>,
    /// Each table's share of pages per partition.
    table_pages: Vec<u64>,
    /// The frame of each page of the trace, within the page's partition.
    page_table: Vec<FrameId>,
    writes: u64,
    counts: Outcome,
}

impl<'a> Simulation<'a> {
    pub(crate) fn new(
        trace: &'a Trace,
        contender: Contender,
        frames: usize,
        setup: &'a Setup,
    ) -> Self {
        let frames = frames.max(1);
        let online = contender != Contender::Belady;
        let count = if online { frames.min(setup.partitions.get().into()) } else { 1 };
        let hash_partition = |page| (FixedState::default().hash_one(page) % count as u64) as u8;
        let partition_of: Vec<u8> = trace.pages.iter().map(hash_partition).collect();
        let mut settings = setup.settings.clone();
        settings.horizon_requests = (trace.requests() / count) as u64;
        let partition = |index| {
            // Frames far beyond the pages would never be used, so they need no memory.
            let pages = partition_of.iter().filter(|&&of| usize::from(of) == index).count();
            let capacity =
                (frames / count + usize::from(index < frames % count)).min(2 * pages + 1);
            let policy: Box<dyn Policy> = match contender {
                Contender::Online(kind) => kind.build(capacity, &settings),
                Contender::Belady => Box::new(Belady::new(trace, capacity)),
            };
            Partition::new(policy, capacity, online && setup.evict_ahead)
        };
        Self {
            trace,
            setup,
            partitions: (0..count).map(partition).collect(),
            partition_of,
            table_pages: trace.table_pages.iter().map(|n| n.div_ceil(count as u64)).collect(),
            page_table: vec![ABSENT; trace.distinct_pages()],
            writes: 0,
            counts: Outcome { policy: contender.name(), frames, ..Outcome::default() },
        }
    }

    /// Continues up to the trace's first `requests` requests, and reports on the whole run so far.
    pub(crate) fn run_until(&mut self, requests: usize) -> Outcome {
        for access in &self.trace.accesses[self.counts.requests as usize..requests] {
            self.replay(access.page_index(), access.op());
        }
        self.counts.requests = requests as u64;
        let Outcome { get_misses, scan_misses, write_misses, .. } = self.counts;
        let misses = get_misses + scan_misses + write_misses;
        let cost = (get_misses + write_misses) as f64 + scan_misses as f64 * self.setup.scan_cost;
        let write_backs = self.partitions.iter().map(|partition| partition.write_backs).sum();
        Outcome {
            misses,
            miss_ratio: misses as f64 / requests as f64,
            cost: cost / requests as f64,
            write_backs,
            io_ratio: (get_misses + scan_misses + write_backs) as f64 / requests as f64,
            ..self.counts
        }
    }

    fn replay(&mut self, index: usize, op: Op) {
        let page = self.trace.pages[index];
        let request = Request::new(page, op, self.table_pages[page.table.0 as usize]);
        let partition = &mut self.partitions[usize::from(self.partition_of[index])];
        let missed = u64::from(!partition.access(&mut self.page_table, index, &request));
        match op {
            Op::Get => self.counts.get_misses += missed,
            Op::Scan => self.counts.scan_misses += missed,
            Op::Write => {
                self.counts.write_misses += missed;
                self.writes += 1;
                if self.setup.checkpoint_writes.is_some_and(|period| self.writes % period == 0) {
                    for partition in &mut self.partitions {
                        partition.checkpoint();
                    }
                }
            }
        }
    }
}
