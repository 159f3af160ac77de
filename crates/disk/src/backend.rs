//! What a backend implements for a file, and how partial transfers are resumed.

use std::io::{self, ErrorKind, IoSlice, IoSliceMut};

use smallvec::SmallVec;

/// How many times in a row a transfer may be interrupted before that counts as its failure.
const MAX_INTERRUPTIONS: u32 = 1000;

/// When a write is durable.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Persist {
    /// After the next [`File::sync`](crate::File::sync).
    Later,
    /// When the write returns. Other writes are not synced.
    Now,
}

/// Buffers that go to adjacent offsets in a file.
#[derive(Debug)]
pub struct Write<'a> {
    /// Where the first buffer goes.
    pub offset: u64,
    /// At most 1,024 buffers, the kernel's limit.
    pub buffers: Vec<IoSlice<'a>>,
}

/// The buffers of one read.
pub type ReadTargets<'a> = SmallVec<[IoSliceMut<'a>; 1]>;

/// A background read. The backend owns the job, and so its buffers, until the kernel is done
/// with them, whatever happens to the caller.
pub trait ReadJob: Send {
    /// Where the read starts.
    fn offset(&self) -> u64;
    /// The buffers to fill, in file order. The same on every call.
    fn buffers(&mut self) -> ReadTargets<'_>;
    /// Called once, on a backend's thread or its driver's, so it must not block.
    fn finish(self: Box<Self>, result: io::Result<()>);
}

/// A file's length and durability, which do not depend on how its bytes are moved.
pub(crate) trait FileControl: Send + Sync {
    fn size(&self) -> io::Result<u64>;
    fn allocate(&self, offset: u64, len: u64) -> io::Result<()>;
    fn truncate(&self, len: u64) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
}

/// One attempt at each transfer. An attempt returns the bytes moved, which may be too few.
pub(crate) trait Transfers: Send + Sync {
    fn backend(&self) -> &'static str;
    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize>;
    fn write(&self, batch: &[Write<'_>], persist: Persist) -> Vec<io::Result<usize>>;
    fn start_reads(&self, reads: Vec<PendingRead>);
}

/// A [`ReadJob`] and its progress.
pub(crate) struct PendingRead {
    job: Box<dyn ReadJob>,
    done: usize,
    interruptions: u32,
}

impl PendingRead {
    pub(crate) fn new(job: Box<dyn ReadJob>) -> Self {
        Self { job, done: 0, interruptions: 0 }
    }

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

    /// Records the result of one attempt. Finishes the job, or returns the read if it needs a retry.
    pub(crate) fn advance(mut self, result: io::Result<usize>) -> Option<Self> {
        let outcome = progress(result, &mut self.interruptions, ErrorKind::UnexpectedEof);
        if let Ok(bytes) = outcome {
            self.done += bytes;
            if !self.remaining().1.is_empty() {
                return Some(self);
            }
        }
        self.job.finish(outcome.map(drop));
        None
    }

    /// Runs the read to its end on this thread.
    pub(crate) fn run_to_end(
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

/// The bytes that one attempt moved, or 0 if it was interrupted and should be retried.
pub(crate) fn progress(
    result: io::Result<usize>,
    interruptions: &mut u32,
    on_zero: ErrorKind,
) -> io::Result<usize> {
    match result {
        Ok(0) => Err(on_zero.into()),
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

fn is_interruption(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EAGAIN | libc::EINTR | libc::ECANCELED))
}
