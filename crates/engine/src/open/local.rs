//! Starting a store that lives in its directory.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Instant,
};

use eeva_disk::Disk;
use eeva_pool::Slot;

use super::{
    Components, Running,
    components::start_pool,
    create::create_empty,
    directory::{check_same_page_size, holds_store},
    load::LoadedCheckpoint,
    rebuild::{PageSink, Rebuilder, Unreadable},
    recovery::{Loss, Recovered, StoreFiles},
};
use crate::{
    Error, Options, Result, Stamp, Version,
    commit::{self, Sequencer, SequencerState},
    error::{IoContext, damaged, refused},
    file::{SlotWriter, Space, WriteBack},
    format::{FORMAT_VERSION, LoggedPage, Superblock},
    local_store::{
        Checkpointer, DeltaEncoder, LocalPageStore, LocalStorage, MapWriter, RestorePoints,
        Scrubber,
    },
    map::{Change, RetainSettings},
    options::DEFAULT_PAGE_SIZE,
    shared::Shared,
    wal::{MarkWriter, Wal},
};

/// More tables than the lost part of any likely WAL has created, but few of the 2^32 ids.
const MAX_LOST_TABLES: u64 = 1 << 24;

pub(crate) fn start_local(disk: Arc<dyn Disk>, options: Options) -> Result<Running> {
    let started = Instant::now();
    let files = open_or_create(&disk, &options)?;
    let monitor = files.data.monitor.clone();
    let backing = Box::new(WriteBack(files.data.clone()));
    let (pool, pool_config, workers) = start_pool(&options, files.superblock.page_size, backing)?;

    // The data file's name may be visible without being durable.
    disk.sync_directory().or_could_not("sync the directory")?;
    files.repair_superblocks()?;
    let writer = SlotWriter::new(files.data.clone(), files.data.max_run_pages());
    let mut pages = Rebuilder::new(&files.data, writer);
    let add_page = |page, entry, logged: LoggedPage<'_>| pages.add(page, entry, logged);
    let mut recovered = Recovered::load(&files, options.idempotency_keys, add_page)?;
    let (_, unreadable) = pages.finish()?;
    if let Some(slot) = recovered.loaded.bad_copies.first() {
        tracing::warn!(
            "a block of the page map is damaged in slot {}; using its other copy, and writing the map anew",
            slot.0
        );
    }
    if let Some(loss) = &recovered.loss {
        require_accepted(loss, &options)?;
    }
    if let Some(unreadable) = unreadable {
        require_page_loss_accepted(unreadable, recovered.loaded.state.version, &options)?;
    }
    if let Some(tail) = &recovered.dropped_tail {
        tracing::warn!("{tail}");
    }

    let StoreFiles { data, wal, superblock, .. } = files;
    let is_old = superblock.format < FORMAT_VERSION;
    let space = Arc::new(Space::new(data.clone(), std::mem::take(&mut recovered.slots), &options));
    skip_lost_commits(&mut recovered, &superblock, &space)?;
    set_retention(&mut recovered, &options)?;
    let Recovered { loaded, stale, pending_changes, commits_replayed: replayed, .. } = recovered;
    let LoadedCheckpoint { state, keys, map, base_weight, bad_copies } = loaded;
    let mut locked = SequencerState::new(keys, state.version);
    locked.pending_changes = pending_changes;
    locked.reuses_slots = true;
    let has_history = state.last_change.is_some() || state.restore_points().next().is_some();
    let initial = has_history.then(|| state.clone());
    let shared = Shared::new(options, superblock.store_id, pool, pool_config, monitor, state)?;
    shared.findings.map_faults.store(bad_copies.len() as u64, Relaxed);
    let wal = wal.repair(&*disk, &superblock.store_id, shared.options.log_bytes)?;
    let wal = Arc::new(Wal::new(wal, shared.options.log_bytes, shared.clone())?);
    let storage = Arc::new(LocalStorage {
        sequencer: Arc::new(Sequencer::new(shared.clone(), wal.clone(), locked)),
        mark_writer: MarkWriter::new(wal.clone(), data.clone()),
        map: map.into(),
        map_slots: 0.into(),
        compacting: Default::default(),
        shared,
        data,
        space,
        wal,
    });
    let map_writer = MapWriter::new(storage.clone(), base_weight);
    let mut checkpointer = Checkpointer { superblock, map_writer, stale, storage: storage.clone() };

    // This reserves new versions and voids the old WAL, so stale records never come back.
    checkpointer.run()?;
    if is_old {
        tracing::warn!(
            "migrated the store to format {FORMAT_VERSION}; older releases can no longer open it"
        );
    }
    tracing::info!(replayed, took = ?started.elapsed(), "opened the store");

    let delta_encoder = DeltaEncoder::new(storage.shared.clone());
    let page_store = Arc::new(LocalPageStore { storage: storage.clone(), delta_encoder });
    let restore_points = Arc::new(RestorePoints::new(storage.clone()));
    let components = Components::new(storage.sequencer.clone(), page_store, restore_points.clone());
    let mut running = Running::new(components, workers, disk.clone());
    let scrubber = Scrubber::new(storage.clone(), running.components.reads.clone(), disk.clone());
    running.spawn_common(move || checkpointer.run_loop(), Some(&storage.wal))?;
    running.spawn("eeva-watch", move || storage.watch(&*disk))?;
    running.spawn("eeva-scrub", move || scrubber.run())?;
    if let Some(initial) = initial {
        running.spawn("eeva-prune", move || restore_points.prune(initial))?;
    }
    Ok(running)
}

