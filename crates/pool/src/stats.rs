//! Counters, and a census of the frames.

use std::{
    collections::BTreeMap,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use eeva_policy::{Op, TableId};

use crate::Pool;

#[derive(Default)]
pub(crate) struct Counters {
    /// By op, then miss or hit.
    accesses: [[AtomicU64; 2]; 3],
    pub(crate) evictions: AtomicU64,
    pub(crate) free_list_frames: AtomicU64,
    pub(crate) direct_sweeps: AtomicU64,
    pub(crate) frame_waits: AtomicU64,
    pub(crate) unreported_hits: AtomicU64,
}

impl Counters {
    pub(crate) fn accesses(&self, op: Op, hit: bool) -> &AtomicU64 {
        &self.accesses[op as usize][usize::from(hit)]
    }
}

pub(crate) fn count(counter: &AtomicU64) {
    counter.fetch_add(1, Relaxed);
}

/// One partition's counters since the pool started.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct PartitionStats {
    accesses: [[u64; 2]; 3],
    /// Frames that the partition has.
    pub frames: u64,
    /// Frames that are empty or listed now.
    pub free_list_depth: u64,
    /// Pages that lost their frame to another.
    pub evictions: u64,
    /// Frames that were found on a free list.
    pub free_list_frames: u64,
    /// Frames that a request had to search for itself.
    pub direct_sweeps: u64,
    /// Times that a request had to wait for a frame.
    pub frame_waits: u64,
    /// Hits that the policy never heard of, because its queue was full.
    pub unreported_hits: u64,
}

impl PartitionStats {
    /// Accesses to pages that were in the pool.
    pub fn hits(&self, op: Op) -> u64 {
        self.accesses[op as usize][1]
    }

    /// Accesses to pages that were not.
    pub fn misses(&self, op: Op) -> u64 {
        self.accesses[op as usize][0]
    }
}

/// What the frames hold.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Occupancy {
    /// By partition.
    pub dirty_frames: Vec<u64>,
    /// By partition, in turnovers. Empty unless the policy's rewards fade.
    pub half_lives: Vec<f64>,
    /// The tables that have pages in the pool.
    pub tables: BTreeMap<TableId, TableOccupancy>,
}

/// One table's part of the pool.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct TableOccupancy {
    /// Frames that hold its pages.
    pub resident_pages: u64,
    /// The mean over the partitions, if the policy ranks tables.
    pub reward: Option<f64>,
}

impl Pool {
    /// Frames whose image is not yet in its slot.
    pub fn dirty_frames(&self) -> usize {
        self.dirty.load(Relaxed)
    }

    /// Gets and writes so far, hits and misses alike. This never decreases.
    pub fn point_accesses(&self) -> u64 {
        let counters = self.partitions.iter().flat_map(|partition| {
            [Op::Get, Op::Write].map(|op| &partition.counters.accesses[op as usize])
        });
        counters.flatten().map(|counter| counter.load(Relaxed)).sum()
    }

    /// The same with scanned pages.
    pub fn accesses(&self) -> u64 {
        let counters = self.partitions.iter().flat_map(|partition| &partition.counters.accesses);
        counters.flatten().map(|counter| counter.load(Relaxed)).sum()
    }

    /// The counters of each partition.
    pub fn stats(&self) -> Vec<PartitionStats> {
        let stats = self.partitions.iter().map(|partition| {
            let counters = &partition.counters;
            PartitionStats {
                accesses: counters
                    .accesses
                    .each_ref()
                    .map(|op| op.each_ref().map(|n| n.load(Relaxed))),
                frames: partition.frames.len() as u64,
                free_list_depth: partition.supply() as u64,
                evictions: counters.evictions.load(Relaxed),
                free_list_frames: counters.free_list_frames.load(Relaxed),
                direct_sweeps: counters.direct_sweeps.load(Relaxed),
                frame_waits: counters.frame_waits.load(Relaxed),
                unreported_hits: counters.unreported_hits.load(Relaxed),
            }
        });
        stats.collect()
    }

    /// Visits every frame, so it takes time in proportion to the pool.
    pub fn census(&self) -> Occupancy {
        let mut census = Occupancy::default();
        for partition in &self.partitions {
            let mut dirty = 0;
            for frame in &partition.frames {
                if let Some(tenant) = &frame.0.lock().tenant {
                    dirty += u64::from(tenant.image.is_dirty());
                    census.tables.entry(tenant.request.page.table).or_default().resident_pages += 1;
                }
            }
            census.dirty_frames.push(dirty);
            let mut chooser = partition.chooser.lock();
            chooser.read_news(partition);
            census.half_lives.extend(chooser.policy.half_life());
        }
        for (&id, table) in &mut census.tables {
            let rewards =
                self.partitions.iter().filter_map(|p| p.chooser.lock().policy.table_reward(id));
            table.reward =
                rewards.reduce(|a, b| a + b).map(|sum| sum / self.partitions.len() as f64);
        }
        census
    }
}
