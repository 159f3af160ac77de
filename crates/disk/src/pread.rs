//! The fallback backend: plain system calls, with threads for background reads.

use std::{fs, io, os::unix::fs::FileExt, sync::Arc, thread};

use crossbeam::channel::{self, Sender};
use rustix::{
    fs::FallocateFlags,
    io::{ReadWriteFlags, preadv, pwritev, pwritev2, retry_on_intr},
};

use crate::{Persist, Write, backend::RawFile, file::PendingRead};

/// Also the most reads in flight.
const READ_THREADS: usize = 16;

/// Threads that end when this is dropped and the queue is empty.
pub(crate) struct ReadThreads {
    /// Bounded by the caller of `start_reads`: each entry owns buffers.
    queue: Sender<(Arc<fs::File>, PendingRead)>,
}

impl ReadThreads {
    pub(crate) fn start() -> io::Result<Self> {
        let (queue, reads) = channel::unbounded::<(Arc<fs::File>, PendingRead)>();
        for _ in 0..READ_THREADS {
            let reads = reads.clone();
            thread::Builder::new().name("eeva-pread".into()).spawn(move || {
                for (file, read) in reads {
                    finish_read(&file, read);
                }
            })?;
        }
        Ok(Self { queue })
    }
}

pub(crate) struct PreadFile {
    pub(crate) file: Arc<fs::File>,
    pub(crate) threads: Arc<ReadThreads>,
}

impl RawFile for PreadFile {
    fn backend(&self) -> &'static str {
        "sync"
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.file.metadata()?.len())
    }

    fn allocate(&self, offset: u64, len: u64) -> io::Result<()> {
        allocate(&self.file, offset, len)
    }

    fn truncate(&self, len: u64) -> io::Result<()> {
        self.file.set_len(len)
    }

    fn sync(&self) -> io::Result<()> {
        self.file.sync_data()
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        self.file.read_at(buffer, offset)
    }

    fn write(&self, batch: &[Write<'_>], persist: Persist) -> Vec<io::Result<usize>> {
        batch.iter().map(|one| write(&self.file, one, persist)).collect()
    }

    fn start_reads(&self, reads: Vec<PendingRead>) {
        for read in reads {
            if let Err(refused) = self.threads.queue.send((self.file.clone(), read)) {
                refused.0.1.advance(Err(io::Error::other("the read threads have stopped")));
            }
        }
    }
}

pub(crate) fn allocate(file: &fs::File, offset: u64, len: u64) -> io::Result<()> {
    Ok(retry_on_intr(|| rustix::fs::fallocate(file, FallocateFlags::empty(), offset, len))?)
}

pub(crate) fn finish_read(file: &fs::File, read: PendingRead) {
    read.drive(|offset, buffers| Ok(preadv(file, buffers, offset)?));
}

pub(crate) fn write(file: &fs::File, write: &Write<'_>, persist: Persist) -> io::Result<usize> {
    Ok(match persist {
        Persist::Later => pwritev(file, &write.buffers, write.offset),
        Persist::Now => pwritev2(file, &write.buffers, write.offset, ReadWriteFlags::DSYNC),
    }?)
}
