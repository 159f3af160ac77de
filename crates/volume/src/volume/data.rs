//! The calls on a file's contents and attributes.

use std::{ops::Range, time::SystemTime};

use bytes::Bytes;
use eeva_client::Access;
use rustix::io::Errno;

use super::{Volume, shared::WhenFull, state::State};
use crate::{AttributeChanges, Attributes, Error, FileResult, Kind, Seek};

/// How to turn a range of a file into zeros.
#[derive(Default)]
struct Zeroing {
    /// The pages that become holes.
    whole: Range<u32>,
    /// The new contents of the written pages at its ends.
    edges: Vec<(u32, Bytes)>,
}

impl Zeroing {
    fn when_full(&self) -> WhenFull {
        let only_removes = self.edges.is_empty() && !self.whole.is_empty();
        if only_removes { WhenFull::KeepRemoval } else { WhenFull::Keep }
    }

    fn apply(self, state: &mut State, inode: u64) -> FileResult<()> {
        state.remove_pages(inode, self.whole)?;
        for (number, page) in self.edges {
            state.write_pages(inode, number, vec![page])?;
        }
        Ok(())
    }
}

impl Volume {
    /// What `stat` reports.
    pub fn attributes(&self, inode: u64) -> FileResult<Attributes> {
        self.shared.lock()?.tree.attributes(inode)
    }

    /// Changes attributes. A new size truncates the file, or adds a hole to it.
    pub async fn set_attributes(
        &self,
        inode: u64,
        changes: AttributeChanges,
    ) -> FileResult<Attributes> {
        let _locked = self.lock_file(inode).await?;
        let mut zeroing = Zeroing::default();
        if let Some(size) = changes.size {
            self.check_range(inode, size, 0)?;
            zeroing = self.plan_zeroing(inode, size..u64::MAX).await?;
        }
        let changed = self.shared.change(zeroing.when_full(), |state| {
            zeroing.apply(state, inode)?;
            state.tree.set_attributes(inode, &changes)?;
            state.tree.attributes(inode)
        });
        changed.await
    }

    /// Reads a file or the target of a symbolic link. The result is short only at the end.
    pub async fn read(&self, inode: u64, offset: u64, length: usize) -> FileResult<Vec<u8>> {
        let size = self.shared.lock()?.tree.inode(inode)?.size;
        let end = offset.saturating_add(length as u64).min(size);
        if offset >= end {
            return Ok(Vec::new());
        }
        let pages = self.shared.read_with_read_ahead(inode, offset..end).await?;
        let mut bytes = Vec::with_capacity((end - offset) as usize);
        for (number, page) in self.shared.pages_of(&(offset..end)).zip(pages) {
            bytes.extend_from_slice(&page[self.part_of_page(number, &(offset..end))]);
        }
        Ok(bytes)
    }

    /// Writes all of `data` or nothing.
    pub async fn write(&self, inode: u64, offset: u64, data: &[u8]) -> FileResult<()> {
        self.write_with(WhenFull::Refuse, inode, offset, data).await
    }

    /// Writes pages of a mapped file. The kernel does not repeat such a write, and goes on showing the
    /// pages. So even a full store takes them for now, and an error fails the whole volume.
    pub async fn write_back(&self, inode: u64, offset: u64, data: &[u8]) -> FileResult<()> {
        let outcome = self.write_with(WhenFull::Keep, inode, offset, data).await;
        if outcome.is_err() && !self.shared.state.lock().is_closed {
            self.shared.fail(Error::LostWrite);
        }
        outcome
    }

    async fn write_with(
        &self,
        when_full: WhenFull,
        inode: u64,
        offset: u64,
        data: &[u8],
    ) -> FileResult<()> {
        let _locked = self.lock_file(inode).await?;
        let range = self.check_range(inode, offset, data.len() as u64)?;
        if range.is_empty() {
            return Ok(());
        }
        let numbers = self.shared.pages_of(&range);
        let mut pages = Vec::with_capacity(numbers.len());
        let mut rest = data;
        for number in numbers.clone() {
            let part = self.part_of_page(number, &range);
            let (bytes, later) = rest.split_at(part.len());
            rest = later;
            if bytes.len() == self.page_size() {
                pages.push(Bytes::copy_from_slice(bytes));
            } else {
                let mut page = self.read_for_update(inode, number).await?;
                page[part].copy_from_slice(bytes);
                pages.push(page.into());
            }
        }
        let written = self.shared.change(when_full, |state| {
            state.write_pages(inode, numbers.start, pages)?;
            state.tree.note_write(inode, range.end)
        });
        written.await
    }

