//! The queue of background reads, and the thread that serves it.

use std::{
    collections::VecDeque,
    fs, io,
    mem::ManuallyDrop,
    os::fd::{AsRawFd, OwnedFd},
    sync::{Arc, Once, mpsc},
    thread,
};

use io_uring::{IoUring, opcode, types::Fd};
use parking_lot::Mutex;
use rustix::{event::EventfdFlags, io::Errno};

use super::{
    driver_queues::DriverQueues,
    new_ring,
    read_ring::{QueuedRead, ReadRing, WAKE_UP},
};
use crate::backend::PendingRead;

/// A handle to the thread, which ends when this is dropped and its reads have finished.
pub(crate) struct ReadThread {
    inbox: Arc<Inbox>,
    /// While there is a driver, the thread gets no new reads.
    pub(super) queues: DriverQueues,
}

struct Inbox {
    state: Mutex<InboxState>,
    /// Wakes the thread, which keeps a read of this descriptor in its ring.
    eventfd: OwnedFd,
    /// Completes when some thread has had to do without a ring of its own.
    ring_refused: Once,
}

#[derive(Default)]
struct InboxState {
    /// Bounded by the caller of `start_reads`: each entry owns buffers.
    reads: VecDeque<QueuedRead>,
    /// The thread has looked at `reads` and will not again unless woken.
    needs_wake_up: bool,
    closed: bool,
}

impl ReadThread {
    pub(crate) fn start() -> io::Result<Self> {
        let eventfd = rustix::event::eventfd(0, EventfdFlags::CLOEXEC)?;
        let inbox = Arc::new(Inbox { state: Mutex::default(), eventfd, ring_refused: Once::new() });
        let (report, outcome) = mpsc::sync_channel(1);
        let handle = Self { inbox: inbox.clone(), queues: DriverQueues::default() };
        thread::Builder::new().name("eeva-ring".into()).spawn(move || match probed_ring() {
            Ok(ring) => {
                let _ = report.send(Ok(()));
                Worker::new(ring, inbox).run();
            }
            Err(error) => drop(report.send(Err(error))),
        })?;
        outcome.recv().map_err(io::Error::other)?.map(|()| handle)
    }

    pub(crate) fn backend(&self) -> &'static str {
        if self.inbox.ring_refused.is_completed() { "mixed" } else { "uring" }
    }

    pub(super) fn warn_of_refused_ring(&self, cause: Errno) {
        self.inbox.ring_refused.call_once(|| {
            tracing::warn!(
                "a thread cannot have an io_uring ring ({cause}), and writes with pwrite instead; \
                 the usual cause is a low limit on locked memory (ulimit -l)"
            );
        });
    }

    pub(super) fn submit(&self, file: &Arc<fs::File>, reads: Vec<PendingRead>) {
        let reads = reads.into_iter().map(|read| (file.clone(), read));
        if let Err(reads) = self.queues.try_push(reads) {
            self.enqueue(reads);
        }
    }

    /// Gives reads to the thread.
    pub(super) fn enqueue(&self, reads: impl IntoIterator<Item = QueuedRead>) {
        self.update_inbox(|state| state.reads.extend(reads));
    }

    fn update_inbox(&self, change: impl FnOnce(&mut InboxState)) {
        let mut state = self.inbox.state.lock();
        change(&mut state);
        if std::mem::take(&mut state.needs_wake_up) {
            drop(state);
            self.inbox.wake_thread();
        }
    }
}

impl Inbox {
    fn wake_thread(&self) {
        // Fails only if the counter is about to overflow, and then the thread is awake.
        let _ = rustix::io::write(&self.eventfd, &1u64.to_ne_bytes());
    }
}

impl Drop for ReadThread {
    fn drop(&mut self) {
        self.update_inbox(|state| state.closed = true);
    }
}

/// A seccomp filter may allow setting a ring up and forbid using it, and old kernels lack operations.
fn probed_ring() -> io::Result<IoUring> {
    let ring = new_ring()?;
    ring.submit()?;
    let mut probe = io_uring::Probe::new();
    ring.submitter().register_probe(&mut probe)?;
    if !probe.is_supported(opcode::Read::CODE) {
        return Err(io::Error::other("the kernel is older than 5.6"));
    }
    Ok(ring)
}

struct Worker {
    reads: ReadRing,
    inbox: Arc<Inbox>,
    /// Where the kernel puts the eventfd's count. Leaked if the thread unwinds.
    eventfd_count: ManuallyDrop<Box<u64>>,
    eventfd_armed: bool,
}

impl Worker {
    fn new(ring: IoUring, inbox: Arc<Inbox>) -> Self {
        let reads = ReadRing::new(ring);
        Self { reads, inbox, eventfd_count: ManuallyDrop::default(), eventfd_armed: false }
    }

    fn run(mut self) {
        let mut new_reads = Vec::new();
        loop {
            let closed = self.collect(&mut new_reads);
            for read in new_reads.drain(..) {
                self.reads.push(read);
            }
            if !closed {
                self.arm_eventfd();
            } else if self.eventfd_armed {
                self.inbox.wake_thread();
            } else if self.reads.is_idle() {
                drop(ManuallyDrop::into_inner(self.eventfd_count));
                return;
            }
            self.reads.wait();
            self.inbox.state.lock().needs_wake_up = false;
            self.eventfd_armed &= !self.reads.reap(usize::MAX);
        }
    }

    /// Takes as many new reads as fit, and returns whether the [`ReadThread`] was dropped.
    fn collect(&self, new_reads: &mut Vec<QueuedRead>) -> bool {
        let mut state = self.inbox.state.lock();
        let count = state.reads.len().min(self.reads.free_entries());
        new_reads.extend(state.reads.drain(..count));
        state.needs_wake_up = state.reads.is_empty();
        state.closed
    }

    fn arm_eventfd(&mut self) {
        if !std::mem::replace(&mut self.eventfd_armed, true) {
            let count = (&raw mut **self.eventfd_count).cast();
            let entry = opcode::Read::new(Fd(self.inbox.eventfd.as_raw_fd()), count, 8).build();
            // SAFETY: nothing else uses the boxed count, and it is freed only while disarmed.
            unsafe { self.reads.push_entry(entry.user_data(WAKE_UP)) };
        }
    }
}
