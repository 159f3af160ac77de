//! Files that are never synced, since losing one loses only time: the warm list and the scrub's state.

use std::io;

use eeva_disk::{ALIGNMENT, AlignedBuf, Disk, Persist};

use crate::format::WarmList;

/// The last of the disk's space is left to the store's other files.
const MIN_FREE_BYTES: u64 = 64 << 20;

pub(crate) fn read(disk: &dyn Disk, name: &str) -> io::Result<AlignedBuf> {
    let file = disk.open(name)?;
    // No hint file is longer than a warm list.
    let len = file.size()?.min(WarmList::MAX_BYTES) as usize;
    let mut bytes = AlignedBuf::zeroed(len - len % ALIGNMENT);
    file.read(0, &mut bytes).map(|()| bytes)
}

pub(crate) fn write(disk: &dyn Disk, name: &str, bytes: &[u8]) -> io::Result<()> {
    if disk.free_bytes().is_some_and(|free| free < MIN_FREE_BYTES + bytes.len() as u64) {
        return Err(io::ErrorKind::StorageFull.into());
    }
    let padded = AlignedBuf::padded(bytes);
    let file = disk.create(name)?;
    // On a full disk, a part of the file would only take the store's space.
    file.write(0, &padded, Persist::Later).inspect_err(|_| drop(file.truncate(0)))
}
