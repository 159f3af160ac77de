//! What SQLite has read of late, and where that seems to lead. Pages here are SQLite's, from 0.

use std::{collections::VecDeque, ops::Range};

use super::interior::Interior;

/// Enough to see the leaves of one tree between their overflow pages, or those of a join.
const REMEMBERED_READS: usize = 64;
const REMEMBERED_INTERIORS: usize = 32;
/// How many pages in a row must lead up to a miss. Fewer happen by chance.
const STEPS_OF_EVIDENCE: usize = 3;
/// The pages of one B-tree lie between those of others that grew at the same time.
const MAX_STEP_PAGES: u64 = 8;

/// The pages that a scan will read, in order, from the one that has missed.
pub(super) type Route = Box<dyn Iterator<Item = u64> + Send>;

pub(super) enum Lead {
    /// The last reads have led here.
    Scan(Route),
    /// The page is at one end of its parent, where a scan would go on that has finished another parent.
    Sequel(Route),
}

#[derive(Default)]
pub(super) struct Trail {
    /// The latest first, in both.
    reads: VecDeque<u64>,
    /// They outlast transactions, since SQLite's own cache keeps it from reading them again.
    interiors: VecDeque<Interior>,
}

impl Trail {
    pub fn note(&mut self, page: u64, bytes: &[u8]) {
        self.reads.truncate(REMEMBERED_READS - 1);
        self.reads.push_front(page);
        if let Some(interior) = Interior::of(page, bytes) {
            self.interiors.retain(|known| known.page != page);
            self.interiors.truncate(REMEMBERED_INTERIORS - 1);
            self.interiors.push_front(interior);
        }
    }

    /// `rest` is the file from the page that has missed. `None` if that looks like a look-up.
    pub fn lead(&mut self, rest: Range<u64>) -> Option<Lead> {
        let page = rest.start;
        let parent = self.interiors.iter().position(|it| it.children().contains(&(page as u32)));
        let Some(parent) = parent.and_then(|index| self.interiors.remove(index)) else {
            return self.along_file(rest, MAX_STEP_PAGES);
        };
        let lead = self.along_tree(page, parent.children());
        self.interiors.push_front(parent);
        match lead {
            Some(Lead::Scan(_)) => lead,
            // A backup reads in the order of the file, whatever the trees say.
            _ => self.along_file(rest, 1).or(lead),
        }
    }

    fn along_tree(&self, page: u64, siblings: &[u32]) -> Option<Lead> {
        let place = siblings.iter().position(|sibling| u64::from(*sibling) == page)?;
        let (before, after) = (&siblings[..place], &siblings[place + 1..]);
        let route = |rest: Vec<u32>| -> Route {
            Box::new([page].into_iter().chain(rest.into_iter().map(u64::from)))
        };
        let forward = || route(after.to_vec());
        let backward = || route(before.iter().rev().copied().collect());
        let (from_below, from_above) = (self.steps(before.iter().rev()), self.steps(after.iter()));
        if from_below == STEPS_OF_EVIDENCE {
            Some(Lead::Scan(forward()))
        } else if from_above == STEPS_OF_EVIDENCE {
            Some(Lead::Scan(backward()))
        } else if from_below == before.len() {
            Some(Lead::Sequel(forward()))
        } else {
            (from_above == after.len()).then(|| Lead::Sequel(backward()))
        }
    }

    /// How many of the first of these are leaves that were read of late, each before the last. Look-ups
    /// in key order pass through interior pages in turn too.
    fn steps<'a>(&self, behind: impl Iterator<Item = &'a u32>) -> usize {
        let mut reads = self.reads.iter();
        let is_leaf = |page| self.interiors.iter().all(|interior| interior.page != page);
        let behind = behind.take(STEPS_OF_EVIDENCE).map(|page| u64::from(*page));
        behind.take_while(|page| reads.any(|read| read == page) && is_leaf(*page)).count()
    }

    fn along_file(&self, rest: Range<u64>, max_step: u64) -> Option<Lead> {
        let (mut reads, mut last) = (self.reads.iter(), rest.start);
        for _ in 0..STEPS_OF_EVIDENCE {
            last = *reads.find(|read| (last.saturating_sub(max_step)..last).contains(read))?;
        }
        Some(Lead::Scan(Box::new(rest)))
    }
}
