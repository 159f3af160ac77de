//! SQLite's recent reads, and the pages that they predict. Pages here are SQLite's, from 0.

use std::{collections::VecDeque, ops::Range};

use super::interior::InteriorPage;

/// Enough to see the leaves of one tree between their overflow pages, or between a join's other pages.
const REMEMBERED_READS: usize = 64;
const REMEMBERED_INTERIORS: usize = 32;
/// How many reads in sequence must come before a miss. Shorter sequences happen by chance.
const MIN_SEQUENTIAL_READS: usize = 3;
/// The pages of one B-tree lie between those of others that grew at the same time.
const MAX_STEP_PAGES: u64 = 8;

/// The pages that a scan will read, in order, from the page that missed.
pub(super) type PageSequence = Box<dyn Iterator<Item = u64> + Send>;

pub(super) enum Prediction {
    /// The last reads were in sequence, up to this page.
    Scan(PageSequence),
    /// The page is at one end of its parent, where a scan that finished another parent would go on.
    Continuation(PageSequence),
}

#[derive(Default)]
pub(super) struct AccessHistory {
    /// Both lists have the latest first.
    reads: VecDeque<u64>,
    /// Kept across transactions, since SQLite caches these pages and does not read them again.
    interiors: VecDeque<InteriorPage>,
}

impl AccessHistory {
    pub fn record(&mut self, page: u64, bytes: &[u8]) {
        self.reads.truncate(REMEMBERED_READS - 1);
        self.reads.push_front(page);
        if let Some(interior) = InteriorPage::detect(page, bytes) {
            self.interiors.retain(|known| known.page != page);
            self.interiors.truncate(REMEMBERED_INTERIORS - 1);
            self.interiors.push_front(interior);
        }
    }

    /// `rest` is the file from the page that has missed. `None` if the read seems to be random.
    pub fn predict(&mut self, rest: Range<u64>) -> Option<Prediction> {
        let page = rest.start;
        let parent =
            self.interiors.iter().position(|node| node.children().contains(&(page as u32)));
        let Some(parent) = parent.and_then(|index| self.interiors.remove(index)) else {
            return self.along_file(rest, MAX_STEP_PAGES);
        };
        let prediction = self.along_tree(page, parent.children());
        self.interiors.push_front(parent);
        match prediction {
            Some(Prediction::Scan(_)) => prediction,
            // A backup reads in the order of the file, whatever the trees say.
            _ => self.along_file(rest, 1).or(prediction),
        }
    }

    fn along_tree(&self, page: u64, siblings: &[u32]) -> Option<Prediction> {
        let position = siblings.iter().position(|sibling| u64::from(*sibling) == page)?;
        let before = &siblings[..position];
        let after = &siblings[position + 1..];
        let sequence = |rest: Vec<u32>| -> PageSequence {
            Box::new([page].into_iter().chain(rest.into_iter().map(u64::from)))
        };
        let forward = || sequence(after.to_vec());
        let backward = || sequence(before.iter().rev().copied().collect());
        let from_below = self.sequential_reads(before.iter().rev());
        let from_above = self.sequential_reads(after.iter());
        if from_below == MIN_SEQUENTIAL_READS {
            Some(Prediction::Scan(forward()))
        } else if from_above == MIN_SEQUENTIAL_READS {
            Some(Prediction::Scan(backward()))
        } else if from_below == before.len() {
            Some(Prediction::Continuation(forward()))
        } else {
            (from_above == after.len()).then(|| Prediction::Continuation(backward()))
        }
    }

    /// How many pages at the start of `behind` were read recently, each earlier than the page before it.
    /// Only leaves count, since look-ups in key order also pass through interior pages in sequence.
    fn sequential_reads<'a>(&self, behind: impl Iterator<Item = &'a u32>) -> usize {
        let mut reads = self.reads.iter();
        let is_leaf = |page| self.interiors.iter().all(|interior| interior.page != page);
        let behind = behind.take(MIN_SEQUENTIAL_READS).map(|page| u64::from(*page));
        behind.take_while(|page| reads.any(|read| read == page) && is_leaf(*page)).count()
    }

    fn along_file(&self, rest: Range<u64>, max_step: u64) -> Option<Prediction> {
        let mut reads = self.reads.iter();
        let mut last = rest.start;
        for _ in 0..MIN_SEQUENTIAL_READS {
            last = *reads.find(|read| (last.saturating_sub(max_step)..last).contains(read))?;
        }
        Some(Prediction::Scan(Box::new(rest)))
    }
}
