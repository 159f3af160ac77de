//! Rebuilding whole pages from the pages and deltas in the WAL.
//!
//! Between two checkpoints a slot is given to only one image, so no base is overwritten here, and an
//! interrupted recovery can start again.

use std::{sync::mpsc::Receiver, thread, time::Duration};

use eeva_disk::AlignedBuf;
use eeva_pool::Slot;
use foldhash::{HashMap, HashSet};

use crate::{
    Error, PageId, Result,
    file::DataFile,
    format::{LoggedPage, delta, page_checksum},
    map::Entry,
};

/// The bases of this many bytes of pages are read together.
const GROUP_BYTES: usize = 4 << 20;
const MAX_REPORTED_PAGES: usize = 100;
/// A failed read is retried after each of these pauses.
const RETRY_PAUSES_MS: [u64; 7] = [0, 1, 10, 50, 200, 500, 1000];

/// Receives rebuilt pages, which later deltas may need as bases.
pub(super) trait PageSink {
    /// Takes a group of pages, in WAL order. A page whose base is damaged is left out.
    fn put(&mut self, pages: Vec<(Slot, Vec<u8>)>) -> Result<()>;

    /// Called once for each delta from `base`. `None` if the base is to be read from the data file.
    fn take_base(&mut self, _base: Slot) -> Option<Vec<u8>> {
        None
    }
}

enum PendingPage {
    Whole(Vec<u8>),
    Delta { base: Option<Slot>, runs: Vec<u8> },
}

pub(super) struct Rebuilder<'a, D> {
    data: &'a DataFile,
    sink: D,
    group: Vec<(PageId, Entry, PendingPage)>,
    reported: HashSet<PageId>,
    /// Set once a read has failed through every pause. Later reads are retried without pausing.
    has_bad_sector: bool,
    unreadable: Option<Unreadable>,
}

/// A page that a read error kept from being rebuilt. The page is not lost as long as the WAL is kept.
pub(super) struct Unreadable {
    pub(super) page: PageId,
    pub(super) cause: Error,
}

impl<'a, D: PageSink> Rebuilder<'a, D> {
    pub(super) fn new(data: &'a DataFile, sink: D) -> Self {
        Self {
            data,
            sink,
            group: Vec::new(),
            reported: HashSet::default(),
            has_bad_sector: false,
            unreadable: None,
        }
    }

    pub(super) fn add(&mut self, page: PageId, entry: Entry, logged: LoggedPage<'_>) -> Result<()> {
        let pending = match logged {
            LoggedPage::Whole(bytes) => PendingPage::Whole(bytes.into()),
            LoggedPage::Delta { base, runs } => PendingPage::Delta { base, runs: runs.into() },
        };
        self.group.push((page, entry, pending));
        if self.group.len() * self.data.page_size() < GROUP_BYTES { Ok(()) } else { self.flush() }
    }

    /// Also returns the first page that was left out for a read error.
    pub(super) fn finish(mut self) -> Result<(D, Option<Unreadable>)> {
        self.flush().map(|()| (self.sink, self.unreadable))
    }

    fn flush(&mut self) -> Result<()> {
        let group = std::mem::take(&mut self.group);
        let mut reads = self.start_reading_bases(&group);
        let mut pages = Vec::<(Slot, Vec<u8>)>::new();
        let mut indexes = HashMap::default();
        for (page, entry, pending) in group {
            let bytes = match pending {
                PendingPage::Whole(bytes) => Some(bytes),
                PendingPage::Delta { base, runs } => {
                    let old = base.and_then(|base| {
                        let kept = self.sink.take_base(base);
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
        // No read may stay in flight beside the writes that follow.
        for read in reads.values() {
            let _ = read.recv();
        }
        self.sink.put(pages)
    }

    fn start_reading_bases(
        &self,
        group: &[(PageId, Entry, PendingPage)],
    ) -> HashMap<Slot, Receiver<AlignedBuf>> {
        let mut known: HashSet<_> = group.iter().map(|(_, entry, _)| entry.slot()).collect();
        let bases = group.iter().filter_map(|(_, _, pending)| match pending {
            PendingPage::Delta { base, .. } => *base,
            PendingPage::Whole(_) => None,
        });
        let wanted = bases.filter(|base| known.insert(*base));
        wanted.map(|base| (base, self.data.start_reading(base, 1))).collect()
    }

    /// `old` is the base, if it has been read. Returns `None` if there is nothing to write.
    fn rebuild(
        &mut self,
        (page, entry): (PageId, Entry),
        base: Option<Slot>,
        old: Option<Vec<u8>>,
        runs: &[u8],
    ) -> Result<Option<Vec<u8>>> {
        let is_valid = |bytes: &Vec<u8>| page_checksum(bytes) == entry.checksum();
        let patched = |mut bytes: Vec<u8>| {
            delta::apply(runs, &mut bytes);
            Some(bytes).filter(is_valid)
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
        // If the page was written back, its slot has the only copy, which another write could tear.
        // Otherwise the page will fail its checksum whenever it is read.
        match self.read_retrying(entry.slot())? {
            Ok(bytes) if is_valid(&bytes) => return Ok(None),
            Ok(_) => {}
            Err(error) => read_error = Some(error),
        }
        match read_error {
            Some(cause) => _ = self.unreadable.get_or_insert(Unreadable { page, cause }),
            // The base may be a page that was left out.
            None if self.unreadable.is_some() => {}
            None => self.report_loss(page, entry),
        }
        Ok(None)
    }

    /// The inner error concerns this slot, and the outer error the whole disk.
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
                 that is damaged in the data file; writing the page again repairs it",
                entry.version(),
                page.number,
                page.table
            );
        }
    }
}
