//! Looking up, listing, creating, linking, removing and renaming.

use std::time::SystemTime;

use rustix::io::Errno;

use super::{DirectoryEntry, NewInode, ROOT, Tree, directory::Directory, records::RecordId};
use crate::{
    FileResult, Kind,
    format::{Entry, MAX_NAME_BYTES, Record, is_valid_name},
};

const SET_GROUP_ID: u16 = 0o2000;
/// The offset of a listing after `.` and `..`. Later offsets add an entry's id to it.
const FIRST_ENTRY_OFFSET: u64 = 2;

/// What a rename does if the new name is taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RenameMode {
    /// The file of that name loses it.
    Replace,
    /// The rename fails.
    NoReplace,
    /// The two files swap names. The new name must be taken.
    Exchange,
}

impl Tree {
    /// `None` if the directory has no such name.
    pub fn find(&self, parent: u64, name: &[u8]) -> FileResult<Option<u64>> {
        Ok(self.find_entry(parent, name)?.map(|id| self.records.entry(id).inode))
    }

    /// The entries from `offset` on, where 0 is the start.
    pub fn list(
        &self,
        number: u64,
        offset: u64,
    ) -> FileResult<impl Iterator<Item = DirectoryEntry<'_>>> {
        let directory = self.directory(number)?;
        let parent = if number == ROOT { ROOT } else { directory.parent };
        let kind = Kind::Directory;
        let dots = [
            DirectoryEntry { name: b".", inode: number, kind, next_offset: 1 },
            DirectoryEntry { name: b"..", inode: parent, kind, next_offset: FIRST_ENTRY_OFFSET },
        ];
        let first = RecordId::from_number(offset.saturating_sub(FIRST_ENTRY_OFFSET));
        let entries = directory.ids_from(first).map(|id| {
            let Entry { inode, ref name, .. } = *self.records.entry(id);
            let kind = self.records.inode(self.nodes[&inode].record).kind;
            DirectoryEntry {
                name,
                inode,
                kind,
                next_offset: FIRST_ENTRY_OFFSET + id.to_number() + 1,
            }
        });
        Ok(dots.into_iter().filter(move |dot| dot.next_offset > offset).chain(entries))
    }

    /// Returns the new inode's number.
    pub fn create(&mut self, parent: u64, name: &[u8], mut new: NewInode) -> FileResult<u64> {
        self.check_free(parent, name)?;
        let directory = self.inode(parent)?;
        if directory.permissions & SET_GROUP_ID != 0 {
            new.gid = directory.gid;
            if new.kind == Kind::Directory {
                new.permissions |= SET_GROUP_ID;
            }
        }
        let now = SystemTime::now();
        let number = self.add_inode(new, now);
        self.add_entry(parent, name, number, now)?;
        Ok(number)
    }

    pub fn link(&mut self, number: u64, parent: u64, name: &[u8]) -> FileResult<()> {
        self.check_free(parent, name)?;
        let node = self.node(number)?;
        match node.names {
            _ if node.directory.is_some() => Err(Errno::PERM),
            0 => Err(Errno::NOENT),
            u32::MAX => Err(Errno::MLINK),
            _ => self.add_entry(parent, name, number, SystemTime::now()),
        }
    }

    /// As `rmdir` if `is_directory`, and otherwise as `unlink`. Returns the inode that had the name.
    pub fn remove(&mut self, parent: u64, name: &[u8], is_directory: bool) -> FileResult<u64> {
        let id = self.find_entry(parent, name)?.ok_or(Errno::NOENT)?;
        let number = self.records.entry(id).inode;
        self.check_removable(number, is_directory)?;
        self.remove_entry(id, SystemTime::now())?;
        Ok(number)
    }

    /// Each name comes with its directory. Returns the inode that has lost the new name, if any.
    pub fn rename(
        &mut self,
        (parent, name): (u64, &[u8]),
        (new_parent, new_name): (u64, &[u8]),
        mode: RenameMode,
    ) -> FileResult<Option<u64>> {
        let source = self.find_entry(parent, name)?.ok_or(Errno::NOENT)?;
        let moved = self.records.entry(source).inode;
        self.check_outside(new_parent, moved)?;
        let now = SystemTime::now();
        let Some(target) = self.find_entry(new_parent, new_name)? else {
            if mode == RenameMode::Exchange {
                return Err(Errno::NOENT);
            }
            self.check_free(new_parent, new_name)?;
            self.remove_entry(source, now)?;
            self.add_entry(new_parent, new_name, moved, now)?;
            return Ok(None);
        };
        let displaced = self.records.entry(target).inode;
        match mode {
            RenameMode::NoReplace => Err(Errno::EXIST),
            _ if displaced == moved => Ok(None),
            RenameMode::Exchange => {
                self.check_outside(parent, displaced)?;
                self.redirect_entry(source, displaced, now)?;
                self.redirect_entry(target, moved, now)?;
                Ok(None)
            }
            RenameMode::Replace => {
                self.check_removable(displaced, self.node(moved)?.directory.is_some())?;
                self.remove_entry(source, now)?;
                self.redirect_entry(target, moved, now)?;
                Ok(Some(displaced))
            }
        }
    }

    fn find_entry(&self, parent: u64, name: &[u8]) -> FileResult<Option<RecordId>> {
        if name.len() > MAX_NAME_BYTES {
            return Err(Errno::NAMETOOLONG);
        }
        Ok(self.directory(parent)?.get(name))
    }

    fn check_free(&self, parent: u64, name: &[u8]) -> FileResult<()> {
        if self.find_entry(parent, name)?.is_some() {
            Err(Errno::EXIST)
        } else if self.node(parent)?.names == 0 {
            Err(Errno::NOENT)
        } else if !is_valid_name(name) {
            Err(Errno::INVAL)
        } else {
            Ok(())
        }
    }

    fn check_removable(&self, number: u64, as_directory: bool) -> FileResult<()> {
        match &self.node(number)?.directory {
            None if as_directory => Err(Errno::NOTDIR),
            Some(_) if !as_directory => Err(Errno::ISDIR),
            Some(directory) if !directory.is_empty() => Err(Errno::NOTEMPTY),
            _ => Ok(()),
        }
    }

    /// Fails if `moved` is the directory `number` or one of its ancestors.
    fn check_outside(&self, mut number: u64, moved: u64) -> FileResult<()> {
        while number != ROOT {
            if number == moved {
                return Err(Errno::INVAL);
            }
            number = self.directory(number)?.parent;
        }
        Ok(())
    }

    fn add_entry(
        &mut self,
        parent: u64,
        name: &[u8],
        inode: u64,
        now: SystemTime,
    ) -> FileResult<()> {
        let entry = Entry { directory: parent, inode, name: name.into() };
        let id = self.records.insert(Record::Entry(entry));
        self.index_entry(id)?;
        self.note_entry_changed(id, now)
    }

    fn remove_entry(&mut self, id: RecordId, now: SystemTime) -> FileResult<()> {
        self.note_entry_changed(id, now)?;
        self.unindex_entry(id)?;
        self.records.remove(id);
        Ok(())
    }

    /// The entry keeps its place in a listing.
    fn redirect_entry(&mut self, id: RecordId, inode: u64, now: SystemTime) -> FileResult<()> {
        self.note_entry_changed(id, now)?;
        self.unindex_entry(id)?;
        self.records.entry_mut(id).inode = inode;
        self.index_entry(id)?;
        self.note_entry_changed(id, now)
    }

    pub(super) fn index_entry(&mut self, id: RecordId) -> FileResult<()> {
        let Entry { directory: parent, inode, name } = self.records.entry(id).clone();
        let node = self.node_mut(inode)?;
        node.names += 1;
        let is_directory = node.directory.is_some();
        if let Some(directory) = &mut node.directory {
            directory.parent = parent;
        }
        let parent = self.directory_mut(parent)?;
        parent.subdirectories += u32::from(is_directory);
        parent.insert(name, id);
        Ok(())
    }

    fn unindex_entry(&mut self, id: RecordId) -> FileResult<()> {
        let Entry { directory: parent, inode, name } = self.records.entry(id).clone();
        let node = self.node_mut(inode)?;
        node.names -= 1;
        let is_directory = node.directory.is_some();
        let parent = self.directory_mut(parent)?;
        parent.subdirectories -= u32::from(is_directory);
        parent.remove(&name);
        Ok(())
    }

    fn note_entry_changed(&mut self, id: RecordId, now: SystemTime) -> FileResult<()> {
        let Entry { directory, inode, .. } = *self.records.entry(id);
        self.inode_mut(inode)?.changed = now;
        self.note_modified(directory, 0, now)
    }

    pub(super) fn directory(&self, number: u64) -> FileResult<&Directory> {
        self.node(number)?.directory.as_deref().ok_or(Errno::NOTDIR)
    }

    fn directory_mut(&mut self, number: u64) -> FileResult<&mut Directory> {
        self.node_mut(number)?.directory.as_deref_mut().ok_or(Errno::NOTDIR)
    }
}
