//! Tells an event loop which calls have ended, without taking the GIL.

use std::{
    io,
    os::fd::{AsRawFd, OwnedFd, RawFd},
    sync::Arc,
};

use parking_lot::Mutex;
use pyo3::prelude::*;
use rustix::event::{EventfdFlags, eventfd};

/// The keys of the calls that have ended. It holds at most one for each call that was started.
#[pyclass(frozen, module = "eeva._native")]
pub struct Completions(Arc<Queue>);

struct Queue {
    keys: Mutex<Vec<u64>>,
    /// Readable while there are keys.
    event: OwnedFd,
}

#[pymethods]
impl Completions {
    #[new]
    fn new() -> io::Result<Self> {
        let event = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        Ok(Self(Arc::new(Queue { keys: Mutex::default(), event })))
    }

    fn fileno(&self) -> RawFd {
        self.0.event.as_raw_fd()
    }

    fn take(&self) -> Vec<u64> {
        // Reset first, so that a key which arrives meanwhile is signalled again.
        let _ = rustix::io::read(&self.0.event, &mut [0; 8]);
        std::mem::take(&mut self.0.keys.lock())
    }
}

impl Completions {
    pub fn report_on_drop(&self, key: u64) -> Report {
        Report { queue: self.0.clone(), key }
    }
}

pub struct Report {
    queue: Arc<Queue>,
    key: u64,
}

impl Drop for Report {
    fn drop(&mut self) {
        let mut keys = self.queue.keys.lock();
        keys.push(self.key);
        if keys.len() == 1 {
            drop(keys);
            let _ = rustix::io::write(&self.queue.event, &1u64.to_ne_bytes());
        }
    }
}
