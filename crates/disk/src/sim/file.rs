//! I/O on a simulated file.

use std::{
    io::{self, IoSliceMut},
    sync::Arc,
};

use parking_lot::Mutex;
use rand::{Rng, seq::SliceRandom};

use super::{DiskState, Lie, contents::SECTOR_BYTES};
use crate::{
    Persist, Write,
    backend::{FileControl, PendingRead, Transfers},
};

pub(super) struct SimFile {
    pub(super) disk: Arc<Mutex<DiskState>>,
    pub(super) index: usize,
    pub(super) name: String,
}

fn os_error<T>(code: i32) -> io::Result<T> {
    Err(io::Error::from_raw_os_error(code))
}

/// Real file systems refuse such I/O under O_DIRECT, though tmpfs does not.
fn check_alignment<'a>(offset: u64, mut buffers: impl Iterator<Item = &'a [u8]>) -> io::Result<()> {
    let aligned = |value: usize| value.is_multiple_of(SECTOR_BYTES);
    let all = buffers.all(|buffer| aligned(buffer.as_ptr().addr()) && aligned(buffer.len()));
    if all && aligned(offset as usize) { Ok(()) } else { os_error(libc::EINVAL) }
}

impl DiskState {
    /// How much of a transfer of `len` bytes happens.
    fn shorten(&mut self, len: usize) -> io::Result<usize> {
        if len == 0 || !self.rng.random_bool(self.faults.short_transfers) {
            return Ok(len);
        }
        match self.rng.random_range(0..6) {
            0 => os_error(libc::EAGAIN),
            1 => os_error(libc::EINTR),
            2 => os_error(libc::ECANCELED),
            _ => Ok(self.rng.random_range(1..=len / SECTOR_BYTES) * SECTOR_BYTES),
        }
    }

    fn check_space(&self, file: usize, size: usize) -> io::Result<()> {
        let growth = size.saturating_sub(self.files[file].bytes.len());
        let used: usize = self.names.values().map(|&file| self.files[file].bytes.len()).sum();
        match self.faults.capacity_bytes {
            Some(capacity) if growth > 0 && (used + growth) as u64 > capacity => {
                os_error(libc::ENOSPC)
            }
            _ => Ok(()),
        }
    }

    /// May fail a write or a truncation after it has taken effect.
    fn finish_write(&mut self) -> io::Result<()> {
        self.count_operation()?;
        if self.rng.random_bool(self.faults.write_errors) { os_error(libc::EIO) } else { Ok(()) }
    }
}

impl SimFile {
    fn read_vectored(&self, offset: u64, buffers: &mut [IoSliceMut<'_>]) -> io::Result<usize> {
        check_alignment(offset, buffers.iter().map(|buffer| &**buffer))?;
        let disk = &mut *self.disk.lock();
        disk.count_operation()?;
        let len = buffers.iter().map(|buffer| buffer.len()).sum();
        let is_bad = disk.faults.bad_sector.is_some_and(|(name, bad)| {
            disk.names.get(name) == Some(&self.index)
                && (offset..offset + len as u64).contains(&bad)
        });
        if is_bad || disk.rng.random_bool(disk.faults.read_errors) {
            return os_error(libc::EIO);
        }
        let len = disk.shorten(len)?;
        let rest = disk.files[self.index].bytes.get(offset as usize..).unwrap_or_default();
        io::Read::read_vectored(&mut &rest[..len.min(rest.len())], buffers)
    }

    fn write_one(&self, write: &Write<'_>, persist: Persist) -> io::Result<usize> {
        check_alignment(write.offset, write.buffers.iter().map(|buffer| &**buffer))?;
        let mut data = Vec::new();
        for buffer in &write.buffers {
            data.extend_from_slice(buffer);
        }
        let offset = write.offset as usize;
        let hook = self.disk.lock().before_write.clone();
        if let Some(hook) = hook {
            hook(&data);
        }
        let disk = &mut *self.disk.lock();
        disk.count_operation()?;
        let len = disk.shorten(data.len())?;
        disk.check_space(self.index, offset + len)?;
        disk.files[self.index].write(offset, &data[..len]);
        disk.finish_write()?;
        let lies =
            matches!(disk.faults.lie, Some(Lie::IgnorePersistNow(name)) if name == self.name);
        if persist == Persist::Now && !lies {
            disk.files[self.index].sync_range(offset, len);
        }
        Ok(len)
    }
}

impl FileControl for SimFile {
    fn size(&self) -> io::Result<u64> {
        Ok(self.disk.lock().files[self.index].bytes.len() as u64)
    }

    fn allocate(&self, offset: u64, len: u64) -> io::Result<()> {
        let mut disk = self.disk.lock();
        disk.count_operation()?;
        disk.check_space(self.index, (offset + len) as usize)?;
        disk.files[self.index].grow_to((offset + len) as usize);
        Ok(())
    }

    fn truncate(&self, len: u64) -> io::Result<()> {
        let mut disk = self.disk.lock();
        disk.count_operation()?;
        disk.files[self.index].truncate(len as usize);
        disk.finish_write()
    }

    fn sync(&self) -> io::Result<()> {
        let disk = &mut *self.disk.lock();
        disk.count_operation()?;
        if disk.rng.random_bool(disk.faults.write_errors) {
            disk.files[self.index].fail_sync();
            return os_error(libc::EIO);
        }
        if !matches!(disk.faults.lie, Some(Lie::IgnoreSync(name)) if name == self.name) {
            disk.files[self.index].sync();
        }
        Ok(())
    }
}

impl Transfers for SimFile {
    fn backend(&self) -> &'static str {
        "simulated"
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        self.read_vectored(offset, &mut [IoSliceMut::new(buffer)])
    }

    fn write(&self, batch: &[Write<'_>], persist: Persist) -> Vec<io::Result<usize>> {
        let mut order: Vec<usize> = (0..batch.len()).collect();
        order.shuffle(&mut self.disk.lock().rng);
        let mut results: Vec<_> = batch.iter().map(|_| Ok(0)).collect();
        for index in order {
            results[index] = self.write_one(&batch[index], persist);
        }
        results
    }

    fn start_reads(&self, mut reads: Vec<PendingRead>) {
        reads.shuffle(&mut self.disk.lock().rng);
        for read in reads {
            read.run_to_end(|offset, buffers| self.read_vectored(offset, buffers));
        }
    }
}
