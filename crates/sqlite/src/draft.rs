//! The database file as a transaction sees it: its own changes, over a view of the table.
//!
//! SQLite's pages may be smaller or larger than the server's. Pages here are the server's.

use std::{collections::BTreeMap, ops::Range};

use bytes::Bytes;

use crate::{
    error::{Error, Result},
    read_ahead::Span,
    scratch::{File, Scratch},
    view::View,
};

pub(crate) struct Draft {
    pub view: View,
    changes: Option<Changes>,
    page_size: u64,
    max_commit_bytes: u64,
}

/// Bytes past `len` are zeros, also within the last page.
struct Changes {
    /// Where each written page is in `scratch`.
    offsets: BTreeMap<u64, u64>,
    scratch: Scratch,
    /// How many of the view's pages no truncation has cut off.
    kept_pages: u64,
    len: u64,
}

/// What a commit must do to the table.
pub(crate) struct Plan {
    pub kept_pages: u64,
    pub page_count: u64,
    pub written: Vec<u64>,
}

/// The part of a transfer that falls in one page.
struct Piece {
    page: u64,
    in_page: Range<usize>,
    in_transfer: Range<usize>,
}

fn pieces(offset: u64, len: usize, page_size: u64) -> impl Iterator<Item = Piece> {
    let end = offset + len as u64;
    let pages = if len == 0 { 0..0 } else { offset / page_size..end.div_ceil(page_size) };
    pages.map(move |page| {
        let base = page * page_size;
        let (start, end) = (offset.max(base), end.min(base + page_size));
        let from = |origin| (start - origin) as usize..(end - origin) as usize;
        Piece { page, in_page: from(base), in_transfer: from(offset) }
    })
}

impl Draft {
    pub fn new(view: View, max_commit_bytes: u64) -> Self {
        Self { page_size: view.page_size() as u64, view, changes: None, max_commit_bytes }
    }

    /// Returns whether there were any changes.
    pub fn discard(&mut self) -> bool {
        self.changes.take().is_some()
    }

    pub fn is_empty(&self) -> bool {
        self.changes.is_none()
    }

    pub fn plan(&self) -> Option<Plan> {
        self.changes.as_ref().map(|changes| Plan {
            kept_pages: changes.kept_pages,
            page_count: changes.len.div_ceil(self.page_size),
            written: changes.offsets.keys().copied().collect(),
        })
    }

    pub fn page(&mut self, page: u64) -> Result<Bytes> {
        let mut data = vec![0; self.page_size as usize];
        self.read_within(None, page, 0, &mut data)?;
        Ok(data.into())
    }

    fn changes(&mut self) -> &mut Changes {
        let kept_pages = self.view.table().page_count;
        let len = kept_pages * self.page_size;
        self.changes.get_or_insert_with(|| Changes {
            offsets: BTreeMap::new(),
            scratch: Scratch::new(),
            kept_pages,
            len,
        })
    }

    /// `read` is SQLite's, if this is part of one.
    fn read_within(
        &mut self,
        read: Option<Span>,
        page: u64,
        start: usize,
        buffer: &mut [u8],
    ) -> Result<()> {
        let mut kept_pages = self.view.table().page_count;
        if let Some(changes) = &mut self.changes {
            if let Some(offset) = changes.offsets.get(&page) {
                return changes.scratch.read(offset + start as u64, buffer).map(drop);
            }
            kept_pages = changes.kept_pages;
        }
        if page < kept_pages {
            let data = match read {
                Some(read) => self.view.page_within(read, page)?,
                None => self.view.page(page)?,
            };
            buffer.copy_from_slice(&data[start..][..buffer.len()]);
        } else {
            buffer.fill(0);
        }
        Ok(())
    }

    fn write_within(&mut self, page: u64, start: usize, data: &[u8]) -> Result<()> {
        let (page_size, limit) = (self.page_size, self.max_commit_bytes);
        let changes = self.changes();
        if let Some(offset) = changes.offsets.get(&page) {
            return changes.scratch.write(offset + start as u64, data);
        }
        if (changes.offsets.len() as u64 + 1) * page_size > limit {
            return Err(Error::TooLarge(limit));
        }
        let offset = changes.scratch.len();
        if data.len() as u64 == page_size {
            changes.scratch.write(offset, data)?;
        } else {
            let mut whole = Vec::from(self.page(page)?);
            whole[start..][..data.len()].copy_from_slice(data);
            self.changes().scratch.write(offset, &whole)?;
        }
        self.changes().offsets.insert(page, offset);
        Ok(())
    }
}

impl File for Draft {
    fn read(&mut self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        let len = self.len().saturating_sub(offset).min(buffer.len() as u64) as usize;
        let read = Span { offset, len: buffer.len() };
        for Piece { page, in_page, in_transfer } in pieces(offset, len, self.page_size) {
            self.read_within(Some(read), page, in_page.start, &mut buffer[in_transfer])?;
        }
        self.view.note_read(offset, buffer);
        Ok(len)
    }

    fn write(&mut self, offset: u64, data: &[u8]) -> Result<()> {
        for Piece { page, in_page, in_transfer } in pieces(offset, data.len(), self.page_size) {
            self.write_within(page, in_page.start, &data[in_transfer])?;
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
        (changes.kept_pages, changes.len) = (changes.kept_pages.min(page_count), len);
        Ok(())
    }

    fn len(&self) -> u64 {
        match &self.changes {
            Some(changes) => changes.len,
            None => self.view.table().page_count * self.page_size,
        }
    }
}
