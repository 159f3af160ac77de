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
    lanes::Lanes,
    new_ring,
    reads::{Queued, Reads},
};
use crate::file::PendingRead;

/// A handle to the thread, which ends when this is dropped and its reads have finished.
pub(crate) struct ReadRing {
    inbox: Arc<Inbox>,
    /// While any is open, the thread gets no new reads.
    pub(super) lanes: Lanes,
}

struct Inbox {
    state: Mutex<InboxState>,
    doorbell: OwnedFd,
    /// Completes when some thread has had to do without a ring of its own.
    ringless: Once,
}

#[derive(Default)]
struct InboxState {
    /// Bounded by the caller of `start_reads`: each entry owns buffers.
    reads: VecDeque<Queued>,
    /// The thread has looked at `reads` and will not again unless woken.
    needs_ringing: bool,
    closed: bool,
}

impl ReadRing {
    pub(crate) fn start() -> io::Result<Self> {
        let doorbell = rustix::event::eventfd(0, EventfdFlags::CLOEXEC)?;
        let inbox = Arc::new(Inbox { state: Mutex::default(), doorbell, ringless: Once::new() });
        let (report, outcome) = mpsc::sync_channel(1);
        let handle = Self { inbox: inbox.clone(), lanes: Lanes::default() };
        thread::Builder::new().name("eeva-ring".into()).spawn(move || match probed_ring() {
            Ok(ring) => {
                let _ = report.send(Ok(()));
                Owner::new(ring, inbox).run();
            }
            Err(error) => drop(report.send(Err(error))),
        })?;
        outcome.recv().map_err(io::Error::other)?.map(|()| handle)
    }

    pub(crate) fn backend(&self) -> &'static str {
        if self.inbox.ringless.is_completed() { "mixed" } else { "uring" }
    }

    pub(super) fn note_ringless_thread(&self, cause: Errno) {
        self.inbox.ringless.call_once(|| {
            tracing::warn!(
                "a thread cannot have an io_uring ring ({cause}), and writes with pwrite instead; \
                 the usual cause is a low limit on locked memory (ulimit -l)"
            );
        });
    }

    pub(super) fn submit(&self, file: &Arc<fs::File>, reads: Vec<PendingRead>) {
        if let Err(reads) = self.lanes.offer(reads.into_iter().map(|read| (file.clone(), read))) {
            self.queue(reads);
        }
    }

    /// Gives reads to the thread.
    pub(super) fn queue(&self, reads: impl IntoIterator<Item = Queued>) {
        self.post(|state| state.reads.extend(reads));
    }

    fn post(&self, change: impl FnOnce(&mut InboxState)) {
        let mut state = self.inbox.state.lock();
        change(&mut state);
        if std::mem::take(&mut state.needs_ringing) {
            drop(state);
            self.inbox.ring_doorbell();
        }
    }
}

impl Inbox {
    fn ring_doorbell(&self) {
        // Fails only if the counter is about to overflow, and then the thread is awake.
        let _ = rustix::io::write(&self.doorbell, &1u64.to_ne_bytes());
    }
}

impl Drop for ReadRing {
    fn drop(&mut self) {
        self.post(|state| state.closed = true);
    }
}

/// A filter may allow setting a ring up and forbid using it, and old kernels lack operations.
fn probed_ring() -> io::Result<IoUring> {
    let ring = new_ring()?;
    ring.submit()?;
    let mut probe = io_uring::Probe::new();
    ring.submitter().register_probe(&mut probe)?;
    match probe.is_supported(opcode::Read::CODE) {
        true => Ok(ring),
        false => Err(io::Error::other("the kernel is older than 5.6")),
    }
}

struct Owner {
    reads: Reads,
    inbox: Arc<Inbox>,
    /// Where the kernel puts the doorbell's count. Leaked if the thread unwinds.
    doorbell_count: ManuallyDrop<Box<u64>>,
    doorbell_armed: bool,
}

impl Owner {
    fn new(ring: IoUring, inbox: Arc<Inbox>) -> Self {
        let (reads, doorbell_count) = (Reads::new(ring), ManuallyDrop::default());
        Self { reads, inbox, doorbell_count, doorbell_armed: false }
    }

    fn run(mut self) {
        let mut arrivals = Vec::new();
        loop {
            let closed = self.collect(&mut arrivals);
            arrivals.drain(..).for_each(|queued| self.reads.push(queued));
            if !closed {
                self.arm_doorbell();
            } else if self.doorbell_armed {
                self.inbox.ring_doorbell();
            } else if self.reads.is_idle() {
                drop(ManuallyDrop::into_inner(self.doorbell_count));
                return;
            }
            self.reads.wait();
            self.inbox.state.lock().needs_ringing = false;
            self.doorbell_armed &= !self.reads.reap();
        }
    }

    /// Takes as many new reads as fit, and says whether the handle is gone.
    fn collect(&self, arrivals: &mut Vec<Queued>) -> bool {
        let mut state = self.inbox.state.lock();
        let count = state.reads.len().min(self.reads.room());
        arrivals.extend(state.reads.drain(..count));
        state.needs_ringing = state.reads.is_empty();
        state.closed
    }

    fn arm_doorbell(&mut self) {
        if !std::mem::replace(&mut self.doorbell_armed, true) {
            let count = (&raw mut **self.doorbell_count).cast();
            let entry = opcode::Read::new(Fd(self.inbox.doorbell.as_raw_fd()), count, 8).build();
            // SAFETY: nothing else uses the boxed count, and it is freed only while disarmed.
            unsafe { self.reads.push_extra(entry) };
        }
    }
}
