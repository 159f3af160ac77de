//! A disk with added read latency, for measurements.

use std::{
    io,
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use crossbeam::channel::{self, Sender};

use crate::{
    Disk, File, Persist, Write,
    backend::{PendingRead, Transfers},
};

/// When some reads are due, their file, and the reads.
type Delayed = (Instant, Arc<dyn Transfers>, Vec<PendingRead>);

/// Adds a delay to every read of another disk. Reads that are in flight together wait together.
pub struct SlowDisk<D> {
    disk: D,
    delay: Duration,
    /// Bounded by the caller of `start_reads`: each entry owns buffers.
    queue: Sender<Delayed>,
}

impl<D: Disk> SlowDisk<D> {
    /// Starts a thread, which ends with the disk and its files.
    pub fn new(disk: D, delay: Duration) -> io::Result<Self> {
        let (queue, delayed) = channel::unbounded::<Delayed>();
        thread::Builder::new().name("eeva-delay".into()).spawn(move || {
            for (due, file, reads) in delayed {
                thread::sleep(due.saturating_duration_since(Instant::now()));
                file.start_reads(reads);
            }
        })?;
        Ok(Self { disk, delay, queue })
    }

    fn slow(&self, file: File) -> File {
        let slow = SlowFile { inner: file.transfers, delay: self.delay, queue: self.queue.clone() };
        File::new(file.control, Arc::new(slow))
    }
}

impl<D: Disk> Disk for SlowDisk<D> {
    fn list(&self) -> io::Result<Vec<String>> {
        self.disk.list()
    }

    fn create(&self, name: &str) -> io::Result<File> {
        self.disk.create(name).map(|file| self.slow(file))
    }

    fn open(&self, name: &str) -> io::Result<File> {
        self.disk.open(name).map(|file| self.slow(file))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.disk.rename(from, to)
    }

    fn sync_directory(&self) -> io::Result<()> {
        self.disk.sync_directory()
    }

    fn is_in_place(&self, name: &str) -> bool {
        self.disk.is_in_place(name)
    }

    fn free_bytes(&self) -> Option<u64> {
        self.disk.free_bytes()
    }
}

struct SlowFile {
    inner: Arc<dyn Transfers>,
    delay: Duration,
    queue: Sender<Delayed>,
}

impl Transfers for SlowFile {
    fn backend(&self) -> &'static str {
        self.inner.backend()
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        thread::sleep(self.delay);
        self.inner.read(offset, buffer)
    }

    fn write(&self, batch: &[Write<'_>], persist: Persist) -> Vec<io::Result<usize>> {
        self.inner.write(batch, persist)
    }

    fn start_reads(&self, reads: Vec<PendingRead>) {
        let sent = self.queue.send((Instant::now() + self.delay, self.inner.clone(), reads));
        if let Err(channel::SendError((_, _, reads))) = sent {
            self.inner.start_reads(reads);
        }
    }
}
