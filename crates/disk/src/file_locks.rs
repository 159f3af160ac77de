//! File locks that make a store's next process wait for the previous process's writes.
//!
//! A killed process loses its lock on the directory as it exits, but its io_uring writes may still
//! be in flight, and would land on what its successor has made durable. Each write keeps its file
//! open, and so keeps a lock on that file.

use std::{
    fs::{File, Metadata, TryLockError},
    io,
    os::unix::fs::MetadataExt,
    sync::Arc,
    thread,
    time::Duration,
};

use parking_lot::Mutex;

const RETRY_DELAY: Duration = Duration::from_millis(10);
/// A minute in all, which is twice the block layer's usual timeout.
const FILE_RETRIES: u32 = 6000;
/// Two seconds in all. `kill` returns before the process has exited.
pub(crate) const DIRECTORY_RETRIES: u32 = 200;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum LockMode {
    /// For a read-only user, since NFS grants exclusive locks only to writers.
    Shared,
    Exclusive,
}

impl LockMode {
    /// False if another user still holds the lock after the retries.
    pub(crate) fn lock(self, file: &File, retries: u32) -> io::Result<bool> {
        for _ in 0..retries {
            let attempt = match self {
                Self::Shared => file.try_lock_shared(),
                Self::Exclusive => file.try_lock(),
            };
            match attempt {
                Ok(()) => return Ok(true),
                Err(TryLockError::WouldBlock) => thread::sleep(RETRY_DELAY),
                Err(TryLockError::Error(error)) => return Err(error),
            }
        }
        Ok(false)
    }
}

/// The locked files by inode, so that a file that is opened again, under any name, shares its lock.
#[derive(Default)]
pub(crate) struct FileLocks(Mutex<Vec<(u64, Arc<File>)>>);

impl FileLocks {
    /// Blocks until the file is locked, and returns the handle to do all of its I/O through.
    pub(crate) fn lock(&self, file: File, mode: LockMode) -> io::Result<Arc<File>> {
        let inode = file.metadata()?.ino();
        let mut held = self.0.lock();
        if let Some((_, known)) = held.iter().find(|(known, _)| *known == inode) {
            return Ok(known.clone());
        }
        if !mode.lock(&file, FILE_RETRIES)? {
            let message = "it is locked, by another program or by a killed server's unfinished \
                           writes; try again once that has ended";
            return Err(io::Error::new(io::ErrorKind::ResourceBusy, message));
        }
        let file = Arc::new(file);
        held.push((inode, file.clone()));
        Ok(file)
    }

    /// Whether `found` describes one of the locked files.
    pub(crate) fn contains(&self, found: &Metadata) -> bool {
        // The metadata is read again, since some file systems renumber their inodes.
        let mut held = self.0.lock().clone().into_iter().map(|(_, file)| file.metadata());
        held.any(|held| {
            held.is_ok_and(|held| (held.dev(), held.ino()) == (found.dev(), found.ino()))
        })
    }

    /// Call once nothing writes. Handles may outlive the disk, so closing would not be enough.
    pub(crate) fn release(&self) {
        for (_, file) in self.0.lock().drain(..) {
            let _ = file.unlock();
        }
    }
}
