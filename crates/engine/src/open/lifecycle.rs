//! A store's threads: starting them, and stopping them in order.

use std::{
    panic::{self, AssertUnwindSafe},
    sync::{Arc, Once},
    thread::{self, JoinHandle},
};

use eeva_disk::Disk;
use eeva_policy::Forecaster;
use eeva_pool::Workers;

use super::Components;
use crate::{
    Error, Health, Result, background,
    error::IoContext,
    maintenance::{ForecastThread, Warmer},
    shared::Shared,
    wal::Wal,
};

/// The threads of an open store. Dropping this closes the store.
pub(crate) struct Running {
    pub(crate) components: Arc<Components>,
    checkpointer: Option<JoinHandle<()>>,
    others: Vec<JoinHandle<()>>,
    warmer: Option<Arc<Warmer>>,
    _workers: Workers,
    /// Last, so that the directory stays locked until nothing writes.
    pub(crate) disk: Arc<dyn Disk>,
}

impl Running {
    pub(super) fn new(components: Arc<Components>, workers: Workers, disk: Arc<dyn Disk>) -> Self {
        components.shared.measure_free_space(&*disk);
        let others = Vec::new();
        Self { components, checkpointer: None, others, warmer: None, _workers: workers, disk }
    }

    /// Starts the threads that every store has.
    pub(super) fn spawn_common(
        &mut self,
        checkpoint_loop: impl FnOnce() -> Result<()> + Send + 'static,
        wal: Option<&Arc<Wal>>,
    ) -> Result<()> {
        self.checkpointer = Some(spawn(&self.components, "eeva-checkpoint", checkpoint_loop)?);
        if let Some(wal) = wal {
            let writer = wal.clone();
            self.spawn("eeva-log", move || writer.write_batches())?;
            let grower = wal.clone();
            self.spawn("eeva-log-grow", move || grower.grow_ahead())?;
        }
        for _ in 0..background::THREADS {
            let background = self.components.shared.background.clone();
            self.spawn("eeva-background", move || {
                background.work();
                Ok(())
            })?;
        }
        self.spawn_forecast()?;
        self.spawn_warmer()
    }

    fn spawn_forecast(&mut self) -> Result<()> {
        let Components { shared, forecast, .. } = &*self.components;
        let Shared { options, pool_config, sampler, .. } = shared;
        let Some(sampler) = sampler.clone() else { return Ok(()) };
        let forecaster =
            Forecaster::new(options.policy, pool_config.frames, &options.policy_settings);
        *forecast.latest.lock() = forecaster.forecast();
        let thread = ForecastThread {
            forecaster,
            sampler,
            forecast: forecast.clone(),
            shared: shared.clone(),
        };
        self.spawn("eeva-forecast", move || thread.run())
    }

    fn spawn_warmer(&mut self) -> Result<()> {
        let Components { shared, reads, sequencer, .. } = &*self.components;
        if !shared.options.warm_restart {
            return Ok(());
        }
        let warmer = Arc::new(Warmer {
            shared: shared.clone(),
            disk: self.disk.clone(),
            context: reads.clone(),
            sequencer: sequencer.clone(),
            is_warm: false.into(),
            last_saved: Default::default(),
            warning: Once::new(),
        });
        self.warmer = Some(warmer.clone());
        self.spawn("eeva-warm", move || warmer.run())
    }

    pub(super) fn spawn(
        &mut self,
        name: &'static str,
        work: impl FnOnce() -> Result<()> + Send + 'static,
    ) -> Result<()> {
        self.others.push(spawn(&self.components, name, work)?);
        Ok(())
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let Components { sequencer, shared, .. } = &*self.components;
        sequencer.lock_blocking().closed = true;
        // Before the log closes, since a shared warm list leaves with the last commits.
        if let Some(warmer) = self.warmer.take() {
            warmer.save_at_stop();
        }
        let closed = sequencer.log.close();
        shared.scheduler.close();
        // A thread's panic has already been recorded as the store's failure.
        if let Some(checkpointer) = self.checkpointer.take() {
            let _ = checkpointer.join();
        }
        let failure = closed.err().map(|error| Health::Failed(error.to_string()));
        shared.monitor.set(failure.unwrap_or(Health::Closed));
        self.components.halt();
        for thread in &self.others {
            thread.thread().unpark();
        }
        for thread in self.others.drain(..) {
            let _ = thread.join();
        }
    }
}

/// Starts a thread whose error or panic fails the store. A thread that ends with the store failed halts
/// the others. The checkpoint thread ends within a tick of any failure, so none goes unnoticed.
fn spawn(
    components: &Arc<Components>,
    name: &'static str,
    work: impl FnOnce() -> Result<()> + Send + 'static,
) -> Result<JoinHandle<()>> {
    let store = components.clone();
    let run = move || {
        let monitor = &store.shared.monitor;
        match panic::catch_unwind(AssertUnwindSafe(work)) {
            Ok(Ok(()) | Err(Error::Stopped(_))) => {}
            Ok(Err(error)) => drop(monitor.fail(error)),
            Err(_) => drop(monitor.fail(format!("the thread {name} panicked"))),
        }
        if monitor.check().is_err() {
            store.halt();
        }
    };
    let spawned = thread::Builder::new().name(name.into()).spawn(run);
    spawned.or_could_not("start a thread").map_err(|error| components.shared.monitor.fail(error))
}
