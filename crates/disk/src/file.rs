//! Whole transfers on top of a backend's partial ones.

use std::{
    io::{self, ErrorKind, IoSlice},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use crate::{
    AlignedBuf, Persist, ReadJob, Write,
    backend::{FileControl, PendingRead, Transfers, progress},
};

const ZEROS_BYTES: u64 = 1 << 20;

/// An open file. Every method but [`start_reads`](Self::start_reads) blocks.
#[derive(Clone)]
pub struct File {
    pub(crate) control: Arc<dyn FileControl>,
    pub(crate) transfers: Arc<dyn Transfers>,
    /// The system has refused `RWF_DSYNC`, so [`Persist::Now`] takes a write and then a sync.
    dsync_refused: Arc<AtomicBool>,
}

impl File {
    pub(crate) fn new(control: Arc<dyn FileControl>, transfers: Arc<dyn Transfers>) -> Self {
        Self { control, transfers, dsync_refused: Arc::default() }
    }

    /// How I/O is currently done: `uring`, `sync`, `mixed` or `simulated`.
    pub fn backend(&self) -> &'static str {
        self.transfers.backend()
    }

    /// The file's length in bytes.
    pub fn size(&self) -> io::Result<u64> {
        self.control.size()
    }

    /// Reserves disk space for a range that holds no data yet, growing the file to cover it.
    pub fn allocate(&self, offset: u64, len: u64) -> io::Result<()> {
        match self.control.allocate(offset, len) {
            Err(error) if error.kind() == ErrorKind::Unsupported => self.write_zeros(offset, len),
            result => result,
        }
    }

    /// Truncates the file to `len`, which must not exceed its size.
    pub fn truncate(&self, len: u64) -> io::Result<()> {
        self.control.truncate(len)
    }

    /// Makes every finished write, and the file's length, durable.
    ///
    /// After a failure the kernel may have dropped those writes, so a retry proves nothing.
    pub fn sync(&self) -> io::Result<()> {
        self.control.sync()
    }

    /// Fills `buffer`. The end of the file is an [`ErrorKind::UnexpectedEof`].
    pub fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let mut done = 0;
        let mut interruptions = 0;
        while done < buffer.len() {
            let result = self.transfers.read(offset + done as u64, &mut buffer[done..]);
            done += progress(result, &mut interruptions, ErrorKind::UnexpectedEof)?;
        }
        Ok(())
    }

    /// Starts reads that are in flight together. The caller bounds how many are unfinished.
    pub fn start_reads(&self, jobs: impl IntoIterator<Item = Box<dyn ReadJob>>) {
        self.transfers.start_reads(jobs.into_iter().map(PendingRead::new).collect());
    }

    /// Writes all of `data`.
    pub fn write(&self, offset: u64, data: &[u8], persist: Persist) -> io::Result<()> {
        self.write_batch(vec![Write { offset, buffers: vec![IoSlice::new(data)] }], persist)
    }

    /// Writes everything in `batch`, in any order. Nothing is in flight once this returns.
    pub fn write_batch<'a>(&self, batch: Vec<Write<'a>>, persist: Persist) -> io::Result<()> {
        if persist == Persist::Later {
            return self.write_whole(batch, persist);
        }
        if !self.dsync_refused.load(Relaxed) {
            let copy = |write: &Write<'a>| Write { buffers: write.buffers.clone(), ..*write };
            match self.write_whole(batch.iter().map(copy).collect(), persist) {
                Err(error) if is_dsync_refusal(&error) => self.dsync_refused.store(true, Relaxed),
                result => return result,
            }
        }
        self.write_whole(batch, Persist::Later)?;
        self.sync()
    }

    fn write_whole(&self, mut batch: Vec<Write<'_>>, persist: Persist) -> io::Result<()> {
        let mut interruptions = vec![0; batch.len()];
        while !batch.is_empty() {
            let results = self.transfers.write(&batch, persist);
            let attempts = batch.drain(..).zip(interruptions.drain(..)).zip(results);
            let mut unfinished = Vec::new();
            for ((mut write, mut interrupted), result) in attempts {
                let written = progress(result, &mut interrupted, ErrorKind::WriteZero)?;
                let mut rest = &mut write.buffers[..];
                IoSlice::advance_slices(&mut rest, written);
                if !rest.is_empty() {
                    let offset = write.offset + written as u64;
                    unfinished.push((Write { offset, buffers: rest.to_vec() }, interrupted));
                }
            }
            (batch, interruptions) = unfinished.into_iter().unzip();
        }
        Ok(())
    }

    /// Overwrites a range with zeros, so that later writes there change no file metadata.
    pub fn write_zeros(&self, offset: u64, len: u64) -> io::Result<()> {
        let zeros = AlignedBuf::zeroed(len.min(ZEROS_BYTES) as usize);
        for done in (0..len).step_by(ZEROS_BYTES as usize) {
            let chunk = &zeros[..(len - done).min(ZEROS_BYTES) as usize];
            self.write(offset + done, chunk, Persist::Later)?;
        }
        Ok(())
    }
}

/// How old kernels, sandboxes and seccomp filters turn down `RWF_DSYNC`, before they write anything.
fn is_dsync_refusal(error: &io::Error) -> bool {
    matches!(
        error.raw_os_error(),
        Some(libc::EOPNOTSUPP | libc::ENOSYS | libc::EINVAL | libc::EPERM)
    )
}
