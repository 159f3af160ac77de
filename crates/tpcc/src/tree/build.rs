//! Bulk loading: a tree from sorted rows, bottom up, with full pages.

use bytes::Bytes;
use eeva_client::Allocator;

use super::{NodeId, Tree};
use crate::pager::PageId;

pub(crate) struct Builder {
    tree: Tree,
    /// The entries of the unfinished node on each level.
    open: Vec<Vec<u8>>,
    end: NodeId,
    /// Finished pages, for the caller to take and store.
    pub pages: Vec<(PageId, Bytes)>,
}

impl Builder {
    pub fn new(tree: Tree) -> Self {
        Self {
            tree,
            open: vec![Vec::new()],
            end: NodeId(Allocator::FIRST_INDEX),
            pages: Vec::new(),
        }
    }

    /// Adds a row whose key is above all earlier ones.
    pub fn push(&mut self, row: &[u8]) {
        self.append(0, row);
    }

    /// Returns the pages not yet taken.
    pub fn finish(mut self) -> Vec<(PageId, Bytes)> {
        let mut level = 0;
        while usize::from(level) + 1 < self.open.len() {
            self.close(level);
            level += 1;
        }
        let root = self.tree.encode(level, &self.open[usize::from(level)]);
        let (header_page, header) = self.tree.allocator().header_for(self.end.0);
        self.pages.push((self.tree.page(NodeId::ROOT), root));
        self.pages.push(((self.tree.table, header_page), header));
        self.pages
    }

    fn append(&mut self, level: u8, entry: &[u8]) {
        match self.open.get(usize::from(level)) {
            None => self.open.push(Vec::new()),
            Some(entries) if entries.len() == self.tree.capacity_bytes(level) => self.close(level),
            Some(_) => {}
        }
        self.open[usize::from(level)].extend_from_slice(entry);
    }

    fn close(&mut self, level: u8) {
        let node = self.end;
        let entries = &mut self.open[usize::from(level)];
        self.end.0 += 1;
        self.pages.push((self.tree.page(node), self.tree.encode(level, entries)));
        let pointer = self.tree.pointer(entries, node);
        entries.clear();
        self.append(level + 1, &pointer);
    }
}
