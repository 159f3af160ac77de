//! Passes a sample of the page accesses from the request path to the forecast.

use std::sync::{
    Arc,
    atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
};

use eeva_policy::{Request, Sample};
use eeva_pool::Pool;
use parking_lot::Mutex;

/// Once this many samples are buffered, sampling pauses until they are taken. Each gap costs the
/// simulations a few misses, so one long gap is better than many short ones.
const MAX_BUFFERED: usize = 1 << 16;

pub(crate) struct Sampler {
    sample: Sample,
    pool: Arc<Pool>,
    is_paused: AtomicBool,
    /// Writes that bypassed the pool, which counts them as accesses nonetheless.
    bypasses: AtomicU64,
    buffer: Mutex<SampleBuffer>,
}

#[derive(Default)]
struct SampleBuffer {
    requests: Vec<Request>,
    /// The count of all accesses when the buffer was last emptied, and when it became full.
    began_at: u64,
    paused_at: Option<u64>,
}

impl Sampler {
    pub(crate) fn new(sample: Sample, pool: Arc<Pool>) -> Self {
        Self { sample, pool, is_paused: false.into(), bypasses: 0.into(), buffer: Mutex::default() }
    }

    pub(crate) fn offer(&self, request: Request) {
        if !self.sample.contains(request.page) || self.is_paused.load(Relaxed) {
            return;
        }
        let mut buffer = self.buffer.lock();
        if buffer.paused_at.is_none() {
            buffer.requests.push(request);
            if buffer.requests.len() == MAX_BUFFERED {
                buffer.paused_at = Some(self.accesses());
                self.is_paused.store(true, Relaxed);
            }
        }
    }

    pub(crate) fn count_bypass(&self) {
        self.bypasses.fetch_add(1, Relaxed);
    }

    /// The buffered requests, and the number of accesses that they were drawn from.
    pub(crate) fn take(&self) -> (Vec<Request>, u64) {
        let mut buffer = self.buffer.lock();
        let now = self.accesses();
        let taken = std::mem::take(&mut *buffer);
        buffer.began_at = now;
        self.is_paused.store(false, Relaxed);
        (taken.requests, taken.paused_at.unwrap_or(now).saturating_sub(taken.began_at))
    }

    fn accesses(&self) -> u64 {
        self.pool.accesses().saturating_sub(self.bypasses.load(Relaxed))
    }
}
