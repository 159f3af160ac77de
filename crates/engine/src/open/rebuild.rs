//! Making whole pages of those in the log.
//!
//! A slot is given to one image between two checkpoints, so no base is overwritten here, and a
//! recovery that is cut short can begin again.

use std::sync::mpsc::Receiver;

use eeva_disk::AlignedBuf;
use eeva_pool::Slot;
use foldhash::{HashMap, HashSet};

use crate::{
    Result,
    file::{
        DataFile,
        format::{
            difference::{self, LoggedPage},
            page_checksum,
        },
    },
    map::Entry,
};

/// The bases of this much are read together.
const GROUP_BYTES: usize = 4 << 20;

/// Where whole pages go, and later differences find them again.
pub(super) trait Destination {
    /// Takes a group, in the order of the log. A page that could not be rebuilt is left out.
    fn put(&mut self, pages: Vec<(Slot, Vec<u8>)>) -> Result<()>;

    /// Called once for each difference from `base`. `None` if the data file has it.
    fn take_base(&mut self, _base: Slot) -> Option<Vec<u8>> {
        None
    }
}

enum Waiting {
    Whole(Vec<u8>),
    Difference { base: Option<Slot>, runs: Vec<u8> },
}

pub(super) struct Rebuilder<'a, D> {
    data: &'a DataFile,
    destination: D,
    group: Vec<(Entry, Waiting)>,
}

impl<'a, D: Destination> Rebuilder<'a, D> {
    pub(super) fn new(data: &'a DataFile, destination: D) -> Self {
        Self { data, destination, group: Vec::new() }
    }

    pub(super) fn add(&mut self, entry: Entry, page: LoggedPage<'_>) -> Result<()> {
        let page = match page {
            LoggedPage::Whole(bytes) => Waiting::Whole(bytes.into()),
            LoggedPage::Difference { base, runs } => {
                Waiting::Difference { base, runs: runs.into() }
            }
        };
        self.group.push((entry, page));
        if self.group.len() * self.data.page_size() < GROUP_BYTES { Ok(()) } else { self.flush() }
    }

    pub(super) fn finish(mut self) -> Result<D> {
        self.flush().map(|()| self.destination)
    }

    fn flush(&mut self) -> Result<()> {
        let group = std::mem::take(&mut self.group);
        let mut reads = self.start_reading_bases(&group);
        let (mut pages, mut indexes) = (Vec::<(Slot, Vec<u8>)>::new(), HashMap::default());
        for (entry, waiting) in group {
            let page = match waiting {
                Waiting::Whole(page) => Some(page),
                Waiting::Difference { base, runs } => {
                    let old = base.and_then(|base| {
                        let kept = self.destination.take_base(base);
                        let in_group = || indexes.get(&base).map(|&at: &usize| pages[at].1.clone());
                        let in_file = || Some(reads.remove(&base)?.recv().ok()?.to_vec());
                        kept.or_else(in_group).or_else(in_file)
                    });
                    self.rebuild(entry, base, old, &runs)?
                }
            };
            if let Some(page) = page {
                indexes.insert(entry.slot(), pages.len());
                pages.push((entry.slot(), page));
            }
        }
        // Nothing stays in flight beside the writes that follow.
        reads.values().for_each(|read| drop(read.recv()));
        self.destination.put(pages)
    }

    fn start_reading_bases(
        &self,
        group: &[(Entry, Waiting)],
    ) -> HashMap<Slot, Receiver<AlignedBuf>> {
        let mut known: HashSet<_> = group.iter().map(|(entry, _)| entry.slot()).collect();
        let bases = group.iter().filter_map(|(_, waiting)| match waiting {
            Waiting::Difference { base, .. } => *base,
            Waiting::Whole(_) => None,
        });
        let wanted = bases.filter(|base| known.insert(*base));
        wanted.map(|base| (base, self.data.start_reading(base, 1))).collect()
    }

    /// `old` is the base as far as it is at hand. `None` if the base is damaged, and the page was not
    /// written back either. It then fails its checksum whenever it is read.
    fn rebuild(
        &self,
        entry: Entry,
        base: Option<Slot>,
        old: Option<Vec<u8>>,
        runs: &[u8],
    ) -> Result<Option<Vec<u8>>> {
        let patched = |mut page: Vec<u8>| {
            difference::apply(runs, &mut page);
            (page_checksum(&page) == entry.checksum()).then_some(page)
        };
        if let Some(page) = patched(old.unwrap_or_else(|| vec![0; self.data.page_size()])) {
            return Ok(Some(page));
        }
        for slot in base.into_iter().chain([entry.slot()]) {
            if let Some(page) = self.data.read_patiently(slot)?.and_then(patched) {
                return Ok(Some(page));
            }
        }
        Ok(None)
    }
}
