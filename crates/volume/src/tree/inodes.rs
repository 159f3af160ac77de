//! The inodes: their attributes, their pages, and when they end.
//!
//! An inode without a name is an *orphan*. It lives on while the kernel has references to it, as for
//! a file that is open. The next mount removes the orphans that a crash leaves.

use std::{
    ops::Range,
    time::{Duration, SystemTime},
};

use foldhash::HashMap;
use rustix::io::Errno;

use super::{
    Seek,
    directory::Directory,
    extents::Extents,
    records::{RecordId, Records},
};
use crate::{
    FileResult, Inode, Kind, Totals,
    format::{MAX_FILE_PAGES, Record},
};

/// The inode of the root directory.
pub const ROOT: u64 = 1;

/// The longest tick of the clock that Linux dates writes with.
const CLOCK_TICK: Duration = Duration::from_millis(10);

/// What `stat` reports.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Attributes {
    /// The attributes that are stored.
    pub inode: Inode,
    /// The number of hard links.
    pub links: u32,
    /// The size of the written pages.
    pub allocated_bytes: u64,
}

/// The attributes of a file that is to be created.
#[derive(Clone, Copy, Debug)]
#[expect(missing_docs, reason = "the fields are those of `Inode`")]
pub struct NewInode {
    pub kind: Kind,
    pub permissions: u16,
    pub uid: u32,
    pub gid: u32,
    pub device: u32,
}

/// The attributes to set. The others stay as they are.
#[derive(Clone, Copy, Debug, Default)]
#[expect(missing_docs, reason = "the fields are those of `Inode`")]
pub struct AttributeChanges {
    pub permissions: Option<u16>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub accessed: Option<SystemTime>,
    pub modified: Option<SystemTime>,
}

/// What is known of an inode beside its record.
pub(super) struct Node {
    pub record: RecordId,
    /// How many entries name the inode. The root counts as named.
    pub names: u32,
    pub pages: u32,
    /// The lookups that the kernel has not forgotten.
    pub references: u64,
    pub directory: Option<Box<Directory>>,
}

impl Node {
    pub fn new(record: RecordId, inode: &Inode) -> Self {
        Self {
            record,
            names: u32::from(inode.number == ROOT),
            pages: 0,
            references: 0,
            directory: (inode.kind == Kind::Directory).then(Box::default),
        }
    }
}

pub(crate) struct Tree {
    pub records: Records,
    pub(super) nodes: HashMap<u64, Node>,
    pub(super) extents: Extents,
    pub(super) next_inode: u64,
    pub(super) data_pages: u64,
}

impl Tree {
    /// A tree that has not yet indexed its records.
    pub(super) fn unindexed(records: Records) -> Self {
        Self {
            records,
            nodes: HashMap::default(),
            extents: Extents::new(),
            next_inode: ROOT,
            data_pages: 0,
        }
    }

    /// An empty root directory.
    pub fn new(page_size: usize, uid: u32, gid: u32) -> Self {
        let mut tree = Self::unindexed(Records::new(page_size));
        let root = NewInode { kind: Kind::Directory, permissions: 0o755, uid, gid, device: 0 };
        tree.add_inode(root, SystemTime::now());
        tree
    }

    pub fn totals(&self) -> Totals {
        Totals {
            files: self.nodes.len() as u64,
            pages: self.data_pages + self.records.used_pages(),
        }
    }

    /// Whether the format has no room for more.
    pub fn is_full(&self) -> bool {
        self.records.is_full() || self.extents.is_full()
    }

    pub fn max_file_bytes(&self) -> u64 {
        u64::from(MAX_FILE_PAGES) * self.records.page_size() as u64
    }

    pub fn inode(&self, number: u64) -> FileResult<&Inode> {
        Ok(self.records.inode(self.node(number)?.record))
    }

    pub fn attributes(&self, number: u64) -> FileResult<Attributes> {
        let node = self.node(number)?;
        let links = match &node.directory {
            Some(directory) if node.names > 0 => directory.subdirectories.saturating_add(2),
            _ => node.names,
        };
        Ok(Attributes {
            inode: *self.records.inode(node.record),
            links,
            allocated_bytes: u64::from(node.pages) * self.records.page_size() as u64,
        })
    }

    /// The caller has removed the pages past a smaller size.
    pub fn set_attributes(&mut self, number: u64, changes: &AttributeChanges) -> FileResult<()> {
        let now = SystemTime::now();
        let inode = self.inode_mut(number)?;
        if let Some(size) = changes.size {
            inode.size = size;
            inode.modified = now;
        }
        inode.permissions = changes.permissions.map_or(inode.permissions, |mode| mode & 0o7777);
        inode.uid = changes.uid.unwrap_or(inode.uid);
        inode.gid = changes.gid.unwrap_or(inode.gid);
        inode.accessed = changes.accessed.unwrap_or(inode.accessed);
        inode.modified = changes.modified.unwrap_or(inode.modified);
        inode.changed = now;
        Ok(())
    }

