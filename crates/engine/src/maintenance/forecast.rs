//! The thread that runs the forecast's miniatures, on a fixed share of one core unless somebody waits.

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

use crate::{Result, health::Monitor, sampler::Sampler};

const TICK: Duration = Duration::from_millis(500);
/// About a millisecond of work, which a request on the same core may have to wait for.
const REQUESTS_AT_ONCE: usize = 192;
const REST_PER_WORK: u32 = 79;

/// Where the thread posts its forecast.
#[derive(Default)]
pub(crate) struct SharedForecast {
    pub(crate) latest: Mutex<Forecast>,
    /// Somebody waits for the thread to work off what has been sampled.
    is_awaited: AtomicBool,
    caught_up: Event,
    thread: OnceLock<Thread>,
}

impl SharedForecast {
    /// Never ends if the thread has.
    pub(crate) async fn catch_up(&self) {
        let caught_up = self.caught_up.listen();
        self.is_awaited.store(true, SeqCst);
        self.thread.get().inspect(|thread| thread.unpark());
        caught_up.await;
    }
}

pub(crate) struct ForecastThread {
    pub(crate) forecaster: Forecaster,
    pub(crate) sampler: Arc<Sampler>,
    pub(crate) shared: Arc<SharedForecast>,
    pub(crate) partitions: usize,
    pub(crate) monitor: Arc<Monitor>,
}

impl ForecastThread {
    /// Runs until the store stops and the thread is unparked.
    pub(crate) fn run(mut self) -> Result<()> {
        self.shared.thread.get_or_init(thread::current);
        loop {
            let is_hurried = self.shared.is_awaited.swap(false, SeqCst);
            let (mut requests, accesses) = self.sampler.take();
            for request in &mut requests {
                request.table_pages = request.table_pages.saturating_mul(self.partitions as u64);
            }
            let rested = self.simulate(&requests, accesses, is_hurried)?;
            if is_hurried {
                self.shared.caught_up.notify(usize::MAX);
            }
            self.rest(TICK.saturating_sub(rested))?;
        }
    }

    /// Returns how long it has rested between the steps.
    fn simulate(
        &mut self,
        mut requests: &[Request],
        mut accesses: u64,
        is_hurried: bool,
    ) -> Result<Duration> {
        let (mut rested, mut worked) = (Duration::ZERO, processor_time());
        while accesses > 0 {
            let (step, later) = requests.split_at(requests.len().min(REQUESTS_AT_ONCE));
            let later_accesses = accesses * later.len() as u64 / requests.len().max(1) as u64;
            self.forecaster.observe(step, accesses - later_accesses);
            *self.shared.latest.lock() = self.forecaster.forecast();
            (requests, accesses) = (later, later_accesses);

            let before = std::mem::replace(&mut worked, processor_time());
            let rest = if is_hurried {
                Duration::ZERO
            } else {
                worked.saturating_sub(before) * REST_PER_WORK
            };
            self.rest(rest)?;
            rested += rest;
        }
        Ok(rested)
    }

    fn rest(&self, time: Duration) -> Result<()> {
        if !self.shared.is_awaited.load(SeqCst) {
            thread::park_timeout(time);
        }
        self.monitor.check()
    }
}

/// Of this thread. The wall clock would also charge it for the time that it gave to others.
fn processor_time() -> Duration {
    clock_gettime(ClockId::ThreadCPUTime).try_into().unwrap_or_default()
}
