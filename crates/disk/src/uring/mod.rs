//! The io_uring backend.
//!
//! Background reads go to one long-lived [`ReadThread`], or to [`ReadDriver`]s while there are any. A
//! blocking call uses a ring that belongs to the calling thread, which saves the WAL writer two
//! thread switches per sync.
//!
//! The kernel hands a transfer that would block to a worker thread, and cancels the transfer if a
//! thread limit allows no worker. So a cancelled transfer is retried with a plain system call. A sync
//! would always need a worker, and so never goes through a ring.
//!
//! Buffers stay allocated until their completion arrives. If a ring fails for good with transfers in
//! flight, the process aborts, because the kernel may still write to them.
//!
//! Buffers are never registered, so RLIMIT_MEMLOCK does not limit the pool.

#![allow(unsafe_code)]

mod driver;
mod driver_queues;
mod read_ring;
mod read_thread;
mod thread_ring;

use std::{
    fs, io,
    os::{fd::AsRawFd, unix::fs::FileExt},
    sync::Arc,
    time::Duration,
};

pub use driver::ReadDriver;
use io_uring::{IoUring, opcode, squeue::Entry, types::Fd};
pub(crate) use read_thread::ReadThread;

use crate::{
    Persist, Write,
    backend::{PendingRead, Transfers},
    pread,
};

/// The most operations in flight on one ring. The completion queue is twice as long, so it cannot
/// overflow.
const RING_ENTRIES: usize = 256;
/// The pause after the kernel has refused a submission for lack of memory.
const RETRY_DELAY: Duration = Duration::from_millis(1);
const CANCELLED: i32 = -libc::ECANCELED;

pub(crate) struct UringFile {
    pub(crate) file: Arc<fs::File>,
    pub(crate) read_thread: Arc<ReadThread>,
}

impl UringFile {
    fn fd(&self) -> Fd {
        Fd(self.file.as_raw_fd())
    }

    /// Runs `entries` on this thread's ring, and calls `fallback` with the index of each entry that
    /// did not run there.
    ///
    /// # Safety
    ///
    /// As for [`thread_ring::run`].
    unsafe fn run(
        &self,
        entries: impl ExactSizeIterator<Item = Entry>,
        mut fallback: impl FnMut(usize) -> io::Result<usize>,
    ) -> Vec<io::Result<usize>> {
        let count = entries.len();
        // SAFETY: passed on to the caller.
        let codes = unsafe { thread_ring::run(entries) }.unwrap_or_else(|cause| {
            self.read_thread.warn_of_refused_ring(cause);
            vec![CANCELLED; count]
        });
        let result = |(index, code)| match code {
            CANCELLED => fallback(index),
            code => completion_result(code),
        };
        codes.into_iter().enumerate().map(result).collect()
    }
}

impl Transfers for UringFile {
    fn backend(&self) -> &'static str {
        self.read_thread.backend()
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        let len = buffer.len().min(1 << 30) as u32;
        let entry = opcode::Read::new(self.fd(), buffer.as_mut_ptr(), len).offset(offset).build();
        // SAFETY: `buffer` is borrowed exclusively for the whole call.
        unsafe { self.run([entry].into_iter(), |_| self.file.read_at(buffer, offset)) }.remove(0)
    }

    fn write(&self, batch: &[Write<'_>], persist: Persist) -> Vec<io::Result<usize>> {
        let flags = if persist == Persist::Now { libc::RWF_DSYNC } else { 0 };
        let entries = batch.iter().map(|Write { offset, buffers }| {
            opcode::Writev::new(self.fd(), buffers.as_ptr().cast(), buffers.len() as u32)
                .offset(*offset)
                .rw_flags(flags)
                .build()
        });
        // SAFETY: `IoSlice` has the layout of `iovec`, and `batch` keeps the slices and the bytes
        // they name borrowed for the whole call.
        unsafe { self.run(entries, |index| pread::write(&self.file, &batch[index], persist)) }
    }

    fn start_reads(&self, reads: Vec<PendingRead>) {
        self.read_thread.submit(&self.file, reads);
    }
}

/// Makes a ring that only the calling thread may use.
fn new_ring() -> io::Result<IoUring> {
    // Since Linux 6.1, completions can wait until the owner asks instead of interrupting it.
    let deferred =
        IoUring::builder().setup_single_issuer().setup_defer_taskrun().build(RING_ENTRIES as u32);
    deferred.or_else(|_| IoUring::new(RING_ENTRIES as u32))
}

/// Submits what is queued and waits for `completions`. May return early.
fn submit_and_wait(ring: &IoUring, completions: usize) {
    let Err(error) = ring.submit_and_wait(completions) else { return };
    abort_unless_transient(&error);
    if error.kind() != io::ErrorKind::Interrupted {
        std::thread::sleep(RETRY_DELAY);
    }
}

/// After a permanent error the kernel may still hold buffers, so neither returning nor unwinding is safe.
fn abort_unless_transient(error: &io::Error) {
    let transient = [libc::EINTR, libc::EAGAIN, libc::EBUSY, libc::ENOMEM];
    if !error.raw_os_error().is_some_and(|code| transient.contains(&code)) {
        tracing::error!("io_uring_enter failed with operations in flight: {error}");
        std::process::abort();
    }
}

fn completion_result(code: i32) -> io::Result<usize> {
    usize::try_from(code).map_err(|_| io::Error::from_raw_os_error(-code))
}