    /// As `fallocate`. The store writes each page to a new place, so it can't set space aside. This
    /// only checks that the space is free now.
    pub async fn allocate(
        &self,
        inode: u64,
        offset: u64,
        length: u64,
        keeps_size: bool,
    ) -> FileResult<()> {
        let _locked = self.lock_file(inode).await?;
        let range = self.check_range(inode, offset, length)?;
        let pages = self.shared.pages_of(&range);
        let holes = pages.len() as u64 - self.shared.lock()?.tree.written_pages(inode, pages);
        let missing = holes * self.page_size() as u64;
        if missing > 0 && missing > self.space().await?.free_bytes {
            return Err(Errno::NOSPC);
        }
        let size = if keeps_size { 0 } else { range.end };
        let now = SystemTime::now();
        self.shared
            .change(WhenFull::Refuse, |state| state.tree.note_modified(inode, size, now))
            .await
    }

    /// Makes a range read as zeros, and frees the pages within it.
    pub async fn zero(
        &self,
        inode: u64,
        offset: u64,
        length: u64,
        keeps_size: bool,
    ) -> FileResult<()> {
        let _locked = self.lock_file(inode).await?;
        let range = if keeps_size {
            self.check_range(inode, 0, 0)?;
            offset..offset.saturating_add(length)
        } else {
            self.check_range(inode, offset, length)?
        };
        let size = if keeps_size { 0 } else { range.end };
        let zeroing = self.plan_zeroing(inode, range).await?;
        let zeroed = self.shared.change(zeroing.when_full(), |state| {
            zeroing.apply(state, inode)?;
            state.tree.note_modified(inode, size, SystemTime::now())
        });
        zeroed.await
    }

    /// As `lseek` with `SEEK_DATA` or `SEEK_HOLE`.
    pub fn seek(&self, inode: u64, offset: u64, seek: Seek) -> FileResult<u64> {
        self.shared.lock()?.tree.seek(inode, offset, seek)
    }

    /// Fails unless the inode is a regular file that may have these bytes.
    fn check_range(&self, inode: u64, offset: u64, length: u64) -> FileResult<Range<u64>> {
        let tree = &self.shared.lock()?.tree;
        let end = offset.saturating_add(length);
        match tree.inode(inode)?.kind {
            Kind::File if end <= tree.max_file_bytes() => Ok(offset..end),
            Kind::File => Err(Errno::FBIG),
            Kind::Directory => Err(Errno::ISDIR),
            _ => Err(Errno::INVAL),
        }
    }

    /// The caller has locked the file.
    async fn plan_zeroing(&self, inode: u64, range: Range<u64>) -> FileResult<Zeroing> {
        let page_size = self.page_size() as u64;
        let size = self.attributes(inode)?.inode.size;
        if range.start >= range.end.min(size) {
            return Ok(Zeroing::default());
        }
        // The rest of the last page is zeros already.
        let end = if range.end >= size { size.next_multiple_of(page_size) } else { range.end };
        let range = range.start..end;
        let whole = range.start.div_ceil(page_size) as u32..(range.end / page_size) as u32;
        let mut touched = self.shared.pages_of(&range);
        let mut edges = Vec::new();
        for number in [touched.next(), touched.next_back()].into_iter().flatten() {
            let is_written = self.shared.lock()?.tree.address(inode, number).is_some();
            if is_written && !whole.contains(&number) {
                let mut page = self.read_for_update(inode, number).await?;
                page[self.part_of_page(number, &range)].fill(0);
                edges.push((number, page.into()));
            }
        }
        Ok(Zeroing { whole, edges })
    }

    async fn read_for_update(&self, inode: u64, number: u32) -> FileResult<Vec<u8>> {
        Ok(self.shared.read_pages(inode, number..number + 1, Access::Get).await?.concat())
    }

    /// Where the bytes of `range` that lie in a page are within it.
    fn part_of_page(&self, number: u32, range: &Range<u64>) -> Range<usize> {
        let page_size = self.page_size() as u64;
        let start = u64::from(number) * page_size;
        range.start.saturating_sub(start) as usize..(range.end - start).min(page_size) as usize
    }
}
