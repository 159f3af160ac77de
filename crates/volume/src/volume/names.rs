//! The calls on names and directories.
//!
//! A call that returns a name's [`Attributes`] counts as a reference to its inode, which
//! [`forget`](Volume::forget) gives back. A file without a name lives on while it has a reference.

use std::time::SystemTime;

use rustix::io::Errno;

use super::{Volume, shared::WhenFull};
use crate::{Attributes, DirectoryEntry, FileResult, Kind, NewInode, RenameMode};

/// `PATH_MAX` without its zero byte. This fits the shortest page.
const MAX_TARGET_BYTES: usize = 4095;

impl Volume {
    /// `None` if the directory has no such name.
    pub fn look_up(&self, parent: u64, name: &[u8]) -> FileResult<Option<Attributes>> {
        let tree = &mut self.shared.lock()?.tree;
        tree.find(parent, name)?.map(|inode| tree.add_reference(inode)).transpose()
    }

    /// Gives back references.
    pub async fn forget(&self, inode: u64, references: u64) {
        let is_unreachable = {
            let tree = &mut self.shared.state.lock().tree;
            tree.drop_references(inode, references);
            tree.is_unreachable(inode)
        };
        if is_unreachable {
            self.remove_if_unreachable(inode).await;
        }
    }

    /// Visits a directory's entries from `offset` on, where 0 is the start, while `visit` returns true.
    pub fn list(
        &self,
        inode: u64,
        offset: u64,
        visit: impl FnMut(DirectoryEntry<'_>) -> bool,
    ) -> FileResult<()> {
        self.shared.lock()?.tree.list(inode, offset)?.all(visit);
        Ok(())
    }

    /// Creates an empty file of any kind but a symbolic link.
    pub async fn create(&self, parent: u64, name: &[u8], new: NewInode) -> FileResult<Attributes> {
        if new.kind == Kind::SymbolicLink {
            return Err(Errno::INVAL);
        }
        let created = self.shared.change(WhenFull::Refuse, |state| {
            let inode = state.tree.create(parent, name, new)?;
            state.tree.add_reference(inode)
        });
        created.await
    }

    /// Creates a symbolic link, whose contents are `target`.
    pub async fn create_symbolic_link(
        &self,
        parent: u64,
        name: &[u8],
        target: &[u8],
        (uid, gid): (u32, u32),
    ) -> FileResult<Attributes> {
        match target.len() {
            0 => return Err(Errno::NOENT),
            1..=MAX_TARGET_BYTES => {}
            _ => return Err(Errno::NAMETOOLONG),
        }
        let mut page = target.to_vec();
        page.resize(self.page_size(), 0);
        let new = NewInode { kind: Kind::SymbolicLink, permissions: 0o777, uid, gid, device: 0 };
        let created = self.shared.change(WhenFull::Refuse, |state| {
            let inode = state.tree.create(parent, name, new)?;
            state.write_pages(inode, 0, vec![page.into()])?;
            state.tree.note_modified(inode, target.len() as u64, SystemTime::now())?;
            state.tree.add_reference(inode)
        });
        created.await
    }

    /// Gives a file another name.
    pub async fn link(&self, inode: u64, parent: u64, name: &[u8]) -> FileResult<Attributes> {
        let linked = self.shared.change(WhenFull::Refuse, |state| {
            state.tree.link(inode, parent, name)?;
            state.tree.add_reference(inode)
        });
        linked.await
    }

    /// Removes the name of anything but a directory.
    pub async fn unlink(&self, parent: u64, name: &[u8]) -> FileResult<()> {
        self.remove(parent, name, false).await
    }

    /// Removes an empty directory.
    pub async fn remove_directory(&self, parent: u64, name: &[u8]) -> FileResult<()> {
        self.remove(parent, name, true).await
    }

    /// Each name comes with its directory.
    pub async fn rename(
        &self,
        from: (u64, &[u8]),
        to: (u64, &[u8]),
        mode: RenameMode,
    ) -> FileResult<()> {
        let renamed = self.shared.change(WhenFull::Keep, |state| {
            let displaced = state.tree.rename(from, to, mode)?;
            displaced.map_or(Ok(()), |inode| state.remove_if_unreachable(inode))
        });
        renamed.await
    }

    async fn remove(&self, parent: u64, name: &[u8], is_directory: bool) -> FileResult<()> {
        let removed = self.shared.change(WhenFull::KeepRemoval, |state| {
            let inode = state.tree.remove(parent, name, is_directory)?;
            state.remove_if_unreachable(inode)
        });
        removed.await
    }
}
