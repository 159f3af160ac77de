//! Making whole pages of those in the log.
//!
//! A slot is given to one image between two checkpoints, so no base is overwritten here, and a
//! recovery that is cut short can begin again.

use std::{sync::mpsc::Receiver, thread, time::Duration};

use eeva_disk::AlignedBuf;
use eeva_pool::Slot;
use foldhash::{HashMap, HashSet};

use crate::{
    Error, PageId, Result,
    file::{
        DataFile,
        format::{
            delta::{self, LoggedPage},
            page_checksum,
        },
    },
    map::Entry,
};

/// The bases of this much are read together.
const GROUP_BYTES: usize = 4 << 20;
const MAX_REPORTED_PAGES: usize = 100;
/// A read that fails is tried again after each of these pauses.
const RETRY_PAUSES_MS: [u64; 7] = [0, 1, 10, 50, 200, 500, 1000];

/// Where whole pages go, and later differences find them again.
pub(super) trait Destination {
    /// Takes a group, in the order of the log. A page whose base is damaged is left out.
    fn put(&mut self, pages: Vec<(Slot, Vec<u8>)>) -> Result<()>;

    /// Called once for each difference from `base`. `None` if the data file has it.
    fn take_base(&mut self, _base: Slot) -> Option<Vec<u8>> {
        None
    }
}

enum Waiting {
    Whole(Vec<u8>),
    Delta { base: Option<Slot>, runs: Vec<u8> },
}

pub(super) struct Rebuilder<'a, D> {
    data: &'a DataFile,
    destination: D,
    group: Vec<(PageId, Entry, Waiting)>,
    reported: HashSet<PageId>,
    /// Set once a read has failed through every pause. Later reads are retried without pausing.
    has_bad_sector: bool,
    unreadable: Option<Unreadable>,
}

/// A page that could not be rebuilt for a read error. It is not lost for as long as the log is kept.
pub(super) struct Unreadable {
    pub(super) page: PageId,
    pub(super) cause: Error,
}

impl<'a, D: Destination> Rebuilder<'a, D> {
    pub(super) fn new(data: &'a DataFile, destination: D) -> Self {
        Self {
            data,
            destination,
            group: Vec::new(),
            reported: HashSet::default(),
            has_bad_sector: false,
            unreadable: None,
        }
    }

    pub(super) fn add(&mut self, page: PageId, entry: Entry, logged: LoggedPage<'_>) -> Result<()> {
        let waiting = match logged {
            LoggedPage::Whole(bytes) => Waiting::Whole(bytes.into()),
            LoggedPage::Delta { base, runs } => Waiting::Delta { base, runs: runs.into() },
        };
        self.group.push((page, entry, waiting));
        if self.group.len() * self.data.page_size() < GROUP_BYTES { Ok(()) } else { self.flush() }
    }

    /// Also returns the first page that was left out for a read error.
    pub(super) fn finish(mut self) -> Result<(D, Option<Unreadable>)> {
        self.flush().map(|()| (self.destination, self.unreadable))
    }

    fn flush(&mut self) -> Result<()> {
        let group = std::mem::take(&mut self.group);
        let mut reads = self.start_reading_bases(&group);
        let (mut pages, mut indexes) = (Vec::<(Slot, Vec<u8>)>::new(), HashMap::default());
        for (page, entry, waiting) in group {
            let bytes = match waiting {
                Waiting::Whole(bytes) => Some(bytes),
                Waiting::Delta { base, runs } => {
                    let old = base.and_then(|base| {
                        let kept = self.destination.take_base(base);
                        let in_group = || indexes.get(&base).map(|&at: &usize| pages[at].1.clone());
                        let in_file = || Some(reads.remove(&base)?.recv().ok()?.to_vec());
                        kept.or_else(in_group).or_else(in_file)
                    });
                    self.rebuild((page, entry), base, old, &runs)?
                }
            };
            if let Some(bytes) = bytes {
                indexes.insert(entry.slot(), pages.len());
                pages.push((entry.slot(), bytes));
            }
        }
        // Nothing stays in flight beside the writes that follow.
        reads.values().for_each(|read| drop(read.recv()));
        self.destination.put(pages)
    }

    fn start_reading_bases(
        &self,
        group: &[(PageId, Entry, Waiting)],
    ) -> HashMap<Slot, Receiver<AlignedBuf>> {
        let mut known: HashSet<_> = group.iter().map(|(_, entry, _)| entry.slot()).collect();
        let bases = group.iter().filter_map(|(_, _, waiting)| match waiting {
            Waiting::Delta { base, .. } => *base,
            Waiting::Whole(_) => None,
        });
        let wanted = bases.filter(|base| known.insert(*base));
        wanted.map(|base| (base, self.data.start_reading(base, 1))).collect()
    }

    /// `old` is the base as far as it is at hand. `None` if there is nothing to write.
    fn rebuild(
        &mut self,
        (page, entry): (PageId, Entry),
        base: Option<Slot>,
        old: Option<Vec<u8>>,
        runs: &[u8],
    ) -> Result<Option<Vec<u8>>> {
        let is_right = |bytes: &Vec<u8>| page_checksum(bytes) == entry.checksum();
        let patched = |mut bytes: Vec<u8>| {
            delta::apply(runs, &mut bytes);
            Some(bytes).filter(is_right)
        };
        if let Some(bytes) = patched(old.unwrap_or_else(|| vec![0; self.data.page_size()])) {
            return Ok(Some(bytes));
        }
        let mut read_error = None;
        if let Some(base) = base {
            match self.read_retrying(base)?.map(patched) {
                Ok(Some(bytes)) => return Ok(Some(bytes)),
                Ok(None) => {}
                Err(error) => read_error = Some(error),
            }
        }
        // If it was written back, that is the only copy, and writing it again could tear it. If not,
        // it fails its checksum whenever it is read.
        match self.read_retrying(entry.slot())? {
            Ok(bytes) if is_right(&bytes) => return Ok(None),
            Ok(_) => {}
            Err(error) => read_error = Some(error),
        }
        match read_error {
            Some(cause) => _ = self.unreadable.get_or_insert(Unreadable { page, cause }),
            // It builds on a page that was left out.
            None if self.unreadable.is_some() => {}
            None => self.report_loss(page, entry),
        }
        Ok(None)
    }

    /// The inner error is that of this slot, and the outer one that of the whole disk.
    fn read_retrying(&mut self, slot: Slot) -> Result<Result<Vec<u8>>> {
        let mut page = AlignedBuf::zeroed(self.data.page_size());
        let mut read = self.data.read_slots(slot, &mut page);
        for pause in RETRY_PAUSES_MS {
            if read.is_ok() || (pause > 0 && self.has_bad_sector) {
                break;
            }
            thread::sleep(Duration::from_millis(pause));
            read = self.data.read_slots(slot, &mut page);
        }
        if read.is_err() {
            self.has_bad_sector = true;
            self.data.require_readable()?;
        }
        Ok(read.map(|()| page.to_vec()))
    }

    fn report_loss(&mut self, page: PageId, entry: Entry) {
        if self.reported.len() < MAX_REPORTED_PAGES && self.reported.insert(page) {
            tracing::error!(
                "version {} of page {} of table {} is lost: the log holds only its changes to a page \
                 that is damaged in the data file; writing the page again mends it",
                entry.version(),
                page.number,
                page.table
            );
        }
    }
}
