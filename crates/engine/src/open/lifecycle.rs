//! Starting a store's parts and threads, and stopping them in order.

use std::{sync::Arc, thread::JoinHandle, time::Instant};

use eeva_disk::Disk;
use eeva_pool::{Pool, Workers};

use super::{
    Parts,
    create::create_empty,
    directory::holds_store,
    recovery::{Files, Loss, Recovered},
};
use crate::{
    Error, Health, Options, Result, background,
    error::{IoContext, damaged},
    file::{SlotWriter, WriteBack, format::superblock::FORMAT_VERSION},
    health::Monitor,
    options::DEFAULT_PAGE_SIZE,
    upkeep::Checkpointer,
};

/// The threads of an open store. Dropping this closes the store.
pub(crate) struct Running {
    pub(crate) parts: Arc<Parts>,
    log_writer: Option<JoinHandle<()>>,
    maintenance: Option<JoinHandle<()>>,
    others: Vec<JoinHandle<()>>,
    _workers: Workers,
    /// Last, so that the directory stays locked until nothing writes.
    pub(crate) disk: Arc<dyn Disk>,
}

impl Running {
    pub(crate) fn start(disk: Arc<dyn Disk>, options: Options) -> Result<Self> {
        let started = Instant::now();
        let monitor = Arc::new(Monitor::default());
        let files = open_or_create(&disk, &options, monitor.clone())?;
        let shape = options.validate(files.superblock.page_size)?;
        let policy = |frames| options.policy.build(frames, &options.policy_settings);
        let pool = Pool::start(shape, policy, Box::new(WriteBack(files.data.clone())));
        let (pool, workers) = pool.or_could_not("allocate the buffer pool")?;

        // The data file's name may be visible without being durable.
        disk.sync_directory().or_could_not("sync the directory")?;
        files.repair_superblocks()?;
        let mut writer = SlotWriter::new(files.data.clone(), files.data.max_run_pages());
        let recovered = Recovered::load(&files, options.idempotency_keys, |slot, page| {
            writer.next(slot).map(|buffer| buffer.copy_from_slice(page))
        })?;
        writer.flush()?;
        if let Some(slot) = recovered.loaded.bad_copies.first() {
            tracing::warn!(
                "a block of the page map is damaged in slot {}; using its other copy, and writing the map anew",
                slot.0
            );
        }
        let is_old = !files.superblock.has_index;
        let replayed = recovered.commits_replayed;
        recovered.loss.as_ref().map(|loss| require_accepted(loss, &options)).transpose()?;

        let (parts, mut checkpointer) =
            Parts::assemble(options, shape, monitor, pool, &*disk, files, recovered)?;
        // This reserves new versions and voids the old log, so stale records never come back.
        checkpointer.run()?;
        if is_old {
            tracing::warn!(
                "migrated the store to format {FORMAT_VERSION}; older releases can no longer open it"
            );
        }
        tracing::info!(replayed, took = ?started.elapsed(), "opened the store");
        let mut running = Self {
            parts,
            log_writer: None,
            maintenance: None,
            others: Vec::new(),
            _workers: workers,
            disk,
        };
        running.spawn_threads(checkpointer).map_err(|error| running.parts.monitor.fail(error))?;
        Ok(running)
    }

    fn spawn_threads(&mut self, checkpointer: Checkpointer) -> Result<()> {
        let parts = &self.parts;
        let (maintenance, watcher) = (parts.maintenance(checkpointer), parts.watcher(&self.disk));
        let (writer, grower) = (parts.log.clone(), parts.log.clone());
        self.maintenance = Some(spawn(parts, "eeva-checkpoint", move || maintenance.run())?);
        self.log_writer = Some(spawn(parts, "eeva-log", move || writer.write_batches())?);
        self.others.push(spawn(parts, "eeva-log-grow", move || grower.grow_ahead())?);
        self.others.push(spawn(parts, "eeva-watch", move || watcher.run())?);
        let scrubber = parts.scrubber();
        self.others.push(spawn(parts, "eeva-scrub", move || scrubber.run())?);
        for _ in 0..background::THREADS {
            let background = parts.background.clone();
            self.others.push(spawn(parts, "eeva-background", move || {
                background.work();
                Ok(())
            })?);
        }
        Ok(())
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        // A thread's panic has already been recorded as the store's failure.
        let join = |thread: JoinHandle<()>| drop(thread.join());
        self.parts.sequencer.ledger.lock_blocking().closed = true;
        self.parts.log.close();
        self.log_writer.take().map(join);
        self.parts.schedule.close();
        self.maintenance.take().map(join);
        self.parts.monitor.set(Health::Closed);
        self.parts.halt();
        self.others.iter().for_each(|other| other.thread().unpark());
        self.others.drain(..).for_each(join);
    }
}

/// Starts a thread that halts all the others if it ends with the store failed. The maintenance
/// thread ends within a tick of any failure, so none goes unnoticed.
fn spawn(
    parts: &Arc<Parts>,
    name: &'static str,
    work: impl FnOnce() -> Result<()> + Send + 'static,
) -> Result<JoinHandle<()>> {
    let for_end = parts.clone();
    let halt_if_failed = move || {
        if for_end.monitor.check().is_err() {
            for_end.halt();
        }
    };
    parts.monitor.spawn(name, work, halt_if_failed)
}

fn open_or_create(disk: &Arc<dyn Disk>, options: &Options, monitor: Arc<Monitor>) -> Result<Files> {
    if !holds_store(&**disk)? {
        let page_size = options.page_size.unwrap_or(DEFAULT_PAGE_SIZE);
        options.validate(page_size)?;
        create_empty(disk.clone(), page_size, options.log_bytes)?;
    }
    let files = Files::open(&**disk, monitor)?;
    let found = files.superblock.page_size;
    match options.page_size {
        Some(wanted) if wanted != found => Err(Error::Refused(format!(
            "the store has a page size of {found} bytes, not {wanted}, and that is fixed at its \
             creation; leave the page size unset, or choose a new directory"
        ))),
        _ => Ok(files),
    }
}

fn require_accepted(loss: &Loss, options: &Options) -> Result<()> {
    match options.accept_loss_after {
        None => damaged(loss.with_advice()),
        Some(other) if other != loss.after => {
            damaged(format!("{}, and only a loss after {other} was accepted", loss.with_advice()))
        }
        Some(_) => {
            tracing::warn!("{loss}; going on without them, as asked");
            Ok(())
        }
    }
}
