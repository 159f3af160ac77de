//! One simulated file: what reads see, and what a power cut could leave instead.

use std::collections::BTreeMap;

use rand::{Rng, rngs::SmallRng, seq::IndexedRandom};

pub(super) const SECTOR_BYTES: usize = 512;

type Sector = [u8; SECTOR_BYTES];

#[derive(Clone, Default)]
pub(super) struct Contents {
    pub(super) bytes: Vec<u8>,
    durable_size: usize,
    /// For each sector written since its last sync, the earlier values that may still be on disk.
    unsynced: BTreeMap<usize, Vec<Sector>>,
    /// The same for sectors whose sync failed. As on Linux, later syncs skip them.
    failed_sync: BTreeMap<usize, Vec<Sector>>,
}

impl Contents {
    pub(super) fn grow_to(&mut self, size: usize) {
        self.bytes.resize(size.max(self.bytes.len()), 0);
    }

    /// Durable at once, which is the worst case for the truncated data.
    pub(super) fn truncate(&mut self, size: usize) {
        self.bytes.truncate(size);
        self.durable_size = self.durable_size.min(size);
        self.unsynced.split_off(&(size / SECTOR_BYTES));
        self.failed_sync.split_off(&(size / SECTOR_BYTES));
    }

    pub(super) fn write(&mut self, offset: usize, data: &[u8]) {
        self.grow_to(offset + data.len());
        let sectors = self.bytes[offset..].as_chunks_mut::<SECTOR_BYTES>().0;
        let new = data.as_chunks::<SECTOR_BYTES>().0;
        for (index, (sector, new)) in (offset / SECTOR_BYTES..).zip(sectors.iter_mut().zip(new)) {
            let earlier = self.unsynced.entry(index).or_default();
            earlier.extend(self.failed_sync.remove(&index).unwrap_or_default());
            earlier.push(std::mem::replace(sector, *new));
        }
    }

    pub(super) fn sync_range(&mut self, offset: usize, len: usize) {
        for index in offset / SECTOR_BYTES..(offset + len) / SECTOR_BYTES {
            self.unsynced.remove(&index);
        }
        self.durable_size = self.durable_size.max(offset + len);
    }

    pub(super) fn sync(&mut self) {
        self.unsynced.clear();
        self.durable_size = self.bytes.len();
    }

    pub(super) fn fail_sync(&mut self) {
        self.failed_sync.append(&mut self.unsynced);
    }

    /// Keeps, drops or garbles each unsynced sector, and picks the file's size.
    pub(super) fn lose_power(&mut self, rng: &mut SmallRng) {
        // Mostly-kept and mostly-lost outcomes find different faults than an even mix does.
        let keep = *[0.0, 0.5, 0.95, 1.0].choose(rng).unwrap_or(&0.5);
        self.fail_sync();
        let sectors = self.bytes.as_chunks_mut::<SECTOR_BYTES>().0;
        for (index, earlier) in std::mem::take(&mut self.failed_sync) {
            if rng.random_bool(keep) {
                continue;
            }
            match earlier.choose(rng) {
                Some(value) if rng.random_bool(0.9) => sectors[index] = *value,
                _ => rng.fill(&mut sectors[index][SECTOR_BYTES / 2..]),
            }
        }
        if !rng.random_bool(keep) {
            let sizes = self.durable_size / SECTOR_BYTES..=self.bytes.len() / SECTOR_BYTES;
            self.bytes.truncate(rng.random_range(sizes) * SECTOR_BYTES);
        }
        self.durable_size = self.bytes.len();
    }
}
