//! Indexing stored records, and checking that they describe a tree.

use super::{ROOT, Records, Tree, inodes::Node, records::RecordId};
use crate::{Error, Kind, error::damaged, format::Record};

/// Leaves room for all the inodes that a mount can create.
const MAX_INODE: u64 = 1 << 62;

impl Tree {
    pub fn load(records: Records) -> Result<Self, Error> {
        let (mut inodes, mut entries, mut extents) = (Vec::new(), Vec::new(), Vec::new());
        for (id, record) in records.iter() {
            match record {
                Record::Inode(_) => inodes.push(id),
                Record::Entry(_) => entries.push(id),
                Record::Extent(_) => extents.push(id),
            }
        }
        let mut tree = Self::unindexed(records);
        tree.nodes.reserve(inodes.len());
        inodes.into_iter().try_for_each(|id| tree.load_inode(id))?;
        entries.into_iter().try_for_each(|id| tree.load_entry(id))?;
        extents.into_iter().try_for_each(|id| tree.load_extent(id))?;
        tree.check_directories()?;
        Ok(tree)
    }

    fn load_inode(&mut self, id: RecordId) -> Result<(), Error> {
        let inode = self.records.inode(id);
        let max_size = match inode.kind {
            Kind::File => self.max_file_bytes(),
            Kind::SymbolicLink => self.records.page_size() as u64,
            _ => 0,
        };
        if !(ROOT..MAX_INODE).contains(&inode.number) || inode.size > max_size {
            return damaged(format!("inode {} has an impossible number or size", inode.number));
        }
        if self.nodes.insert(inode.number, Node::new(id, inode)).is_some() {
            return damaged(format!("inode {} has two records", inode.number));
        }
        self.next_inode = self.next_inode.max(inode.number + 1);
        Ok(())
    }

    fn load_entry(&mut self, id: RecordId) -> Result<(), Error> {
        let entry = self.records.entry(id).clone();
        if self.find(entry.directory, &entry.name) == Ok(None) && self.index_entry(id).is_ok() {
            return Ok(());
        }
        let name = String::from_utf8_lossy(&entry.name);
        damaged(format!("the entry {name:?} is a duplicate, or lacks its inode or its directory"))
    }

    fn load_extent(&mut self, id: RecordId) -> Result<(), Error> {
        let extent = self.records.extent(id).clone();
        let page_size = self.records.page_size() as u64;
        let size = self.inode(extent.inode).map_or(0, |inode| inode.size);
        if u64::from(extent.pages.end) > size.div_ceil(page_size) {
            return damaged(format!("an extent lies outside inode {}", extent.inode));
        }
        self.extents.load(&self.records, id)?;
        self.nodes.entry(extent.inode).and_modify(|node| node.pages += extent.pages.len() as u32);
        self.data_pages += extent.pages.len() as u64;
        Ok(())
    }

    /// With at most one name each, the directories that the root reaches have no cycle.
    fn check_directories(&self) -> Result<(), Error> {
        if self.directory(ROOT).is_err() {
            return damaged("it has no root directory");
        }
        for (number, node) in &self.nodes {
            if let Some(directory) = &node.directory
                && (node.names > 1 || (node.names == 0 && !directory.is_empty()))
            {
                return damaged(format!("the directory {number} has {} names", node.names));
            }
        }
        Ok(())
    }
}
