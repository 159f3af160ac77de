//! Blocking batches on a ring of the calling thread.

use std::cell::RefCell;

use io_uring::{IoUring, squeue::Entry};
use rustix::io::Errno;

use super::{RING_ENTRIES, new_ring, submit_and_wait};

thread_local! {
    /// A failure is kept too, or every transfer would pay for another attempt.
    static RING: RefCell<Result<IoUring, Errno>> = RefCell::new(
        new_ring().map_err(|error| Errno::from_io_error(&error).unwrap_or(Errno::NOMEM)),
    );
}

/// Runs `entries` together and returns their completion codes in order, or why there is no ring.
///
/// # Safety
///
/// The descriptors and memory that the entries name must stay valid until this returns, and the
/// iterator must not panic.
pub(super) unsafe fn run(entries: impl ExactSizeIterator<Item = Entry>) -> Result<Vec<i32>, Errno> {
    RING.with_borrow_mut(|ring| {
        let ring = ring.as_mut().map_err(|cause| *cause)?;
        let mut codes = vec![0; entries.len()];
        let mut entries = entries.enumerate();
        let mut in_flight = 0;
        loop {
            for (index, entry) in entries.by_ref().take(RING_ENTRIES - in_flight) {
                // SAFETY: the caller keeps the memory valid, and this loop ends only once every
                // completion has arrived.
                let pushed = unsafe { ring.submission().push(&entry.user_data(index as u64)) };
                match pushed {
                    Ok(()) => in_flight += 1,
                    Err(_) => codes[index] = -libc::EAGAIN,
                }
            }
            if in_flight == 0 {
                return Ok(codes);
            }
            submit_and_wait(ring, in_flight);
            for completion in ring.completion() {
                codes[completion.user_data() as usize] = completion.result();
                in_flight -= 1;
            }
        }
    })
}
