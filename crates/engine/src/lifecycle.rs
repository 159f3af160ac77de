//! Starting a store's parts and threads, and stopping them in order.

use std::{sync::Arc, thread::JoinHandle, time::Instant};

use eeva_disk::Disk;
use eeva_pool::{Pool, Workers};
use tokio::sync::Semaphore;

use crate::{
    Error, Health, Options, Result,
    background::{self, Background},
    checkpoint::Checkpointer,
    commit::{self, Sequencer},
    core::Core,
    create::{create_empty, holds_store},
    data_file::{SlotWriter, WriteBack},
    error::{IoContext, damaged},
    health::Monitor,
    log::Log,
    maintenance::Maintenance,
    options::DEFAULT_PAGE_SIZE,
    random::random_bytes,
    recovery::{Files, Loss, Recovered},
    snapshots::Snapshots,
    space::Space,
    views::Views,
    watch::{Marker, watch},
};

/// More tables than the lost part of any likely log has created, and few of the 2^32 ids.
const MAX_LOST_TABLES: u64 = 1 << 24;

/// The threads of an open store. Dropping this closes the store.
pub(crate) struct Running {
    pub(crate) core: Arc<Core>,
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
        let replayed = recovered.commits_replayed;
        recovered.loss.as_ref().map(|loss| require_accepted(loss, &options)).transpose()?;

        let (core, mut checkpointer) =
            assemble(options, shape, monitor, pool, &*disk, files, recovered)?;
        // This reserves new versions and voids the old log, so stale records never come back.
        checkpointer.run(&core)?;
        tracing::info!(replayed, took = ?started.elapsed(), "opened the store");
        let mut running = Self {
            core,
            log_writer: None,
            maintenance: None,
            others: Vec::new(),
            _workers: workers,
            disk,
        };
        running.spawn_threads(checkpointer).map_err(|error| running.core.monitor.fail(error))?;
        Ok(running)
    }

    fn spawn_threads(&mut self, checkpointer: Checkpointer) -> Result<()> {
        self.maintenance =
            Some(spawn(&self.core, "eeva-checkpoint", |core| core.maintain(checkpointer))?);
        self.log_writer = Some(spawn(&self.core, "eeva-log", |core| core.log.write_batches(core))?);
        self.others.push(spawn(&self.core, "eeva-log-grow", |core| core.log.grow_ahead(core))?);
        let disk = self.disk.clone();
        self.others.push(spawn(&self.core, "eeva-watch", move |core| watch(core, &*disk))?);
        for _ in 0..background::THREADS {
            self.others.push(spawn(&self.core, "eeva-background", |core| {
                core.background.work();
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
        self.core.sequencer.lock_blocking().closed = true;
        self.core.log.close();
        self.log_writer.take().map(join);
        self.core.maintenance.close();
        self.maintenance.take().map(join);
        self.core.monitor.set(Health::Closed);
        self.core.halt();
        self.others.iter().for_each(|other| other.thread().unpark());
        self.others.drain(..).for_each(join);
    }
}

/// Starts a thread that halts all the others if it ends with the store failed. The maintenance
/// thread ends within a tick of any failure, so none goes unnoticed.
fn spawn(
    core: &Arc<Core>,
    name: &'static str,
    work: impl FnOnce(&Core) -> Result<()> + Send + 'static,
) -> Result<JoinHandle<()>> {
    let (for_work, for_end) = (core.clone(), core.clone());
    let halt_if_failed = move || {
        if for_end.monitor.check().is_err() {
            for_end.halt();
        }
    };
    core.monitor.spawn(name, move || work(&for_work), halt_if_failed)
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

fn assemble(
    options: Options,
    shape: eeva_pool::Config,
    monitor: Arc<Monitor>,
    pool: Arc<Pool>,
    disk: &dyn Disk,
    Files { data, log, superblock, .. }: Files,
    Recovered { mut state, keys, chain, slots, shrinkage, retired, loss, .. }: Recovered,
) -> Result<(Arc<Core>, Checkpointer)> {
    // Clients may have seen any version up to the limit, on commits that were then lost. The same
    // goes for the ids of the tables that those created.
    let lost_versions = superblock.version_limit.0 - state.version.0;
    let lost_tables = match loss {
        Some(_) => lost_versions.min(MAX_LOST_TABLES) as u32,
        None if superblock.was_closed() => 0,
        None => commit::MAX_UNSYNCED_TABLES,
    };
    state.version = superblock.version_limit;
    state.last_table = state.last_table.saturating_add(lost_tables);
    let sequencer = Sequencer { keys, shrinkage, version_limit: state.version, closed: false };
    let views = Arc::new(Views::new(state, pool.clone()));
    let log = log.mend(disk, &superblock.store_id, options.log_bytes)?;
    let log_bytes = log.size().or_could_not("measure the log")?;
    let salt = u64::from_le_bytes(random_bytes()?);
    let core = Core {
        shape,
        store_id: superblock.store_id,
        monitor,
        space: Arc::new(Space::new(data.clone(), slots, options.idempotency_keys)),
        data,
        pool,
        log: Log::new(log, log_bytes, options.log_bytes, salt, superblock.version_limit),
        marker: Marker::default(),
        snapshots: Snapshots::new(views.clone(), &options, shape.page_size)?,
        views,
        sequencer: async_lock::Mutex::new(sequencer),
        commit_frames: Arc::new(Semaphore::new(commit::max_frames(&shape))),
        maintenance: Maintenance::default(),
        background: Background::new(),
        zeros: vec![0; shape.page_size].into(),
        commits: 0.into(),
        conflicts: 0.into(),
        failed_reads: 0.into(),
        map_slots: 0.into(),
        disk_free_bytes: disk.free_bytes().into(),
        options,
    };
    let replaced_in_log = retired.iter().map(|image| image.slot).collect();
    Ok((Arc::new(core), Checkpointer { superblock, chain, replaced_in_log }))
}
