//! Whole transfers on top of a backend's partial ones.

use std::{
    io::{self, ErrorKind, IoSlice, IoSliceMut},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use crate::{AlignedBuf, Persist, ReadJob, ReadTargets, Write, backend::RawFile};

/// How many times in a row a transfer may be interrupted before that counts as its failure.
const MAX_INTERRUPTIONS: u32 = 1000;
const ZEROS_BYTES: u64 = 1 << 20;

/// An open file. Every method but [`start_reads`](Self::start_reads) blocks.
#[derive(Clone)]
pub struct File {
    pub(crate) raw: Arc<dyn RawFile>,
    /// The system has refused a write that syncs itself.
    syncs_apart: Arc<AtomicBool>,
}

impl File {
    pub(crate) fn new(raw: impl RawFile + 'static) -> Self {
        Self { raw: Arc::new(raw), syncs_apart: Arc::default() }
    }

    /// How I/O is done by now, as [`Disk::backend`](crate::Disk::backend) names it.
    pub fn backend(&self) -> &'static str {
        self.raw.backend()
    }

    /// The file's length in bytes.
    pub fn size(&self) -> io::Result<u64> {
        self.raw.size()
    }

    /// Sets disk space aside for a range that holds nothing yet, growing the file to cover it.
    pub fn allocate(&self, offset: u64, len: u64) -> io::Result<()> {
        match self.raw.allocate(offset, len) {
            Err(error) if error.kind() == ErrorKind::Unsupported => self.write_zeros(offset, len),
            result => result,
        }
    }

    /// Cuts the file to a length that is no more than it has.
    pub fn truncate(&self, len: u64) -> io::Result<()> {
        self.raw.truncate(len)
    }

    /// Makes every finished write, and the file's length, durable.
    ///
    /// After a failure the kernel may have dropped those writes, so a retry proves nothing.
    pub fn sync(&self) -> io::Result<()> {
        self.raw.sync()
    }

    /// Fills `buffer`. The end of the file is an [`ErrorKind::UnexpectedEof`].
    pub fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let (mut done, mut interruptions) = (0, 0);
        while done < buffer.len() {
            let result = self.raw.read(offset + done as u64, &mut buffer[done..]);
            done += progress(result, &mut interruptions, ErrorKind::UnexpectedEof)?;
        }
        Ok(())
    }

    /// Starts reads that are in flight together. The caller bounds how many are unfinished.
    pub fn start_reads(&self, jobs: impl IntoIterator<Item = Box<dyn ReadJob>>) {
        let pending = |job| PendingRead { job, done: 0, interruptions: 0 };
        self.raw.start_reads(jobs.into_iter().map(pending).collect());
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
        if !self.syncs_apart.load(Relaxed) {
            let copy = |write: &Write<'a>| Write { buffers: write.buffers.clone(), ..*write };
            match self.write_whole(batch.iter().map(copy).collect(), persist) {
                Err(error) if is_refusal(&error) => self.syncs_apart.store(true, Relaxed),
                result => return result,
            }
        }
        self.write_whole(batch, Persist::Later)?;
        self.sync()
    }

    fn write_whole(&self, mut batch: Vec<Write<'_>>, persist: Persist) -> io::Result<()> {
        let mut interruptions = vec![0; batch.len()];
        while !batch.is_empty() {
            let results = self.raw.write(&batch, persist);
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
        (0..len).step_by(ZEROS_BYTES as usize).try_for_each(|done| {
            let chunk = &zeros[..(len - done).min(ZEROS_BYTES) as usize];
            self.write(offset + done, chunk, Persist::Later)
        })
    }
}

/// The bytes that one attempt moved; 0 if it should simply be made again.
fn progress(
    result: io::Result<usize>,
    interruptions: &mut u32,
    stuck: ErrorKind,
) -> io::Result<usize> {
    match result {
        Ok(0) => Err(stuck.into()),
        Ok(bytes) => {
            *interruptions = 0;
            Ok(bytes)
        }
        Err(error) if is_interruption(&error) && *interruptions < MAX_INTERRUPTIONS => {
            *interruptions += 1;
            Ok(0)
        }
        Err(error) => Err(error),
    }
}

/// How old kernels, sandboxes and seccomp filters turn down `RWF_DSYNC`, before they write anything.
fn is_refusal(error: &io::Error) -> bool {
    matches!(
        error.raw_os_error(),
        Some(libc::EOPNOTSUPP | libc::ENOSYS | libc::EINVAL | libc::EPERM)
    )
}

fn is_interruption(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EAGAIN | libc::EINTR | libc::ECANCELED))
}

/// A [`ReadJob`] and how far it has come.
pub(crate) struct PendingRead {
    job: Box<dyn ReadJob>,
    done: usize,
    interruptions: u32,
}

impl PendingRead {
    /// The file offset and the buffers of the part not yet read.
    pub(crate) fn remaining(&mut self) -> (u64, ReadTargets<'_>) {
        let offset = self.job.offset() + self.done as u64;
        let mut buffers = self.job.buffers();
        let count = buffers.len();
        let mut rest = &mut buffers[..];
        IoSliceMut::advance_slices(&mut rest, self.done);
        let filled = count - rest.len();
        buffers.drain(..filled);
        (offset, buffers)
    }

    /// Takes the result of one attempt, and gives the read back if it needs another.
    pub(crate) fn advance(mut self, result: io::Result<usize>) -> Option<Self> {
        let outcome = progress(result, &mut self.interruptions, ErrorKind::UnexpectedEof)
            .map(|bytes| self.done += bytes);
        if outcome.is_ok() && !self.remaining().1.is_empty() {
            return Some(self);
        }
        self.job.finish(outcome);
        None
    }

    /// Runs the read to its end on this thread.
    pub(crate) fn drive(
        self,
        mut attempt: impl FnMut(u64, &mut [IoSliceMut<'_>]) -> io::Result<usize>,
    ) {
        let mut next = Some(self);
        while let Some(mut read) = next {
            let (offset, mut buffers) = read.remaining();
            let result = attempt(offset, &mut buffers);
            drop(buffers);
            next = read.advance(result);
        }
    }
}
