//! Starting a store that lives in its directory.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Instant,
};

use eeva_disk::Disk;
use eeva_pool::Slot;

use super::{
    Components, Running,
    components::Resources,
    create::create_empty,
    directory::{check_same_page_size, holds_store},
    load::LoadedCheckpoint,
    rebuild::{PageSink, Rebuilder, Unreadable},
    recovery::{Loss, Recovered, StoreFiles},
};
use crate::{
    Error, Options, Result, Version,
    commit::{self, SequencerState},
    error::{IoContext, damaged},
    file::{SlotWriter, Space, WriteBack, format::superblock::FORMAT_VERSION},
    health::Monitor,
    local_store::{
        Checkpointer, Compactor, DeltaEncoder, FileWatcher, LocalPageStore, MapWriter, Scrubber,
        SharedMap, SpaceAllocator,
    },
    map::Change,
    options::DEFAULT_PAGE_SIZE,
    wal::{MarkWriter, Wal},
};

/// More tables than the lost part of any likely WAL has created, but few of the 2^32 ids.
const MAX_LOST_TABLES: u64 = 1 << 24;

pub(crate) fn start_local(disk: Arc<dyn Disk>, options: Options) -> Result<Running> {
    let started = Instant::now();
    let monitor = Arc::new(Monitor::default());
    let files = open_or_create(&disk, &options, monitor.clone())?;
    let backing = Box::new(WriteBack(files.data.clone()));
    let (resources, workers) =
        Resources::start(options, files.superblock.page_size, monitor, backing)?;

    // The data file's name may be visible without being durable.
    disk.sync_directory().or_could_not("sync the directory")?;
    files.repair_superblocks()?;
    let writer = SlotWriter::new(files.data.clone(), files.data.max_run_pages());
    let mut pages = Rebuilder::new(&files.data, writer);
    let keys = resources.options.idempotency_keys;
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
    if let Some(loss) = &recovered.loss {
        require_accepted(loss, &resources.options)?;
    }
    if let Some(unreadable) = unreadable {
        require_page_loss_accepted(unreadable, recovered.loaded.state.version, &resources.options)?;
    }
    if let Some(tail) = &recovered.dropped_tail {
        tracing::warn!("{tail}");
    }

    let (components, map, mut checkpointer) = assemble(resources, &*disk, files, recovered)?;
    // This reserves new versions and voids the old WAL, so stale records never come back.
    checkpointer.run()?;
    if is_old {
        tracing::warn!(
            "migrated the store to format {FORMAT_VERSION}; older releases can no longer open it"
        );
    }
    tracing::info!(replayed, took = ?started.elapsed(), "opened the store");
    let mut running = Running::new(components.clone(), workers, disk);
    spawn_threads(&mut running, map, checkpointer)
        .map_err(|error| components.monitor.fail(error))?;
    Ok(running)
}

fn spawn_threads(
    running: &mut Running,
    map: Arc<SharedMap>,
    checkpointer: Checkpointer,
) -> Result<()> {
    let Checkpointer { data, wal, mark_writer, .. } = &checkpointer;
    let Components { options, monitor, sequencer, views, findings, .. } = &*running.components;
    let watcher = FileWatcher {
        disk: running.disk.clone(),
        data: data.clone(),
        wal: wal.clone(),
        mark_writer: mark_writer.clone(),
        sequencer: sequencer.clone(),
        disk_free_bytes: running.components.disk_free_bytes.clone(),
    };
    let scrubber = Scrubber {
        bytes_per_second: options.scrub_rate,
        interval: options.scrub_interval,
        findings: findings.clone(),
        map,
        views: views.clone(),
        data: data.clone(),
        scheduler: sequencer.scheduler.clone(),
        monitor: monitor.clone(),
        context: running.components.reads.clone(),
        disk: running.disk.clone(),
        store_id: running.components.store_id,
        cursor: Default::default(),
        damaged: Default::default(),
        unverified: Vec::new(),
        saved: Default::default(),
        last_save: Instant::now(),
        last_recheck: Instant::now(),
        is_map_damaged: findings.map_faults.load(Relaxed) > 0,
    };
    let wal = wal.clone();
    running.spawn_common(move || checkpointer.run_loop(), Some(&wal))?;
    running.spawn("eeva-watch", move || watcher.run())?;
    running.spawn("eeva-scrub", move || scrubber.run())
}

