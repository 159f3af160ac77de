//! The index of one directory's entries.

use std::{
    collections::{BTreeSet, HashMap},
    sync::Arc,
};

use super::records::RecordId;
use crate::Kind;

/// A line of a directory's listing.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct DirectoryEntry<'a> {
    /// The name, which may be `.` or `..`.
    pub name: &'a [u8],
    /// The inode that has the name.
    pub inode: u64,
    /// That inode's type.
    pub kind: Kind,
    /// Where the listing continues after this entry, even if the directory has changed.
    pub next_offset: u64,
}

#[derive(Default)]
pub(super) struct Directory {
    pub parent: u64,
    pub subdirectories: u32,
    by_name: HashMap<Arc<[u8]>, RecordId>,
    /// The order of a listing. An entry keeps its id, so a listing neither skips nor repeats it.
    ids: BTreeSet<RecordId>,
}

impl Directory {
    pub fn get(&self, name: &[u8]) -> Option<RecordId> {
        self.by_name.get(name).copied()
    }

    pub fn is_empty(&self) -> bool {
        self.ids.is_empty()
    }

    pub fn insert(&mut self, name: Arc<[u8]>, id: RecordId) {
        self.by_name.insert(name, id);
        self.ids.insert(id);
    }

    pub fn remove(&mut self, name: &[u8]) {
        if let Some(id) = self.by_name.remove(name) {
            self.ids.remove(&id);
        }
    }

    pub fn ids_from(&self, first: RecordId) -> impl Iterator<Item = RecordId> {
        self.ids.range(first..).copied()
    }
}
