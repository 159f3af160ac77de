//! A ring, and the background reads that it owns while the kernel works on them.

use std::{fs, mem::ManuallyDrop, os::fd::AsRawFd, sync::Arc};

use io_uring::{IoUring, opcode, squeue::Entry, types::Fd};
use smallvec::SmallVec;

use super::{CANCELLED, RING_ENTRIES, completion_result, submit_and_wait};
use crate::{file::PendingRead, pread};

/// The `user_data` of the one entry that is not a read. Others are indexes into `in_flight`.
const EXTRA: u64 = u64::MAX;

pub(super) type Queued = (Arc<fs::File>, PendingRead);

struct InFlight {
    queued: Queued,
    vectors: SmallVec<[libc::iovec; 1]>,
}

// SAFETY: the vectors only name the buffers of the job beside them, which is `Send`.
unsafe impl Send for InFlight {}

pub(super) struct Reads {
    pub(super) ring: IoUring,
    /// Never resized, so the vectors inside keep their addresses.
    in_flight: ManuallyDrop<Box<[Option<InFlight>]>>,
    vacant: Vec<usize>,
}

impl Reads {
    pub(super) fn new(ring: IoUring) -> Self {
        let capacity = RING_ENTRIES - 1;
        let in_flight = ManuallyDrop::new((0..capacity).map(|_| None).collect());
        Self { ring, in_flight, vacant: (0..capacity).collect() }
    }

    /// How many more reads may be pushed.
    pub(super) fn room(&self) -> usize {
        self.vacant.len()
    }

    pub(super) fn is_idle(&self) -> bool {
        self.vacant.len() == self.in_flight.len()
    }

    pub(super) fn push(&mut self, mut queued: Queued) {
        let index = self.vacant.pop().expect("no more reads are taken than there is room for");
        let fd = Fd(queued.0.as_raw_fd());
        let (offset, mut buffers) = queued.1.remaining();
        let vectors = buffers
            .iter_mut()
            .map(|buffer| libc::iovec {
                iov_base: buffer.as_mut_ptr().cast(),
                iov_len: buffer.len(),
            })
            .collect();
        drop(buffers);
        let InFlight { vectors, .. } = self.in_flight[index].insert(InFlight { queued, vectors });
        let entry = match vectors[..] {
            // This spares the kernel a copy of the vector.
            [only] if only.iov_len <= u32::MAX as usize => {
                opcode::Read::new(fd, only.iov_base.cast(), only.iov_len as u32)
                    .offset(offset)
                    .build()
            }
            _ => opcode::Readv::new(fd, vectors.as_ptr(), vectors.len() as u32)
                .offset(offset)
                .build(),
        };
        // SAFETY: `in_flight[index]` owns the file, the vectors and the boxed job with its buffers,
        // and nothing touches it until this entry's completion arrives.
        unsafe { self.push_entry(entry.user_data(index as u64)) };
    }

    /// # Safety
    ///
    /// What `entry` names must stay valid until [`reap`](Self::reap) reports its completion, and
    /// only one such entry may be in flight.
    pub(super) unsafe fn push_extra(&mut self, entry: Entry) {
        // SAFETY: passed on to the caller.
        unsafe { self.push_entry(entry.user_data(EXTRA)) };
    }

    /// # Safety
    ///
    /// What `entry` names must stay valid until its completion arrives.
    unsafe fn push_entry(&mut self, entry: Entry) {
        // SAFETY: passed on to the caller.
        let pushed = unsafe { self.ring.submission().push(&entry) };
        pushed.expect("the queue has room for every read and the extra entry");
    }

    /// Submits what was pushed, and blocks until something completes. May return early.
    pub(super) fn wait(&self) {
        submit_and_wait(&self.ring, 1);
    }

    /// Finishes the reads that have completed, or pushes what is left of them. Returns whether the
    /// extra entry has completed.
    pub(super) fn reap(&mut self) -> bool {
        self.reap_about(usize::MAX)
    }

    /// The same, but it leaves the other completions for later once it has seen to so many bytes.
    pub(super) fn reap_about(&mut self, mut bytes: usize) -> bool {
        let mut extra = false;
        while bytes > 0 {
            let Some(completion) = self.ring.completion().next() else { break };
            match completion.user_data() {
                EXTRA => extra = true,
                index => self.complete(index as usize, completion.result()),
            }
            bytes = bytes.saturating_sub(completion.result().try_into().unwrap_or(0));
        }
        extra
    }

    fn complete(&mut self, index: usize, code: i32) {
        let finished = self.in_flight[index].take().expect("each read completes once");
        self.vacant.push(index);
        let (file, read) = finished.queued;
        if code == CANCELLED {
            pread::finish_read(&file, read);
        } else if let Some(rest) = read.advance(completion_result(code)) {
            self.push((file, rest));
        }
    }
}

impl Drop for Reads {
    fn drop(&mut self) {
        // After a panic the kernel may still write to the buffers, so they are leaked.
        if self.is_idle() {
            drop(std::mem::take(&mut *self.in_flight));
        }
    }
}
