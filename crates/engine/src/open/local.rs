//! Starting a store that lives in its directory.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Instant,
};

use eeva_disk::Disk;
use eeva_pool::Slot;

use super::{
    Keeping, Parts, Running,
    create::create_empty,
    directory::{check_same_page_size, holds_store},
    load::Loaded,
    parts::{Basics, Storage},
    rebuild::{Destination, Rebuilder, Unreadable},
    recovery::{Files, Loss, Recovered},
};
use crate::{
    Error, Options, Result, Stats, Version,
    cache::Medium,
    commit::{self, Ledger},
    error::{IoContext, damaged},
    file::{SlotWriter, Space, WriteBack, format::superblock::FORMAT_VERSION},
    health::Monitor,
    log::{Log, Marker, Outlet},
    map::Change,
    options::{DEFAULT_PAGE_SIZE, Hooks},
    upkeep::{Checkpointer, Compactor, Maintenance, MapKeeper, Scrubber, SharedMap, Watcher},
};

/// More tables than the lost part of any likely log has created, and few of the 2^32 ids.
const MAX_LOST_TABLES: u64 = 1 << 24;

/// The parts that only such a store has.
#[derive(Clone)]
pub(crate) struct Local {
    pub(crate) compactor: Arc<Compactor>,
    map: Arc<SharedMap>,
}

impl Running {
    pub(crate) fn start(disk: Arc<dyn Disk>, options: Options) -> Result<Self> {
        let started = Instant::now();
        let monitor = Arc::new(Monitor::default());
        let files = open_or_create(&disk, &options, monitor.clone())?;
        let backing = Box::new(WriteBack(files.data.clone()));
        let (basics, workers) =
            Basics::start(options, files.superblock.page_size, monitor, backing)?;

        // The data file's name may be visible without being durable.
        disk.sync_directory().or_could_not("sync the directory")?;
        files.repair_superblocks()?;
        let writer = SlotWriter::new(files.data.clone(), files.data.max_run_pages());
        let (mut pages, keys) =
            (Rebuilder::new(&files.data, writer), basics.options.idempotency_keys);
        let recovered =
            Recovered::load(&files, keys, |page, entry, logged| pages.add(page, entry, logged))?;
        let (_, unreadable) = pages.finish()?;
        if let Some(slot) = recovered.loaded.bad_copies.first() {
            tracing::warn!(
                "a block of the page map is damaged in slot {}; using its other copy, and writing the map anew",
                slot.0
            );
        }
        let is_old = files.superblock.format < FORMAT_VERSION;
        let replayed = recovered.commits_replayed;
        recovered.loss.as_ref().map(|loss| require_accepted(loss, &basics.options)).transpose()?;
        if let Some(unreadable) = unreadable {
            require_page_loss_accepted(
                unreadable,
                recovered.loaded.state.version,
                &basics.options,
            )?;
        }
        if let Some(tail) = &recovered.dropped_tail {
            tracing::warn!("{tail}");
        }

        let (parts, local, mut checkpointer) = assemble(basics, &*disk, files, recovered)?;
        // This reserves new versions and voids the old log, so stale records never come back.
        checkpointer.run()?;
        if is_old {
            tracing::warn!(
                "migrated the store to format {FORMAT_VERSION}; older releases can no longer open it"
            );
        }
        tracing::info!(replayed, took = ?started.elapsed(), "opened the store");
        let mut running = Self::new(parts, Keeping::Local(local.clone()), workers, disk);
        running
            .spawn_local(&local, checkpointer)
            .map_err(|error| running.parts.monitor.fail(error))?;
        Ok(running)
    }

    fn spawn_local(&mut self, local: &Local, checkpointer: Checkpointer) -> Result<()> {
        let Checkpointer { data, space, log, marker, .. } = &checkpointer;
        let Parts { options, monitor, schedule, views, findings, .. } = &*self.parts;
        let watcher = Watcher {
            disk: self.disk.clone(),
            data: data.clone(),
            log: log.clone(),
            marker: marker.clone(),
            sequencer: self.parts.sequencer.clone(),
            schedule: schedule.clone(),
            monitor: monitor.clone(),
            disk_free_bytes: self.parts.disk_free_bytes.clone(),
        };
        let scrubber = Scrubber {
            bytes_per_second: options.scrub_rate,
            interval: options.scrub_interval,
            findings: findings.clone(),
            map: local.map.clone(),
            views: views.clone(),
            data: data.clone(),
            schedule: schedule.clone(),
            monitor: monitor.clone(),
            shelf: self.parts.shelf.clone(),
            disk: self.disk.clone(),
            store_id: self.parts.store_id,
            cursor: Default::default(),
            damaged: Default::default(),
            unverified: Vec::new(),
            saved: Default::default(),
            last_save: Instant::now(),
            last_review: Instant::now(),
            is_map_damaged: findings.map_faults.load(Relaxed) > 0,
        };
        let maintenance = Maintenance {
            schedule: schedule.clone(),
            views: views.clone(),
            snapshots: self.parts.snapshots.clone(),
            space: space.clone(),
            log: log.clone(),
            monitor: monitor.clone(),
            checkpointer,
        };
        self.spawn_common(move || maintenance.run())?;
        self.spawn_other("eeva-watch", move || watcher.run())?;
        self.spawn_other("eeva-scrub", move || scrubber.run())
    }
}

