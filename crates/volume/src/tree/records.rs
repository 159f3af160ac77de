//! Which page holds each record, and which pages have changed.

use std::collections::BTreeSet;

use bytes::Bytes;

use crate::{
    Error,
    format::{Entry, Extent, Inode, MAX_RECORD_BYTES, RECORD_ADDRESSES, Record},
};

/// Identifies a record for as long as the volume is open.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct RecordId {
    page: u32,
    slot: u32,
}

impl RecordId {
    /// Keeps the order of ids.
    pub fn to_number(self) -> u64 {
        u64::from(self.page) << 32 | u64::from(self.slot)
    }

    pub fn from_number(number: u64) -> Self {
        Self { page: (number >> 32) as u32, slot: number as u32 }
    }
}

#[derive(Default)]
struct RecordPage {
    slots: Vec<Option<Record>>,
    used_bytes: usize,
}

pub(crate) struct Records {
    page_size: usize,
    pages: Vec<RecordPage>,
    /// The pages that can take any record.
    with_room: BTreeSet<u32>,
    changed: BTreeSet<u32>,
    used_pages: u64,
}

impl Records {
    pub fn new(page_size: usize) -> Self {
        Self {
            page_size,
            pages: Vec::new(),
            with_room: BTreeSet::new(),
            changed: BTreeSet::new(),
            used_pages: 0,
        }
    }

    /// Adds a stored page. Pages must come in order, and have addresses of records.
    pub fn load_page(&mut self, address: u64, mut rest: &[u8]) -> Result<(), Error> {
        let number = (address - RECORD_ADDRESSES.start) as u32;
        while self.pages.len() <= number as usize {
            self.add_page();
        }
        while let Some(record) = Record::decode(&mut rest)? {
            self.count_added(number, &record);
            self.pages[number as usize].slots.push(Some(record));
        }
        self.pages[number as usize].slots.shrink_to_fit();
        Ok(())
    }

    /// Encodes the pages that have changed since the last call. An empty page is `None`.
    pub fn take_changed(&mut self) -> Vec<(u64, Option<Bytes>)> {
        let changed = std::mem::take(&mut self.changed).into_iter();
        changed.map(|page| (RECORD_ADDRESSES.start + u64::from(page), self.encode(page))).collect()
    }

    pub fn changed_pages(&self) -> usize {
        self.changed.len()
    }

    pub(super) fn page_size(&self) -> usize {
        self.page_size
    }

    pub(super) fn used_pages(&self) -> u64 {
        self.used_pages
    }

    /// Whether half of the addresses are in use. Calls that only remove or rename need the rest.
    pub fn is_full(&self) -> bool {
        self.with_room.is_empty() && self.pages.len() as u64 >= RECORD_ADDRESSES.end / 2
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (RecordId, &Record)> {
        (0..).zip(&self.pages).flat_map(|(page, records)| {
            let slots = (0..).zip(&records.slots);
            slots
                .filter_map(move |(slot, record)| Some((RecordId { page, slot }, record.as_ref()?)))
        })
    }

    pub(super) fn insert(&mut self, record: Record) -> RecordId {
        let page = self.with_room.first().copied().unwrap_or_else(|| self.add_page());
        self.count_added(page, &record);
        self.changed.insert(page);
        let slots = &mut self.pages[page as usize].slots;
        let slot = slots.iter().position(Option::is_none).unwrap_or_else(|| {
            slots.push(None);
            slots.len() - 1
        });
        slots[slot] = Some(record);
        RecordId { page, slot: slot as u32 }
    }

    pub(super) fn remove(&mut self, id: RecordId) {
        let record = self.slot_mut(id).take().expect("an id is removed once");
        let page = &mut self.pages[id.page as usize];
        page.used_bytes -= record.encoded_len();
        if page.used_bytes + MAX_RECORD_BYTES <= self.page_size {
            self.with_room.insert(id.page);
        }
        if page.used_bytes == 0 {
            page.slots = Vec::new();
            self.used_pages -= 1;
        }
    }

    pub(super) fn inode(&self, id: RecordId) -> &Inode {
        let Some(Record::Inode(inode)) = self.slot(id) else { unreachable!("{id:?} is an inode") };
        inode
    }

    pub(super) fn inode_mut(&mut self, id: RecordId) -> &mut Inode {
        let Some(Record::Inode(inode)) = self.slot_mut(id) else {
            unreachable!("{id:?} is an inode")
        };
        inode
    }

    pub(super) fn entry(&self, id: RecordId) -> &Entry {
        let Some(Record::Entry(entry)) = self.slot(id) else { unreachable!("{id:?} is an entry") };
        entry
    }

    /// The name must stay as it is, since a longer one might not fit the page.
    pub(super) fn entry_mut(&mut self, id: RecordId) -> &mut Entry {
        let Some(Record::Entry(entry)) = self.slot_mut(id) else {
            unreachable!("{id:?} is an entry")
        };
        entry
    }

    pub(super) fn extent(&self, id: RecordId) -> &Extent {
        let Some(Record::Extent(extent)) = self.slot(id) else {
            unreachable!("{id:?} is an extent")
        };
        extent
    }

    pub(super) fn extent_mut(&mut self, id: RecordId) -> &mut Extent {
        let Some(Record::Extent(extent)) = self.slot_mut(id) else {
            unreachable!("{id:?} is an extent")
        };
        extent
    }

    fn slot(&self, id: RecordId) -> &Option<Record> {
        &self.pages[id.page as usize].slots[id.slot as usize]
    }

    fn slot_mut(&mut self, id: RecordId) -> &mut Option<Record> {
        self.changed.insert(id.page);
        &mut self.pages[id.page as usize].slots[id.slot as usize]
    }

    fn add_page(&mut self) -> u32 {
        let number = self.pages.len() as u32;
        self.pages.push(RecordPage::default());
        self.with_room.insert(number);
        number
    }

    fn count_added(&mut self, number: u32, record: &Record) {
        let page = &mut self.pages[number as usize];
        self.used_pages += u64::from(page.used_bytes == 0);
        page.used_bytes += record.encoded_len();
        if page.used_bytes + MAX_RECORD_BYTES > self.page_size {
            self.with_room.remove(&number);
        }
    }

    fn encode(&self, number: u32) -> Option<Bytes> {
        let page = &self.pages[number as usize];
        if page.used_bytes == 0 {
            return None;
        }
        let mut bytes = Vec::with_capacity(self.page_size);
        for record in page.slots.iter().flatten() {
            record.encode(&mut bytes);
        }
        assert!(bytes.len() <= self.page_size, "records fit their page");
        bytes.resize(self.page_size, 0);
        Some(bytes.into())
    }
}
