//! A ring, and the background reads that it owns while the kernel works on them.

use std::{fs, io::IoSliceMut, mem::ManuallyDrop, os::fd::AsRawFd, sync::Arc};

use io_uring::{IoUring, opcode, squeue::Entry, types::Fd};
use smallvec::SmallVec;

use super::{CANCELLED, RING_ENTRIES, completion_result, submit_and_wait};
use crate::{backend::PendingRead, pread};

/// The `user_data` of the entry that wakes the read thread. Other values index `in_flight`.
pub(super) const WAKE_UP: u64 = u64::MAX;

pub(super) type QueuedRead = (Arc<fs::File>, PendingRead);

struct InFlight {
    queued: QueuedRead,
    vectors: SmallVec<[libc::iovec; 1]>,
}

// SAFETY: the vectors only name the buffers of the job beside them, which is `Send`.
unsafe impl Send for InFlight {}

pub(super) struct ReadRing {
    pub(super) ring: IoUring,
    /// Never resized, so the vectors inside keep their addresses.
    in_flight: ManuallyDrop<Box<[Option<InFlight>]>>,
    free_indexes: Vec<usize>,
}

impl ReadRing {
    pub(super) fn new(ring: IoUring) -> Self {
        let capacity = RING_ENTRIES - 1;
        let in_flight = ManuallyDrop::new((0..capacity).map(|_| None).collect());
        Self { ring, in_flight, free_indexes: (0..capacity).collect() }
    }

    /// How many more reads may be pushed.
    pub(super) fn free_entries(&self) -> usize {
        self.free_indexes.len()
    }

    pub(super) fn is_idle(&self) -> bool {
        self.free_indexes.len() == self.in_flight.len()
    }

    pub(super) fn push(&mut self, mut queued: QueuedRead) {
        let index =
            self.free_indexes.pop().expect("no more reads are taken than there is room for");
        let fd = Fd(queued.0.as_raw_fd());
        let (offset, mut buffers) = queued.1.remaining();
        let iovec = |buffer: &mut IoSliceMut<'_>| libc::iovec {
            iov_base: buffer.as_mut_ptr().cast(),
            iov_len: buffer.len(),
        };
        let vectors = buffers.iter_mut().map(iovec).collect();
        drop(buffers);
        let InFlight { vectors, .. } = self.in_flight[index].insert(InFlight { queued, vectors });
        let count = vectors.len() as u32;
        let entry = match vectors[..] {
            // This spares the kernel a copy of the vector.
            [libc::iovec { iov_base, iov_len }] if iov_len <= u32::MAX as usize => {
                opcode::Read::new(fd, iov_base.cast(), iov_len as u32).offset(offset).build()
            }
            _ => opcode::Readv::new(fd, vectors.as_ptr(), count).offset(offset).build(),
        };
        // SAFETY: `in_flight[index]` owns the file, the vectors and the boxed job with its buffers,
        // and nothing touches it until this entry's completion arrives.
        unsafe { self.push_entry(entry.user_data(index as u64)) };
    }

    /// # Safety
    ///
    /// What `entry` names must stay valid until [`reap`](Self::reap) has seen its completion. Other
    /// modules may push only a [`WAKE_UP`] entry, and have only one in flight.
    pub(super) unsafe fn push_entry(&mut self, entry: Entry) {
        // SAFETY: passed on to the caller.
        let pushed = unsafe { self.ring.submission().push(&entry) };
        pushed.expect("the queue has room for every read and the wake-up entry");
    }

    /// Submits what was pushed, and blocks until something completes. May return early.
    pub(super) fn wait(&self) {
        submit_and_wait(&self.ring, 1);
    }

    /// Finishes completed reads until they add up to `bytes`, and pushes the rest of short ones.
    /// Returns whether the wake-up entry has completed.
    pub(super) fn reap(&mut self, mut bytes: usize) -> bool {
        let mut woken = false;
        while bytes > 0 {
            let Some(completion) = self.ring.completion().next() else { break };
            match completion.user_data() {
                WAKE_UP => woken = true,
                index => self.complete(index as usize, completion.result()),
            }
            bytes = bytes.saturating_sub(completion.result().try_into().unwrap_or(0));
        }
        woken
    }

    fn complete(&mut self, index: usize, code: i32) {
        let finished = self.in_flight[index].take().expect("each read completes once");
        self.free_indexes.push(index);
        let (file, read) = finished.queued;
        if code == CANCELLED {
            pread::finish_read(&file, read);
        } else if let Some(rest) = read.advance(completion_result(code)) {
            self.push((file, rest));
        }
    }
}

impl Drop for ReadRing {
    fn drop(&mut self) {
        // After a panic the kernel may still write to the buffers, so they are leaked.
        if self.is_idle() {
            drop(std::mem::take(&mut *self.in_flight));
        }
    }
}
