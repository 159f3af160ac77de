//! A store's threads: starting them, and stopping them in order.

use std::{
    sync::{Arc, Once},
    thread::JoinHandle,
};

use eeva_disk::Disk;
use eeva_policy::Forecaster;
use eeva_pool::Workers;

use super::Components;
use crate::{
    Health, Result, background,
    maintenance::{ForecastThread, Warmer},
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
            let background = self.components.sequencer.background.clone();
            self.spawn("eeva-background", move || {
                background.work();
                Ok(())
            })?;
        }
        self.spawn_forecast()?;
        self.spawn_warmer()
    }

    fn spawn_forecast(&mut self) -> Result<()> {
        let Components { options, reads, forecast, monitor, .. } = &*self.components;
        let Some(sampler) = reads.sampler.clone() else { return Ok(()) };
        let forecaster =
            Forecaster::new(options.policy, reads.pool_config.frames, &options.policy_settings);
        *forecast.latest.lock() = forecaster.forecast();
        let thread = ForecastThread {
            forecaster,
            sampler,
            shared: forecast.clone(),
            partitions: reads.pool_config.partitions,
            monitor: monitor.clone(),
        };
        self.spawn("eeva-forecast", move || thread.run())
    }

    fn spawn_warmer(&mut self) -> Result<()> {
        let Components { options, store_id, reads, sequencer, warmed_pages, .. } =
            &*self.components;
        if !options.warm_restart {
            return Ok(());
        }
        let warmer = Arc::new(Warmer {
            store_id: *store_id,
            disk: self.disk.clone(),
            context: reads.clone(),
            sequencer: sequencer.clone(),
            loaded_pages: warmed_pages.clone(),
            is_warm: false.into(),
            last_saved: Default::default(),
            warning: Once::new(),
        });
        self.warmer = Some(warmer.clone());
        let interval = options.warm_interval;
        self.spawn("eeva-warm", move || warmer.run(interval))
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
        let Components { sequencer, monitor, .. } = &*self.components;
        sequencer.lock_blocking().closed = true;
        // Before the log closes, since a shared warm list leaves with the last commits.
        if let Some(warmer) = self.warmer.take() {
            warmer.save_at_stop();
        }
        let closed = sequencer.log.close();
        sequencer.scheduler.close();
        // A thread's panic has already been recorded as the store's failure.
        if let Some(checkpointer) = self.checkpointer.take() {
            let _ = checkpointer.join();
        }
        monitor.set(
            closed.map_or_else(|error| Health::Failed(error.to_string()), |()| Health::Closed),
        );
        self.components.halt();
        for thread in &self.others {
            thread.thread().unpark();
        }
        for thread in self.others.drain(..) {
            let _ = thread.join();
        }
    }
}

/// Starts a thread that halts all the others if it ends with the store failed. The checkpoint thread
/// ends within a tick of any failure, so no failure goes unnoticed.
fn spawn(
    components: &Arc<Components>,
    name: &'static str,
    work: impl FnOnce() -> Result<()> + Send + 'static,
) -> Result<JoinHandle<()>> {
    let store = components.clone();
    let halt_if_failed = move || {
        if store.monitor.check().is_err() {
            store.halt();
        }
    };
    components.monitor.spawn(name, work, halt_if_failed)
}
