//! The thread that runs the forecast's miniature simulations, on a fixed share of a core unless awaited.

use std::{
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    thread::{self, Thread},
    time::Duration,
};

use eeva_policy::{Forecast, Forecaster, Request};
use event_listener::Event;
use parking_lot::Mutex;
use rustix::time::{ClockId, clock_gettime};

use crate::{Result, sampler::Sampler, shared::Shared};

const TICK: Duration = Duration::from_millis(500);
/// About a millisecond of work, which a request on the same core may have to wait for.
const REQUESTS_AT_ONCE: usize = 192;
const SLEEP_PER_WORK: u32 = 79;

/// Where the thread publishes its forecast.
#[derive(Default)]
pub(crate) struct SharedForecast {
    pub(crate) latest: Mutex<Forecast>,
    /// A caller waits for the thread to simulate all that has been sampled.
    is_awaited: AtomicBool,
    caught_up: Event,
    thread: OnceLock<Thread>,
}

impl SharedForecast {
    /// Never returns if the thread has ended.
    pub(crate) async fn catch_up(&self) {
        let caught_up = self.caught_up.listen();
        self.is_awaited.store(true, SeqCst);
        if let Some(thread) = self.thread.get() {
            thread.unpark();
        }
        caught_up.await;
    }
}

pub(crate) struct ForecastThread {
    pub(crate) forecaster: Forecaster,
    pub(crate) sampler: Arc<Sampler>,
    pub(crate) forecast: Arc<SharedForecast>,
    pub(crate) shared: Shared,
}

impl ForecastThread {
    /// Runs until the store stops and the thread is unparked.
    pub(crate) fn run(mut self) -> Result<()> {
        self.forecast.thread.get_or_init(thread::current);
        let partitions = self.shared.pool_config.partitions as u64;
        loop {
            let is_awaited = self.forecast.is_awaited.swap(false, SeqCst);
            let (mut requests, accesses) = self.sampler.take();
            for request in &mut requests {
                request.table_pages = request.table_pages.saturating_mul(partitions);
            }
            let slept = self.simulate(&requests, accesses, is_awaited)?;
            if is_awaited {
                self.forecast.caught_up.notify(usize::MAX);
            }
            self.sleep(TICK.saturating_sub(slept))?;
        }
    }

    /// Returns how long the thread has slept between the steps.
    fn simulate(
        &mut self,
        mut requests: &[Request],
        mut accesses: u64,
        is_awaited: bool,
    ) -> Result<Duration> {
        let mut slept = Duration::ZERO;
        let mut worked = processor_time();
        while accesses > 0 {
            let (step, later) = requests.split_at(requests.len().min(REQUESTS_AT_ONCE));
            let later_accesses = accesses * later.len() as u64 / requests.len().max(1) as u64;
            self.forecaster.observe(step, accesses - later_accesses);
            *self.forecast.latest.lock() = self.forecaster.forecast();
            (requests, accesses) = (later, later_accesses);

            let before = std::mem::replace(&mut worked, processor_time());
            let due = worked.saturating_sub(before) * SLEEP_PER_WORK;
            let pause = if is_awaited { Duration::ZERO } else { due };
            self.sleep(pause)?;
            slept += pause;
        }
        Ok(slept)
    }

    fn sleep(&self, time: Duration) -> Result<()> {
        if !self.forecast.is_awaited.load(SeqCst) {
            thread::park_timeout(time);
        }
        self.shared.monitor.check()
    }
}

/// This thread's processor time. The wall clock would also count the time in which other threads ran.
fn processor_time() -> Duration {
    clock_gettime(ClockId::ThreadCPUTime).try_into().unwrap_or_default()
}
