//! Statistics: copies of the counters, and what the frames hold.

use std::{collections::BTreeMap, sync::atomic::Ordering::Relaxed};

use eeva_policy::{FrameId, Op, TableId};

use crate::{Pool, partition::Partition};

/// One partition's counters since the pool started.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct PartitionStats {
    accesses: [[u64; 2]; 3],
    /// Frames that the partition has.
    pub frames: u64,
    /// Frames that are empty or on the free list.
    pub free_list_depth: u64,
    /// Pages that lost their frame to another page.
    pub evictions: u64,
    /// Frames that were found on a free list.
    pub free_list_frames: u64,
    /// Frames that a request had to search for itself.
    pub direct_sweeps: u64,
    /// Times that a request had to wait for a frame.
    pub frame_waits: u64,
    /// Hits that the policy was not told of, because its queue was full.
    pub unreported_hits: u64,
}

impl PartitionStats {
    /// Accesses to pages that were in the pool.
    pub fn hits(&self, op: Op) -> u64 {
        self.accesses[op as usize][1]
    }

    /// Accesses to pages that were not in the pool.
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
    /// By partition, in turnovers of the pool. Empty unless the policy's rewards decay.
    pub half_lives: Vec<f64>,
    /// The tables that have pages in the pool.
    pub tables: BTreeMap<TableId, TableOccupancy>,
}

/// One table's part of the pool.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct TableOccupancy {
    /// Frames that hold the table's pages.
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

    /// Gets, writes and scanned pages so far.
    pub fn accesses(&self) -> u64 {
        let counters = self.partitions.iter().flat_map(|partition| &partition.counters.accesses);
        counters.flatten().map(|counter| counter.load(Relaxed)).sum()
    }

    /// The counters of each partition.
    pub fn stats(&self) -> Vec<PartitionStats> {
        let stats = |partition: &Partition| {
            let counters = &partition.counters;
            let accesses = counters.accesses.each_ref();
            PartitionStats {
                accesses: accesses.map(|op| op.each_ref().map(|count| count.load(Relaxed))),
                frames: partition.frames.len() as u64,
                free_list_depth: partition.frames.free_frames() as u64,
                evictions: counters.evictions.load(Relaxed),
                free_list_frames: counters.free_list_frames.load(Relaxed),
                direct_sweeps: counters.direct_sweeps.load(Relaxed),
                frame_waits: counters.frame_waits.load(Relaxed),
                unreported_hits: counters.unreported_hits.load(Relaxed),
            }
        };
        self.partitions.iter().map(stats).collect()
    }

    /// Counts what the frames hold, which takes time in proportion to the pool.
    pub fn occupancy(&self) -> Occupancy {
        let mut occupancy = Occupancy::default();
        for partition in &self.partitions {
            let mut dirty = 0;
            for index in 0..partition.frames.len() {
                if let Some(resident) = &partition.frames.lock(FrameId(index as u32)).resident {
                    dirty += u64::from(resident.image.is_dirty());
                    let table = resident.request.page.table;
                    occupancy.tables.entry(table).or_default().resident_pages += 1;
                }
            }
            occupancy.dirty_frames.push(dirty);
            occupancy.half_lives.extend(partition.update_evictor().policy.half_life());
        }
        for (&id, table) in &mut occupancy.tables {
            let evictors = self.partitions.iter().map(|partition| &partition.evictor);
            let rewards = evictors.filter_map(|evictor| evictor.lock().policy.table_reward(id));
            table.reward =
                rewards.reduce(|a, b| a + b).map(|sum| sum / self.partitions.len() as f64);
        }
        occupancy
    }
}