impl PageSink for SlotWriter {
    fn put(&mut self, pages: Vec<(Slot, Vec<u8>)>) -> Result<()> {
        for (slot, page) in pages {
            self.next(slot)?.copy_from_slice(&page);
        }
        self.flush()
    }
}

/// Skips the versions up to the superblock's limit, and some table ids, since clients may have seen them
/// on commits that were then lost.
fn skip_lost_commits(
    recovered: &mut Recovered,
    superblock: &Superblock,
    space: &Space,
) -> Result<()> {
    let from = recovered.loaded.state.version;
    let lost_versions = superblock.version_limit.0 - from.0;
    let lost_tables = match recovered.loss {
        Some(_) => lost_versions.min(MAX_LOST_TABLES) as u32,
        None if superblock.was_closed() => 0,
        None => commit::MAX_UNSYNCED_TABLES,
    };
    if lost_versions > 0 {
        let skip = Change::Skip { from, to: superblock.version_limit };
        let LoadedCheckpoint { state, base_weight, .. } = &mut recovered.loaded;
        state.apply(&skip)?;
        // Any number of starts must work on a full disk. The skip is then stored with the map's next base.
        match space.ensure_free(space.headroom(base_weight.unwrap_or(0) + state.growth)) {
            Err(Error::DiskFull) => {}
            Err(error) => return Err(error),
            Ok(()) => recovered.pending_changes.push_change(&skip),
        }
    }

    let state = &mut recovered.loaded.state;
    state.version = superblock.version_limit;
    state.last_table = state.last_table.saturating_add(lost_tables);
    Ok(())
}

/// Applies the options' settings for restore points. The start's checkpoint stores them.
fn set_retention(recovered: &mut Recovered, options: &Options) -> Result<()> {
    let state = &recovered.loaded.state;
    let old = state.retain;
    let is_unset = old == RetainSettings::default();
    let period = options.retain.unwrap_or(old.period);
    check_retention(options, old)?;
    let max_bytes = options.retain_bytes.unwrap_or(if is_unset { u64::MAX } else { old.max_bytes });

    let new = RetainSettings { period, max_bytes };
    let is_on = state.last_change.is_some();
    if period.is_zero() && !is_on {
        return Ok(());
    }
    if is_on && period != old.period {
        let [old, new] = [old.period, period].map(humantime::format_duration);
        tracing::warn!("--retain changes how much history the store keeps, from {old} to {new}");
    }
    let first = Stamp { version: state.version, time: options.now() };
    let changes =
        [(new != old).then_some(Change::Retain(new)), (!is_on).then_some(Change::Stamp(first))];
    for change in changes.into_iter().flatten() {
        recovered.loaded.state.apply(&change)?;
        recovered.pending_changes.push_change(&change);
    }
    Ok(())
}

fn check_retention(options: &Options, stored: RetainSettings) -> Result<()> {
    if options.retain_bytes.is_some() && options.retain.is_none() && stored.period.is_zero() {
        return refused("--retain-size needs --retain, since the store keeps no history");
    }
    Ok(())
}

fn open_or_create(disk: &Arc<dyn Disk>, options: &Options) -> Result<StoreFiles> {
    if !holds_store(&**disk)? {
        let page_size = options.page_size.unwrap_or(DEFAULT_PAGE_SIZE);
        options.validate(page_size)?;
        check_retention(options, RetainSettings::default())?;
        create_empty(disk.clone(), page_size, options.log_bytes)?;
    }
    let files = StoreFiles::open(&**disk)?;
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
        return refused(format!(
            "{problem}; nothing is lost yet, so start again once the disk works (`eeva serve \
             --accept-loss-after {last}` goes on without those pages)"
        ));
    }
    tracing::error!("{problem}; going on without them, as asked; writing a page again repairs it");
    Ok(())
}