    /// Notes a change of the contents, which grows the file to at least `size`.
    pub fn note_modified(&mut self, number: u64, size: u64, now: SystemTime) -> FileResult<()> {
        let inode = self.inode_mut(number)?;
        inode.size = inode.size.max(size);
        inode.modified = now;
        inode.changed = now;
        Ok(())
    }

    /// Like [`note_modified`](Self::note_modified), but overwrites within one tick share their time. Most
    /// commits of a busy database then need not rewrite the inode's page.
    pub fn note_write(&mut self, number: u64, end: u64) -> FileResult<()> {
        let now = SystemTime::now();
        let inode = self.inode(number)?;
        let is_recent = now.duration_since(inode.modified).is_ok_and(|age| age < CLOCK_TICK);
        if is_recent && end <= inode.size { Ok(()) } else { self.note_modified(number, end, now) }
    }

    /// Counts a reference of the kernel, and returns the attributes that go with it.
    pub fn add_reference(&mut self, number: u64) -> FileResult<Attributes> {
        self.node_mut(number)?.references += 1;
        self.attributes(number)
    }

    pub fn drop_references(&mut self, number: u64, count: u64) {
        if let Ok(node) = self.node_mut(number) {
            node.references = node.references.saturating_sub(count);
        }
    }

    /// The inodes that the kernel may have cached.
    pub fn referenced(&self) -> Vec<u64> {
        let referenced = self.nodes.iter().filter(|(_, node)| node.references > 0);
        referenced.map(|(number, _)| *number).chain([ROOT]).collect()
    }

    pub fn orphans(&self) -> Vec<u64> {
        self.nodes.iter().filter(|(_, node)| node.names == 0).map(|(number, _)| *number).collect()
    }

    pub fn is_unreachable(&self, number: u64) -> bool {
        self.node(number).is_ok_and(|node| node.names == 0 && node.references == 0)
    }

    /// Removes an [unreachable](Self::is_unreachable) inode that has no pages left.
    pub fn remove_inode(&mut self, number: u64) {
        if let Some(node) = self.nodes.remove(&number) {
            debug_assert_eq!((node.names, node.pages), (0, 0), "nothing refers to inode {number}");
            self.records.remove(node.record);
        }
    }

    /// `None` for a hole.
    pub fn address(&self, number: u64, page: u32) -> Option<u64> {
        self.extents.address(&self.records, number, page)
    }

    /// How many of these pages are not holes.
    pub fn written_pages(&self, number: u64, pages: Range<u32>) -> u64 {
        self.extents.count(&self.records, number, pages)
    }

    /// The address of a page that is about to be written.
    pub fn allocate(&mut self, number: u64, page: u32) -> FileResult<u64> {
        if let Some(address) = self.address(number, page) {
            return Ok(address);
        }
        self.node_mut(number)?.pages += 1;
        self.data_pages += 1;
        Ok(self.extents.add(&mut self.records, number, page))
    }

    /// Makes pages holes, and returns the addresses to discard.
    pub fn deallocate(&mut self, number: u64, pages: Range<u32>) -> FileResult<Vec<Range<u64>>> {
        let removed = self.extents.remove(&mut self.records, number, pages);
        self.node_mut(number)?.pages -= removed.pages;
        self.data_pages -= u64::from(removed.pages);
        Ok(removed.addresses)
    }

    /// As `lseek` with `SEEK_DATA` or `SEEK_HOLE`.
    pub fn seek(&self, number: u64, offset: u64, seek: Seek) -> FileResult<u64> {
        let size = self.inode(number)?.size;
        if offset >= size {
            return Err(Errno::NXIO);
        }
        let page_size = self.records.page_size() as u64;
        let page = self.extents.seek(&self.records, number, (offset / page_size) as u32, seek);
        Ok((u64::from(page.ok_or(Errno::NXIO)?) * page_size).clamp(offset, size))
    }

    /// Adds an orphan.
    pub(super) fn add_inode(&mut self, new: NewInode, now: SystemTime) -> u64 {
        let inode = Inode {
            number: self.next_inode,
            kind: new.kind,
            permissions: new.permissions & 0o7777,
            uid: new.uid,
            gid: new.gid,
            device: new.device,
            size: 0,
            accessed: now,
            modified: now,
            changed: now,
        };
        self.next_inode += 1;
        let record = self.records.insert(Record::Inode(inode));
        self.nodes.insert(inode.number, Node::new(record, &inode));
        inode.number
    }

    pub(super) fn node(&self, number: u64) -> FileResult<&Node> {
        self.nodes.get(&number).ok_or(Errno::NOENT)
    }

    pub(super) fn node_mut(&mut self, number: u64) -> FileResult<&mut Node> {
        self.nodes.get_mut(&number).ok_or(Errno::NOENT)
    }

    pub(super) fn inode_mut(&mut self, number: u64) -> FileResult<&mut Inode> {
        Ok(self.records.inode_mut(self.node(number)?.record))
    }
}
