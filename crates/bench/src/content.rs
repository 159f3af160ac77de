//! Pages that can be verified from their number and generation alone.

use bytes::Bytes;
use rand::{RngCore, SeedableRng, rngs::SmallRng};

/// A prime, so that pages a power of two apart still differ.
const OFFSETS: u64 = 1_048_573;

/// The table is filled with generation 0. Commits cycle through the other generations, since a page
/// that is rewritten unchanged costs the WAL almost nothing.
const GENERATIONS: u64 = 256;

/// Every page is a slice of one random buffer, so pages are free to make and do not compress.
pub(crate) struct Content {
    noise: Bytes,
    page_size: usize,
}

impl Content {
    pub(crate) fn new(page_size: usize) -> Self {
        let mut noise = vec![0; OFFSETS as usize + page_size];
        SmallRng::seed_from_u64(0).fill_bytes(&mut noise);
        Self { noise: noise.into(), page_size }
    }

    pub(crate) fn filled(&self, number: u64) -> Bytes {
        self.page(number, 0)
    }

    /// The page's contents as written by the run's commit number `commit`.
    pub(crate) fn rewritten(&self, number: u64, commit: u64) -> Bytes {
        self.page(number, 1 + commit % (GENERATIONS - 1))
    }

    pub(crate) fn is_rewritten(&self, number: u64, data: &[u8]) -> bool {
        (1..GENERATIONS).any(|generation| self.page(number, generation) == data)
    }

    fn page(&self, number: u64, generation: u64) -> Bytes {
        let offset = ((number % OFFSETS * GENERATIONS + generation) % OFFSETS) as usize;
        self.noise.slice(offset..offset + self.page_size)
    }
}
