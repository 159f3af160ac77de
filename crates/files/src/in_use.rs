//! Detects whether a file is in use. A process that has a replaced file open keeps the old inode,
//! so its writes are lost.

use std::{
    fs::{self, File, TryLockError},
    io,
    path::Path,
};

use rustix::{
    fs::{FlockOperation, fcntl_lock},
    io::Errno,
};

use crate::busy;

const LOCKED: &str = "another program has it locked; stop that, or choose another name";

/// Opens a file that nobody else has open or locked. While the handle lives, SQLite and other users
/// of POSIX locks are kept out. `path` is canonical.
pub(crate) fn lock_unused(path: &Path) -> io::Result<File> {
    // Check before opening: closing a second descriptor would drop this process's own POSIX locks.
    if let Some(process) = process_with_open(path) {
        return busy(format!("process {process} has it open; stop that, or choose another name"));
    }
    let file = File::options().write(true).open(path)?;
    match file.try_lock() {
        Err(TryLockError::WouldBlock) => return busy(LOCKED),
        outcome => outcome?,
    }
    // On NFS, the flock above would conflict with the POSIX lock below.
    file.unlock()?;
    // A POSIX lock conflicts with OFD locks too.
    match fcntl_lock(&file, FlockOperation::NonBlockingLockExclusive) {
        Err(Errno::AGAIN | Errno::ACCESS) => busy(LOCKED),
        outcome => Ok(outcome.map(|()| file)?),
    }
}

/// Searches /proc, since an idle SQLite connection holds no lock. Processes of other users and
/// machines can't be seen.
fn process_with_open(path: &Path) -> Option<u32> {
    let processes = fs::read_dir("/proc").ok()?.flatten();
    let mut ids = processes.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    ids.find(|id| {
        let mut descriptors =
            fs::read_dir(format!("/proc/{id}/fd")).into_iter().flatten().flatten();
        descriptors.any(|entry| fs::read_link(entry.path()).is_ok_and(|target| target == path))
    })
}
