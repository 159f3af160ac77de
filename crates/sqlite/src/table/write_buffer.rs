//! The database file as a transaction sees it: its own changes, over a view of the table.

use std::{collections::BTreeMap, ops::Range};

use bytes::Bytes;

use super::{TableView, read_ahead::ByteRange};
use crate::{
    Error, Result,
    file::{File, SpillFile},
};

pub(crate) struct WriteBuffer {
    pub view: TableView,
    changes: Option<Changes>,
    page_size: u64,
    max_commit_bytes: u64,
}

/// Bytes past `len` are zeros, also within the last page.
struct Changes {
    /// Where each written page is in `spill`.
    offsets: BTreeMap<u64, u64>,
    spill: SpillFile,
    /// How many of the view's pages no truncation has removed.
    kept_pages: u64,
    len: u64,
}

/// What a commit must do to the table.
pub(super) struct CommitPlan {
    pub kept_pages: u64,
    pub page_count: u64,
    pub written: Vec<u64>,
}

/// The part of a transfer that falls in one page.
struct PageSlice {
    page: u64,
    /// The offset within the page.
    start: usize,
    in_transfer: Range<usize>,
}

fn page_slices(offset: u64, len: usize, page_size: u64) -> impl Iterator<Item = PageSlice> {
    let end = offset + len as u64;
    let pages = if len == 0 { 0..0 } else { offset / page_size..end.div_ceil(page_size) };
    pages.map(move |page| {
        let base = page * page_size;
        let start = offset.max(base);
        let in_transfer = (start - offset) as usize..(end.min(base + page_size) - offset) as usize;
        PageSlice { page, start: (start - base) as usize, in_transfer }
    })
}

impl WriteBuffer {
    pub fn new(view: TableView) -> Self {
        let max_commit_bytes = view.server.client.info().max_commit_bytes;
        Self { page_size: view.page_size() as u64, view, changes: None, max_commit_bytes }
    }

    /// Returns whether there were any changes.
    pub fn discard(&mut self) -> bool {
        self.changes.take().is_some()
    }

    pub fn is_empty(&self) -> bool {
        self.changes.is_none()
    }

    pub(super) fn plan(&self) -> Option<CommitPlan> {
        self.changes.as_ref().map(|changes| CommitPlan {
            kept_pages: changes.kept_pages,
            page_count: changes.len.div_ceil(self.page_size),
            written: changes.offsets.keys().copied().collect(),
        })
    }

    pub fn page(&mut self, page: u64) -> Result<Bytes> {
        let mut data = vec![0; self.page_size as usize];
        self.read_from_page(None, page, 0, &mut data)?;
        Ok(data.into())
    }

    fn changes(&mut self) -> &mut Changes {
        let kept_pages = self.view.table().page_count;
        let len = kept_pages * self.page_size;
        self.changes.get_or_insert_with(|| Changes {
            offsets: BTreeMap::new(),
            spill: SpillFile::new(),
            kept_pages,
            len,
        })
    }

    /// `read` is the read by SQLite that needs the page, if any.
    fn read_from_page(
        &mut self,
        read: Option<ByteRange>,
        page: u64,
        start: usize,
        buffer: &mut [u8],
    ) -> Result<()> {
        let mut kept_pages = self.view.table().page_count;
        if let Some(changes) = &mut self.changes {
            if let Some(offset) = changes.offsets.get(&page) {
                return changes.spill.read(offset + start as u64, buffer).map(drop);
            }
            kept_pages = changes.kept_pages;
        }
        if page < kept_pages {
            buffer.copy_from_slice(&self.view.page(page, read)?[start..][..buffer.len()]);
        } else {
            buffer.fill(0);
        }
        Ok(())
    }

    fn write_to_page(&mut self, page: u64, start: usize, data: &[u8]) -> Result<()> {
        let Self { page_size, max_commit_bytes, .. } = *self;
        let changes = self.changes();
        if let Some(offset) = changes.offsets.get(&page) {
            return changes.spill.write(offset + start as u64, data);
        }
        if (changes.offsets.len() as u64 + 1) * page_size > max_commit_bytes {
            return Err(Error::TooLarge(max_commit_bytes));
        }
        let offset = changes.spill.len();
        if data.len() as u64 == page_size {
            changes.spill.write(offset, data)?;
        } else {
            let mut whole = Vec::from(self.page(page)?);
            whole[start..][..data.len()].copy_from_slice(data);
            self.changes().spill.write(offset, &whole)?;
        }
        self.changes().offsets.insert(page, offset);
        Ok(())
    }
}

impl File for WriteBuffer {
    fn read(&mut self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        let len = self.len().saturating_sub(offset).min(buffer.len() as u64) as usize;
        let read = ByteRange { offset, len: buffer.len() };
        for slice in page_slices(offset, len, self.page_size) {
            self.read_from_page(
                Some(read),
                slice.page,
                slice.start,
                &mut buffer[slice.in_transfer],
            )?;
        }
        self.view.read_ahead.record_read(offset, buffer);
        Ok(len)
    }

    fn write(&mut self, offset: u64, data: &[u8]) -> Result<()> {
        for slice in page_slices(offset, data.len(), self.page_size) {
            self.write_to_page(slice.page, slice.start, &data[slice.in_transfer])?;
        }
        let changes = self.changes();
        changes.len = changes.len.max(offset + data.len() as u64);
        Ok(())
    }

    fn truncate(&mut self, len: u64) -> Result<()> {
        let page_count = len.div_ceil(self.page_size);
        if len < self.len() {
            self.write(len, &vec![0; (page_count * self.page_size - len) as usize])?;
        }
        let changes = self.changes();
        changes.offsets.split_off(&page_count);
        changes.kept_pages = changes.kept_pages.min(page_count);
        changes.len = len;
        Ok(())
    }

    fn len(&self) -> u64 {
        match &self.changes {
            Some(changes) => changes.len,
            None => self.view.table().page_count * self.page_size,
        }
    }
}
