//! Detecting that the path no longer names the folder that was opened.
//!
//! After an unmount the path names the bare mount point, and after an operator's mistake a copy or
//! another store. So each request opens the path, checks the directory's identity, works only through
//! that descriptor, and succeeds only if the path still names the same directory.

use std::{
    collections::HashSet,
    fs::{self, Metadata},
    io::{self, Read},
    os::unix::fs::MetadataExt,
    path::PathBuf,
};

use eeva_disk::OsDisk;
use parking_lot::Mutex;

use super::dir::{Dir, if_absent, if_there};

/// How much of the identifying file is compared.
const COMPARED_BYTES: u64 = 4096;

/// The path does not name the folder that was opened. A remount may fix that, so it is transient.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(super) struct Displaced(&'static str);

fn displaced<T>(reason: &'static str) -> io::Result<T> {
    Err(io::Error::other(Displaced(reason)))
}

fn replaced<T>() -> io::Result<T> {
    displaced("the folder that was opened is unmounted, emptied or replaced; put it back")
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Access {
    Read,
    Delete,
    /// Also creates the root folder, if it has never existed.
    Write,
}

/// The file that identifies the folder.
#[derive(Clone)]
struct IdFile {
    name: String,
    start: Vec<u8>,
    inode: u64,
    changed: (i64, i64),
}

impl IdFile {
    fn read(root: &Dir, name: &str) -> io::Result<Option<Self>> {
        let Some(file) = if_there(root.open_file(name))? else { return Ok(None) };
        let status = file.metadata()?;
        let mut start = Vec::new();
        file.take(COMPARED_BYTES).read_to_end(&mut start)?;
        let changed = (status.ctime(), status.ctime_nsec());
        Ok(Some(Self { name: name.into(), start, inode: status.ino(), changed }))
    }

    /// A new mount changes the device, and on some file systems the inodes. No copy keeps a ctime.
    fn is_same_file(&self, other: &Self) -> bool {
        self.inode == other.inode || self.changed == other.changed
    }
}

#[derive(Default)]
struct Known {
    /// The root folder's device and inode, from when it was first seen.
    location: Option<(u64, u64)>,
    id_file: Option<IdFile>,
    /// The subfolders that have been seen. A subfolder that disappears is not created again.
    inner: HashSet<String>,
    /// The subfolders whose directory entries are known to be durable.
    synced: HashSet<String>,
}

pub(super) struct RootFolder {
    pub(super) path: PathBuf,
    known: Mutex<Known>,
}

fn location(status: &Metadata) -> (u64, u64) {
    (status.dev(), status.ino())
}

impl RootFolder {
    pub(super) fn new(path: PathBuf) -> Self {
        Self { path, known: Mutex::default() }
    }

    /// Runs `work` on a subfolder, or on the root folder for the empty name. `None` if the folder
    /// does not exist; only [`Access::Write`] creates it.
    pub(super) fn with_folder<T>(
        &self,
        name: &str,
        access: Access,
        work: impl FnOnce(&Dir) -> io::Result<T>,
    ) -> io::Result<Option<T>> {
        let Some(root) = self.open(access)? else { return Ok(None) };
        let folder = match access {
            Access::Write => Some(self.open_for_writing(&root, name)?),
            Access::Read | Access::Delete => if_there(root.open_dir(name))?,
        };
        let outcome = folder.map(|folder| work(&folder)).transpose();
        match if_there(fs::metadata(&self.path))? {
            Some(now) if location(&now) == location(&root.metadata()?) => outcome,
            _ => replaced(),
        }
    }

    /// Does nothing if there is no such file.
    pub(super) fn identify_by(&self, name: &str) -> io::Result<()> {
        let Some(root) = self.open(Access::Read)? else { return Ok(()) };
        let Some(id_file) = IdFile::read(&root, name)? else { return Ok(()) };
        let inner = root.list("")?;
        let mut known = self.known.lock();
        known.id_file = Some(id_file);
        known.inner.extend(inner.into_iter().map(|entry| entry.name));
        Ok(())
    }

    fn open(&self, access: Access) -> io::Result<Option<Dir>> {
        let is_new = self.known.lock().location.is_none();
        if is_new && access == Access::Write {
            OsDisk::create_directory(&self.path)?;
        }
        match if_there(Dir::open(&self.path))? {
            Some(root) => self.check(&root, access).map(|()| Some(root)),
            None if is_new => Ok(None),
            None => replaced(),
        }
    }

    /// A read in the same directory skips the id file, so the caller can see that it was emptied.
    fn check(&self, root: &Dir, access: Access) -> io::Result<()> {
        let found_at = location(&root.metadata()?);
        let mut known = self.known.lock();
        let is_in_place = *known.location.get_or_insert(found_at) == found_at;
        if is_in_place && (access == Access::Read || known.id_file.is_none()) {
            return Ok(());
        }
        let Some(expected) = known.id_file.clone() else { return replaced() };
        drop(known);
        match IdFile::read(root, &expected.name)? {
            Some(found)
                if found.start == expected.start
                    && (is_in_place || found.is_same_file(&expected)) =>
            {
                self.known.lock().location = Some(found_at);
                Ok(())
            }
            _ => replaced(),
        }
    }

    fn open_for_writing(&self, root: &Dir, name: &str) -> io::Result<Dir> {
        if !name.is_empty() && !self.known.lock().inner.contains(name) {
            if_absent(root.create_dir(name))?;
        }
        let Some(folder) = if_there(root.open_dir(name))? else {
            return displaced("its folder has gone since it was opened; put that back");
        };
        // The folder's creator may have crashed before syncing the directory entry.
        if !self.known.lock().synced.contains(name) {
            root.sync()?;
            if !name.is_empty() {
                folder.close_to_others();
            }
            let mut known = self.known.lock();
            known.inner.insert(name.into());
            known.synced.insert(name.into());
        }
        Ok(folder)
    }
}