impl Destination for SlotWriter {
    fn put(&mut self, pages: Vec<(Slot, Vec<u8>)>) -> Result<()> {
        for (slot, page) in pages {
            self.next(slot)?.copy_from_slice(&page);
        }
        self.flush()
    }
}

impl Local {
    pub(super) fn complete(&self, stats: &mut Stats) {
        let (slots, free) = self.compactor.space.usage();
        stats.data_file_bytes = self.compactor.data.bytes_with(slots);
        stats.used_slots = slots - free;
        stats.map_slots = self.map.slots.load(Relaxed);
    }
}

fn assemble(
    basics: Basics,
    disk: &dyn Disk,
    Files { data, log, superblock, .. }: Files,
    Recovered { loaded, slots, stale, mut journal, loss, .. }: Recovered,
) -> Result<(Arc<Parts>, Local, Checkpointer)> {
    let Loaded { mut state, keys, map, base_weight, bad_copies } = loaded;
    // Clients may have seen any version up to the limit, on commits that were then lost. The
    // same goes for the ids of the tables that those created.
    let lost_versions = superblock.version_limit.0 - state.version.0;
    let lost_tables = match loss {
        Some(_) => lost_versions.min(MAX_LOST_TABLES) as u32,
        None if superblock.was_closed() => 0,
        None => commit::MAX_UNSYNCED_TABLES,
    };
    let space = Arc::new(Space::new(data.clone(), slots, &basics.options));
    if lost_versions > 0 {
        let skip = Change::Skip { from: state.version, to: superblock.version_limit };
        state.apply(&skip)?;
        // A start must work on a full disk. The skip is then stored with the map's next base.
        let weight = base_weight.unwrap_or(0) + state.growth;
        match space.ensure_free(space.reserve(weight)) {
            Err(Error::DiskFull) => {}
            Err(error) => return Err(error),
            Ok(()) => {
                let mut encoded = Vec::new();
                skip.encode(&mut encoded);
                journal.push(&encoded);
            }
        }
    }
    state.version = superblock.version_limit;
    state.last_table = state.last_table.saturating_add(lost_tables);
    let ledger = Ledger { keys, journal, version_limit: state.version, closed: false };

    let views = basics.views(state);
    let Basics { options, monitor, schedule, .. } = &basics;
    let log = log.mend(disk, &superblock.store_id, options.log_bytes)?;
    let log = Arc::new(Log::new(log, views.clone(), options, monitor.clone(), schedule.clone())?);
    let storage = Storage {
        store_id: superblock.store_id,
        outlet: Outlet::Log(log.clone()),
        medium: Medium::File(data.clone()),
        space: Some(space.clone()),
        disk_free_bytes: disk.free_bytes(),
    };
    let parts = Parts::assemble(basics, storage, views, ledger)?;
    parts.findings.map_faults.store(bad_copies.len() as u64, Relaxed);

    let marker = Arc::new(Marker::new(log.clone(), data.clone()));
    let map = Arc::new(SharedMap { stored: map.into(), slots: 0.into() });
    let compactor = Arc::new(Compactor {
        turn: async_lock::Mutex::new(()),
        sequencer: parts.sequencer.clone(),
        supplies: parts.stage.supplies.clone(),
        views: parts.views.clone(),
        snapshots: parts.snapshots.clone(),
        pool: parts.pool.clone(),
        data: data.clone(),
        space: space.clone(),
        log: log.clone(),
        marker: marker.clone(),
        schedule: parts.schedule.clone(),
        background: parts.background.clone(),
    });
    let (log_bytes, schedule) = (parts.options.log_bytes, parts.schedule.clone());
    let checkpointer = Checkpointer {
        keeper: MapKeeper::new(
            map.clone(),
            base_weight,
            log_bytes,
            data.clone(),
            space.clone(),
            schedule,
        ),
        sequencer: parts.sequencer.clone(),
        views: parts.views.clone(),
        pool: parts.pool.clone(),
        monitor: parts.monitor.clone(),
        hooks: Hooks(parts.options.observer.clone()),
        superblock,
        stale,
        log_bytes,
        data,
        space,
        log,
        marker,
    };
    Ok((parts, Local { compactor, map }, checkpointer))
}

fn open_or_create(disk: &Arc<dyn Disk>, options: &Options, monitor: Arc<Monitor>) -> Result<Files> {
    if !holds_store(&**disk)? {
        let page_size = options.page_size.unwrap_or(DEFAULT_PAGE_SIZE);
        options.validate(page_size)?;
        create_empty(disk.clone(), page_size, options.log_bytes)?;
    }
    let files = Files::open(&**disk, monitor)?;
    check_same_page_size(options, files.superblock.page_size).map(|()| files)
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

/// Going on voids the log, which would turn a read error that may pass into a loss.
fn require_page_loss_accepted(
    Unreadable { page, cause }: Unreadable,
    last: Version,
    options: &Options,
) -> Result<()> {
    let problem = format!(
        "page {} of table {}, and maybe others, can't be rebuilt from the log: {cause}",
        page.number, page.table
    );
    if options.accept_loss_after != Some(last) {
        return Err(Error::Refused(format!(
            "{problem}; nothing is lost yet, so start again once the disk works (`eeva serve \
             --accept-loss-after {last}` goes on without those pages)"
        )));
    }
    tracing::error!("{problem}; going on without them, as asked; writing a page again mends it");
    Ok(())
}
