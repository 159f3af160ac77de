//! Background reads on the caller's event loop.

use std::{
    future::poll_fn,
    io,
    os::fd::AsRawFd,
    sync::Arc,
    task::{Poll, Waker},
};

use io_uring::IoUring;
use tokio::io::{Interest, unix::AsyncFd};

use super::{
    RETRY_DELAY, RING_ENTRIES, abort_unless_transient,
    driver_queues::DriverQueue,
    read_ring::{QueuedRead, ReadRing},
    read_thread::ReadThread,
};

/// Each ring counts against the limit on locked memory, and writing threads need rings too.
const MAX_DRIVERS: usize = 64;
/// Finishing a read verifies its bytes, so other tasks get a turn after about so many.
const TURN_BYTES: usize = 256 << 10;

/// Work for which no wake-up will come.
enum PendingWork {
    Completions,
    /// Entries that the kernel refused with a transient error.
    Submissions,
}

/// Runs a share of a disk's background reads, in place of its read thread, until dropped.
///
/// A driver saves two thread switches, and several let reads use several cores. Reads progress only
/// while [`run`](Self::run) is polled. Dropping a driver blocks until its reads in flight have finished.
pub struct ReadDriver {
    reads: ReadRing,
    new_reads: Vec<QueuedRead>,
    queue: Arc<DriverQueue>,
    read_thread: Arc<ReadThread>,
}

/// Since Linux 5.19, a completion can wait for the next system call instead of interrupting.
fn cooperative_ring() -> io::Result<IoUring> {
    let cooperative = IoUring::builder().setup_coop_taskrun().build(RING_ENTRIES as u32);
    cooperative.or_else(|_| IoUring::new(RING_ENTRIES as u32))
}

impl ReadDriver {
    /// Makes up to `count` drivers, as far as the system grants rings.
    pub(crate) fn up_to(count: usize, read_thread: &Arc<ReadThread>) -> Vec<Self> {
        let rings: Vec<_> =
            (0..count.min(MAX_DRIVERS)).map_while(|_| cooperative_ring().ok()).collect();
        let queues = read_thread.queues.open(rings.len());
        let driver = |(ring, queue)| Self {
            reads: ReadRing::new(ring),
            new_reads: Vec::new(),
            queue,
            read_thread: read_thread.clone(),
        };
        rings.into_iter().zip(queues).map(driver).collect()
    }

    /// Serves reads, on a Tokio runtime with I/O and time enabled. Returns only if the runtime fails.
    pub async fn run(&mut self) -> io::Error {
        let ring = self.reads.ring.as_raw_fd();
        // SAFETY: `self` keeps the ring open, and stays borrowed for as long as the registration.
        let ring = match unsafe { AsyncFd::register_with_interest(ring, Interest::READABLE) } {
            Ok(ring) => ring,
            Err(error) => return error.into(),
        };
        loop {
            let until_pending_work = poll_fn(|context| {
                // Cleared before the turn, so that any later completion is reported again.
                while let Poll::Ready(readable) = ring.poll_read_ready(context) {
                    readable?.clear_ready();
                }
                self.turn(context.waker());
                self.pending_work().map_or(Poll::Pending, |work| Poll::Ready(Ok(work)))
            });
            match until_pending_work.await {
                Ok(PendingWork::Completions) => tokio::task::yield_now().await,
                Ok(PendingWork::Submissions) => tokio::time::sleep(RETRY_DELAY).await,
                Err(error) => return error,
            }
        }
    }

    fn pending_work(&mut self) -> Option<PendingWork> {
        if !self.reads.ring.completion().is_empty() {
            return Some(PendingWork::Completions);
        }
        (!self.reads.ring.submission().is_empty()).then_some(PendingWork::Submissions)
    }

    /// Submits the new reads and finishes some completed reads. Never waits.
    fn turn(&mut self, waker: &Waker) {
        self.submit_new_reads(waker);
        self.reads.reap(TURN_BYTES);
        // Reaping may have made room for more queued reads, or pushed the rest of a short read.
        self.submit_new_reads(waker);
    }

    fn submit_new_reads(&mut self, waker: &Waker) {
        self.queue.take(self.reads.free_entries(), waker, &mut self.new_reads);
        for read in self.new_reads.drain(..) {
            self.reads.push(read);
        }
        if !self.reads.ring.submission().is_empty()
            && let Err(error) = self.reads.ring.submit()
        {
            abort_unless_transient(&error);
        }
    }
}

impl Drop for ReadDriver {
    fn drop(&mut self) {
        self.read_thread.enqueue(self.read_thread.queues.close(&self.queue));
        while !self.reads.is_idle() {
            self.reads.wait();
            self.reads.reap(usize::MAX);
        }
    }
}
