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
    lanes::Lane,
    read_ring::ReadRing,
    reads::{Queued, Reads},
};

/// Each ring counts against the limit on locked memory, of which the threads that write need some.
const MAX_DRIVERS: usize = 64;
/// Finishing a read verifies its bytes, so other tasks get a turn after about so many.
const TURN_BYTES: usize = 256 << 10;

/// Why a driver has to go on although nothing may wake it.
enum Leftover {
    Completions,
    /// The kernel has refused them for now.
    Submissions,
}

/// Takes a disk's background reads over from its thread, or a share of them, for as long as this lives.
///
/// That saves two thread switches, and lets reads use more than one core. They make progress only
/// while [`run`](Self::run) is polled. Dropping this blocks until those in flight have finished.
pub struct ReadDriver {
    reads: Reads,
    arrivals: Vec<Queued>,
    lane: Arc<Lane>,
    source: Arc<ReadRing>,
}

/// Since Linux 5.19, a completion can wait for the next system call instead of interrupting.
fn polite_ring() -> io::Result<IoUring> {
    let polite = IoUring::builder().setup_coop_taskrun().build(RING_ENTRIES as u32);
    polite.or_else(|_| IoUring::new(RING_ENTRIES as u32))
}

impl ReadDriver {
    /// Makes as many as the system has rings for.
    pub(crate) fn up_to(count: usize, source: &Arc<ReadRing>) -> io::Result<Vec<Self>> {
        let rings: Vec<_> = (0..count.min(MAX_DRIVERS)).map_while(|_| polite_ring().ok()).collect();
        let lanes = source.lanes.open(rings.len())?;
        let driver = |(ring, lane)| Self {
            reads: Reads::new(ring),
            arrivals: Vec::new(),
            lane,
            source: source.clone(),
        };
        Ok(rings.into_iter().zip(lanes).map(driver).collect())
    }

    /// Serves reads, on a Tokio runtime with I/O and time enabled. It ends only if the runtime fails.
    pub async fn run(&mut self) -> io::Error {
        let ring = self.reads.ring.as_raw_fd();
        // SAFETY: `self` keeps the ring open, and stays borrowed for as long as the registration.
        let ring = match unsafe { AsyncFd::register_with_interest(ring, Interest::READABLE) } {
            Ok(ring) => ring,
            Err(error) => return error.into(),
        };
        loop {
            let until_leftover = poll_fn(|context| {
                // Cleared before the turn, so that any later completion is reported again.
                while let Poll::Ready(readable) = ring.poll_read_ready(context) {
                    readable?.clear_ready();
                }
                self.turn(context.waker());
                self.leftover().map_or(Poll::Pending, |leftover| Poll::Ready(Ok(leftover)))
            });
            match until_leftover.await {
                Ok(Leftover::Completions) => tokio::task::yield_now().await,
                Ok(Leftover::Submissions) => tokio::time::sleep(RETRY_DELAY).await,
                Err(error) => return error,
            }
        }
    }

    fn leftover(&mut self) -> Option<Leftover> {
        if !self.reads.ring.completion().is_empty() {
            return Some(Leftover::Completions);
        }
        (!self.reads.ring.submission().is_empty()).then_some(Leftover::Submissions)
    }

    /// Submits the new reads and finishes some that have completed, without waiting for either.
    fn turn(&mut self, waker: &Waker) {
        self.submit_arrivals(waker);
        self.reads.reap_about(TURN_BYTES);
        // Reaping may have made room for reads that were left behind, or pushed a remainder.
        self.submit_arrivals(waker);
    }

    fn submit_arrivals(&mut self, waker: &Waker) {
        self.lane.take(self.reads.room(), waker, &mut self.arrivals);
        self.arrivals.drain(..).for_each(|queued| self.reads.push(queued));
        if !self.reads.ring.submission().is_empty()
            && let Err(error) = self.reads.ring.submit()
        {
            abort_unless_transient(&error);
        }
    }
}

impl Drop for ReadDriver {
    fn drop(&mut self) {
        self.source.queue(self.source.lanes.close(&self.lane));
        while !self.reads.is_idle() {
            self.reads.wait();
            self.reads.reap();
        }
    }
}
