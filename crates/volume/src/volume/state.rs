//! All that a volume's lock protects.

use std::ops::Range;

use bytes::Bytes;
use eeva_client::{Commit, TableId};

use super::{dirty::Dirty, read_ahead::ReadAhead};
use crate::{Error, FileResult, format::MAX_FILE_PAGES, tree::Tree};

pub(super) struct State {
    pub tree: Tree,
    pub dirty: Dirty,
    pub read_ahead: ReadAhead,
    pub commits: CommitProgress,
    /// Once set, every call fails.
    pub failure: Option<Error>,
    /// Once set, every change fails.
    pub is_closed: bool,
    page_size: usize,
}

/// How far the commits have come, in [rounds](super::dirty).
#[derive(Default)]
pub(super) struct CommitProgress {
    /// The last round with a change.
    pub changed: u64,
    /// The last round that a caller waits for.
    pub wanted: u64,
    /// The last round whose commit has succeeded.
    pub durable: u64,
    /// The last round whose commit the server has refused for lack of space.
    pub refused: u64,
    /// Why the last attempt failed, if it did.
    pub error: Option<Error>,
}

impl CommitProgress {
    pub fn is_store_full(&self) -> bool {
        self.refused > self.durable
    }
}

impl State {
    pub fn new(tree: Tree, page_size: usize) -> Self {
        Self {
            tree,
            dirty: Dirty::default(),
            read_ahead: ReadAhead::default(),
            commits: CommitProgress::default(),
            failure: None,
            is_closed: false,
            page_size,
        }
    }

    /// The size of the next commit.
    pub fn dirty_bytes(&self) -> usize {
        self.dirty.bytes(self.page_size) + self.tree.records.changed_pages() * self.page_size
    }

    /// Replaces whole pages of a file, which may be holes.
    pub fn write_pages(&mut self, inode: u64, first: u32, pages: Vec<Bytes>) -> FileResult<()> {
        self.drop_read_ahead(inode, first..first + pages.len() as u32);
        for (number, page) in (first..).zip(pages) {
            let address = self.tree.allocate(inode, number)?;
            self.dirty.write(address, page);
        }
        Ok(())
    }

    /// Makes pages of a file holes.
    pub fn remove_pages(&mut self, inode: u64, pages: Range<u32>) -> FileResult<()> {
        self.drop_read_ahead(inode, pages.clone());
        for addresses in self.tree.deallocate(inode, pages)? {
            self.dirty.discard(addresses);
        }
        Ok(())
    }

    /// Removes an inode with its pages, if it has neither a name nor a reference.
    pub fn remove_if_unreachable(&mut self, inode: u64) -> FileResult<()> {
        if self.tree.is_unreachable(inode) {
            self.remove_pages(inode, 0..MAX_FILE_PAGES)?;
            self.tree.remove_inode(inode);
        }
        Ok(())
    }

    /// Ends the round, and returns its number and a commit of all that is dirty.
    pub fn end_round(&mut self, table: TableId) -> (u64, Commit) {
        for (address, page) in self.tree.records.take_changed() {
            match page {
                Some(page) => self.dirty.write(address, page),
                None => self.dirty.discard(address..address + 1),
            }
        }
        (self.dirty.round(), self.dirty.end_round(table))
    }

    fn drop_read_ahead(&mut self, inode: u64, pages: Range<u32>) {
        let offset_of = |page| u64::from(page) * self.page_size as u64;
        self.read_ahead.remove(inode, offset_of(pages.start)..offset_of(pages.end));
    }
}
