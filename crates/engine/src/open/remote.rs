//! Starting a store that has a remote.

use std::{
    sync::{Arc, atomic::Ordering::Release},
    time::Duration,
};

use eeva_disk::Disk;
use eeva_pool::Slot;

use super::{
    Components, Directory, Identity, Replay, Running, StoreHandle, components::start_pool,
    directory::set_aside, recovery::StoreFiles,
};
use crate::{
    Result, Version,
    commit::{Sequencer, SequencerState},
    error::IoContext,
    file::{DataFile, has_file},
    format::{DATA_FILE, Label, WAL_FILE},
    health::Monitor,
    remote_store::{
        CacheCheckpointer, CacheWriteBack, Confirmed, DiskCache, Fetcher, MAX_BACKLOG_BYTES,
        RemoteHistory, RemotePageStore, RemoteStorage, UploadQueue, Uploader,
    },
    shared::Shared,
    wal::{Wal, WalFile},
};

/// How a store with a remote is to run. Start from [`Setup::new`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Setup {
    identity: Identity,
    writer_run: u64,
    next_slot: Slot,
    /// Names the remote in messages.
    pub location: String,
    /// The most that the cache takes on disk.
    pub cache_bytes: u64,
    /// Acknowledges commits from the local WAL, while the remote is no further behind than this.
    pub lag: Option<Duration>,
    /// Set if the store was once a local one.
    pub moved: Option<Move>,
}

impl Setup {
    /// `writer_run` is unique to this run of a writer, and not 0. All slots in use are below `next_slot`.
    pub fn new(identity: Identity, writer_run: u64, next_slot: Slot) -> Self {
        let location = String::new();
        Self { identity, writer_run, next_slot, location, cache_bytes: 0, lag: None, moved: None }
    }
}

/// How far the move of a local store has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Move {
    /// Some pages are only in the local data file.
    Underway,
    /// The remote has all of the store with this [mark](Directory::frozen_mark).
    Whole(u64),
    /// The remote has all that could be read.
    Damaged,
}

pub(crate) fn start_with_remote(
    mut directory: Directory,
    replay: Replay,
    setup: Setup,
    remote: Arc<dyn RemoteStorage>,
    is_replica: bool,
) -> Result<(Running, StoreHandle)> {
    let Setup { identity, writer_run, next_slot, location, cache_bytes, lag, moved } = setup;
    let Identity { store_id, page_size } = identity;
    let disk = directory.disk.clone();
    let options = directory.options.clone();
    let (state, keys) = replay.finish();
    let version = state.version;
    let unmoved = handle_local_data_file(&directory, moved)?;
    let mut label =
        Label { store_id, page_size, writer_run, version, location, ..Label::default() };
    // This voids the old WAL, and claims the directory before any other file is made in it.
    directory.set_label(label.clone())?;

    let settings = &options.policy_settings;
    let cache = Arc::new(DiskCache::open(disk.clone(), &label, cache_bytes, settings, unmoved)?);
    let monitor = Arc::new(Monitor::default());
    let backing = Box::new(CacheWriteBack(cache.clone(), monitor.clone()));
    let (pool, pool_config, workers) = start_pool(&options, page_size, backing)?;
    let shared = Shared::new(options, store_id, pool, pool_config, monitor, state)?;
    let lag = lag.map(|lag| open_wal(&*disk, &shared).map(|wal| (wal, lag))).transpose()?;
    match &lag {
        // Until a replica is promoted, its empty WAL must not pass for its writer's.
        Some(_) if is_replica => {}
        Some((wal, _)) => {
            label.log_salt = wal.salt;
            directory.set_label(label)?;
        }
        None if has_file(&*disk, WAL_FILE)? => {
            disk.remove(WAL_FILE).or_could_not("remove the log")?
        }
        None => {}
    }

    let confirmed = Confirmed { writer_run, version, log_position: 0, next_slot };
    let upload_queue = Arc::new(UploadQueue::new(confirmed, lag, remote, shared.clone()));
    let locked = SequencerState::new(keys, Version(u64::MAX));
    let sequencer = Arc::new(Sequencer::new(shared, upload_queue.clone(), locked));
    sequencer.is_replica.store(is_replica, Release);

    let fetcher = Arc::new(Fetcher::new(cache.clone(), upload_queue.clone()));
    let uploader = Arc::new(Uploader::new(cache.clone(), upload_queue.clone()));
    let page_store = Arc::new(RemotePageStore { cache, fetcher: fetcher.clone(), uploader });
    let history = Arc::new(RemoteHistory::new(upload_queue.clone()));
    let components = Components::new(sequencer, page_store, history);
    let mut running = Running::new(components.clone(), workers, disk.clone());
    let label = Arc::new(directory.label.expect("the label has been set").into());
    let released = Arc::default();
    let handle = StoreHandle { components, upload_queue, fetcher, released, label, disk };
    spawn_threads(&mut running, &handle)?;
    Ok((running, handle))
}

fn spawn_threads(running: &mut Running, handle: &StoreHandle) -> Result<()> {
    let StoreHandle { components, upload_queue, fetcher, released, label, disk } = handle.clone();
    let cache = fetcher.cache.clone();
    let sequencer = components.sequencer.clone();
    let checkpointer = CacheCheckpointer { label, disk, cache, upload_queue, sequencer, released };
    running.spawn_common(move || checkpointer.run(), handle.upload_queue.wal())?;
    running.spawn("eeva-cache", move || {
        fetcher.write_to_cache();
        Ok(())
    })
}

fn open_wal(disk: &dyn Disk, shared: &Shared) -> Result<Arc<Wal>> {
    let log_bytes = shared.options.log_bytes.min(2 * MAX_BACKLOG_BYTES as u64);
    let file = WalFile::open(disk, &shared.store_id)?.repair(disk, &shared.store_id, log_bytes)?;
    Wal::new(file, log_bytes, shared.clone()).map(Arc::new)
}

/// Returns a local store's data file if that is still needed. The file is removed only if the remote is
/// known to have all of it, and is otherwise set aside.
fn handle_local_data_file(directory: &Directory, moved: Option<Move>) -> Result<Option<DataFile>> {
    let disk = &*directory.disk;
    match moved {
        Some(Move::Underway) => {
            let page_size = StoreFiles::open(disk)?.superblock.page_size;
            let file = disk.open(DATA_FILE).or_could_not("open the data file")?;
            return Ok(Some(DataFile::new(file, page_size)));
        }
        _ if !has_file(disk, DATA_FILE)? => {}
        Some(Move::Whole(mark)) if directory.frozen_mark() == Some(mark) => {
            disk.remove(DATA_FILE).or_could_not("remove the old data file")?;
        }
        _ if directory.label.is_none() && has_file(disk, WAL_FILE)? => {
            set_aside(disk, &[WAL_FILE, DATA_FILE])?
        }
        _ => set_aside(disk, &[DATA_FILE])?,
    }
    Ok(None)
}