impl PageSink for SlotWriter {
    fn put(&mut self, pages: Vec<(Slot, Vec<u8>)>) -> Result<()> {
        for (slot, page) in pages {
            self.next(slot)?.copy_from_slice(&page);
        }
        self.flush()
    }
}

fn assemble(
    resources: Resources,
    disk: &dyn Disk,
    StoreFiles { data, wal, superblock, .. }: StoreFiles,
    Recovered { loaded, slots, stale, mut pending_changes, loss, .. }: Recovered,
) -> Result<(Arc<Components>, Arc<SharedMap>, Checkpointer)> {
    let LoadedCheckpoint { mut state, keys, map, base_weight, bad_copies } = loaded;
    // Clients may have seen any version up to the limit, on commits that were then lost. They may also
    // have seen the ids of the tables that those commits created.
    let lost_versions = superblock.version_limit.0 - state.version.0;
    let lost_tables = match loss {
        Some(_) => lost_versions.min(MAX_LOST_TABLES) as u32,
        None if superblock.was_closed() => 0,
        None => commit::MAX_UNSYNCED_TABLES,
    };
    let space = Arc::new(Space::new(data.clone(), slots, &resources.options));
    if lost_versions > 0 {
        let skip = Change::Skip { from: state.version, to: superblock.version_limit };
        state.apply(&skip)?;
        // A start must work on a full disk. The skip is then stored with the map's next base.
        let weight = base_weight.unwrap_or(0) + state.growth;
        match space.ensure_free(space.headroom(weight)) {
            Err(Error::DiskFull) => {}
            Err(error) => return Err(error),
            Ok(()) => {
                let mut encoded = Vec::new();
                skip.encode(&mut encoded);
                pending_changes.push(&encoded);
            }
        }
    }
    state.version = superblock.version_limit;
    state.last_table = state.last_table.saturating_add(lost_tables);
    let locked =
        SequencerState { keys, pending_changes, version_limit: state.version, closed: false };

    let views = resources.views(state);
    let Resources { options, monitor, scheduler, .. } = &resources;
    let wal = wal.repair(disk, &superblock.store_id, options.log_bytes)?;
    let wal = Arc::new(Wal::new(wal, views.clone(), options, monitor.clone(), scheduler.clone())?);
    let sequencer = resources.sequencer(views, wal.clone(), locked)?;
    resources.findings.map_faults.store(bad_copies.len() as u64, Relaxed);

    let mark_writer = Arc::new(MarkWriter::new(wal.clone(), data.clone()));
    let map = Arc::new(SharedMap { stored: map.into(), slots: 0.into() });
    let allocator = SpaceAllocator { space: space.clone(), sequencer: sequencer.clone() };
    let is_damaged = resources.findings.is_damaged.subscribe();
    let page_store = Arc::new(LocalPageStore {
        data: data.clone(),
        delta_encoder: DeltaEncoder::new(sequencer.clone(), is_damaged),
        compactor: Arc::new(Compactor {
            running: async_lock::Mutex::new(()),
            sequencer: sequencer.clone(),
            allocator: allocator.clone(),
            data: data.clone(),
            space: space.clone(),
            wal: wal.clone(),
            mark_writer: mark_writer.clone(),
        }),
        allocator,
        map: map.clone(),
    });
    let log_bytes = options.log_bytes;
    let checkpointer = Checkpointer {
        map_writer: MapWriter::new(
            map.clone(),
            base_weight,
            log_bytes,
            data.clone(),
            space.clone(),
            scheduler.clone(),
        ),
        sequencer: sequencer.clone(),
        superblock,
        stale,
        log_bytes,
        data,
        space,
        wal,
        mark_writer,
    };
    let store_id = checkpointer.superblock.store_id;
    let components = Components::new(resources, sequencer, page_store, store_id, disk.free_bytes());
    Ok((components, map, checkpointer))
}

fn open_or_create(
    disk: &Arc<dyn Disk>,
    options: &Options,
    monitor: Arc<Monitor>,
) -> Result<StoreFiles> {
    if !holds_store(&**disk)? {
        let page_size = options.page_size.unwrap_or(DEFAULT_PAGE_SIZE);
        options.validate(page_size)?;
        create_empty(disk.clone(), page_size, options.log_bytes)?;
    }
    let files = StoreFiles::open(&**disk, monitor)?;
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

/// Starting voids the WAL, which would turn a read error that may be transient into a loss.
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
    tracing::error!("{problem}; going on without them, as asked; writing a page again repairs it");
    Ok(())
}
