//! Starting a store that has a home.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Release},
    },
    time::Duration,
};

use eeva_disk::Disk;
use eeva_pool::Slot;
use parking_lot::Mutex;

use super::{
    Directory, Identity, Keeping, Parts, Replay, Running, StoreHandle,
    parts::{Basics, Storage},
    recovery::Files,
};
use crate::{
    Options, Result, Stats, Version,
    cache::{CacheWriteBack, DiskCache, Fetcher, Medium, Shipper},
    commit::{Journal, Ledger},
    error::IoContext,
    file::{
        DataFile, LabelFile,
        format::{DATA_FILE, LOG_FILE, SET_ASIDE, label::Label},
        has_file,
    },
    health::Monitor,
    log::{Confirmed, FoundLog, Log, MAX_UNSENT_BYTES, Outbox, Outlet},
    map::Views,
    seam::RemoteStorage,
    upkeep::CacheKeeper,
};

/// How a store with a home is to run. Start from [`Setup::new`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Setup {
    identity: Identity,
    term: u64,
    next_slot: Slot,
    /// Names the home in messages.
    pub location: String,
    /// The most that the cache takes on disk.
    pub cache_bytes: u64,
    /// Acknowledges commits from the local log, while the home is no further behind than this.
    pub lag: Option<Duration>,
    /// Set if the store was once a local one.
    pub moved: Option<Move>,
}

impl Setup {
    /// `term` tells this run of a writer from all others, and is not 0. No image has `next_slot` or any above it.
    pub fn new(identity: Identity, term: u64, next_slot: Slot) -> Self {
        let (location, cache_bytes, lag, moved) = Default::default();
        Self { identity, term, next_slot, location, cache_bytes, lag, moved }
    }
}

/// How far the move of a local store has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Move {
    /// Some pages are only in its data file.
    Underway,
    /// The home has all of the store with this [mark](Directory::frozen_mark).
    Whole(u64),
    /// The home has all that could be read.
    Damaged,
}

/// The parts that only such a store has.
#[derive(Clone)]
pub(crate) struct Hosted {
    pub(crate) home: Arc<dyn RemoteStorage>,
    pub(crate) outbox: Arc<Outbox>,
    pub(super) fetcher: Arc<Fetcher>,
    pub(super) released: Arc<AtomicU64>,
    pub(super) label: Arc<Mutex<LabelFile>>,
    pub(crate) disk: Arc<dyn Disk>,
}

impl Hosted {
    pub(super) fn complete(&self, stats: &mut Stats) {
        (stats.used_slots, stats.data_file_bytes) = self.fetcher.cache.usage();
        stats.backlog = self.outbox.backlog();
        stats.cache = Some(self.fetcher.stats());
    }
}

impl Running {
    pub(crate) fn start_hosted(
        mut directory: Directory,
        replay: Replay,
        setup: Setup,
        home: Arc<dyn RemoteStorage>,
        is_replica: bool,
    ) -> Result<(Self, StoreHandle)> {
        let (disk, options) = (directory.disk.clone(), directory.options.clone());
        let (Identity { store_id, page_size }, (state, keys)) = (setup.identity, replay.finish());
        let unmoved = deal_with_data_file(&directory, setup.moved)?;
        let mut label = Label {
            store_id,
            page_size,
            term: setup.term,
            version: state.version,
            location: setup.location,
            ..Label::default()
        };
        // This voids the old log, and claims the directory before any other file is made in it.
        directory.set_label(label.clone())?;

        let cache = DiskCache::open(
            disk.clone(),
            &label,
            setup.cache_bytes,
            &options.policy_settings,
            unmoved,
        );
        let (cache, monitor) = (Arc::new(cache?), Arc::new(Monitor::default()));
        let backing = Box::new(CacheWriteBack(cache.clone(), monitor.clone()));
        let (basics, workers) = Basics::start(options, page_size, monitor.clone(), backing)?;
        let version = state.version;
        let views = basics.views(state);
        let lag = match setup.lag {
            Some(lag) => Some((open_log(&*disk, &label, &basics, views.clone())?, lag)),
            None => None,
        };
        match &lag {
            // Until it is promoted, its empty log must not pass for that of the writer whom it follows.
            Some(_) if is_replica => {}
            Some((log, _)) => {
                label.log_salt = log.salt();
                directory.set_label(label)?;
            }
            None if has_file(&*disk, LOG_FILE)? => {
                disk.remove(LOG_FILE).or_could_not("remove the log")?
            }
            None => {}
        }

        let Setup { term, next_slot, .. } = setup;
        let confirmed = Confirmed { term, version, log_position: 0, next_slot };
        let object_bytes = basics.options.object_bytes();
        let outbox = Outbox::new(
            confirmed,
            lag,
            home.clone(),
            views.clone(),
            monitor.clone(),
            2 * object_bytes,
        );
        let outbox = Arc::new(outbox);
        let fetcher = Fetcher::new(
            cache.clone(),
            outbox.clone(),
            home.clone(),
            monitor.clone(),
            2 * object_bytes,
        );
        let fetcher = Arc::new(fetcher);
        let shipper = Shipper::new(
            cache.clone(),
            outbox.clone(),
            home.clone(),
            basics.background.clone(),
            monitor,
            object_bytes,
        );
        let storage = Storage {
            store_id,
            outlet: Outlet::RemoteStorage(outbox.clone()),
            medium: Medium::RemoteStorage(fetcher.clone(), Arc::new(shipper)),
            space: None,
            disk_free_bytes: disk.free_bytes(),
        };
        let ledger = Ledger {
            keys,
            journal: Journal::default(),
            version_limit: Version(u64::MAX),
            closed: false,
        };
        let parts = Parts::assemble(basics, storage, views, ledger)?;
        parts.sequencer.is_following.store(is_replica, Release);
        let label = Arc::new(directory.label.expect("the label has been set").into());
        let (released, own_disk) = (Arc::default(), disk.clone());
        let hosted = Hosted { home, outbox, fetcher, released, label, disk: own_disk };
        let mut running = Self::new(parts.clone(), Keeping::Hosted(hosted.clone()), workers, disk);
        running.spawn_hosted(&hosted).map_err(|error| parts.monitor.fail(error))?;
        Ok((running, StoreHandle { parts, hosted }))
    }

    fn spawn_hosted(&mut self, hosted: &Hosted) -> Result<()> {
        let keeper = CacheKeeper {
            label: hosted.label.clone(),
            disk: hosted.disk.clone(),
            cache: hosted.fetcher.cache.clone(),
            outbox: hosted.outbox.clone(),
            sequencer: self.parts.sequencer.clone(),
            snapshots: self.parts.snapshots.clone(),
            released: hosted.released.clone(),
            disk_free_bytes: self.parts.disk_free_bytes.clone(),
        };
        self.spawn_common(move || keeper.run())?;
        let fetcher = hosted.fetcher.clone();
        self.spawn_other("eeva-cache", move || {
            fetcher.keep_landed();
            Ok(())
        })
    }
}

fn open_log(
    disk: &dyn Disk,
    label: &Label,
    basics: &Basics,
    views: Arc<Views>,
) -> Result<Arc<Log>> {
    let Basics { options, monitor, schedule, .. } = basics;
    let log_bytes = options.log_bytes.min(2 * MAX_UNSENT_BYTES as u64);
    let file = FoundLog::open(disk, &label.store_id)?.mend(disk, &label.store_id, log_bytes)?;
    let options = Options { log_bytes, ..options.clone() };
    Log::new(file, views, &options, monitor.clone(), schedule.clone()).map(Arc::new)
}

/// Returns a local store's data file if that is still needed. It is removed only if the home is known
/// to have all that it has.
fn deal_with_data_file(directory: &Directory, moved: Option<Move>) -> Result<Option<DataFile>> {
    let disk = &*directory.disk;
    match moved {
        Some(Move::Underway) => {
            let page_size = Files::open(disk, Arc::default())?.superblock.page_size;
            let file = disk.open(DATA_FILE).or_could_not("open the data file")?;
            return Ok(Some(DataFile::new(file, page_size, Arc::default())));
        }
        _ if !has_file(disk, DATA_FILE)? => {}
        Some(Move::Whole(mark)) if directory.frozen_mark() == Some(mark) => {
            disk.remove(DATA_FILE).or_could_not("remove the old data file")?;
        }
        _ if directory.label.is_none() && has_file(disk, LOG_FILE)? => {
            set_aside(disk, &[LOG_FILE, DATA_FILE])?
        }
        _ => set_aside(disk, &[DATA_FILE])?,
    }
    Ok(None)
}

/// Renames the files of a local store, under the first number that is free.
pub(super) fn set_aside(disk: &dyn Disk, names: &[&str]) -> Result<()> {
    let taken = disk.list().or_could_not("list the directory")?;
    let mut prefixes = (1..).map(|number| format!("{SET_ASIDE}{number}-"));
    let prefix =
        prefixes.find(|prefix| names.iter().all(|it| !taken.contains(&format!("{prefix}{it}"))));
    let prefix = prefix.unwrap_or_default();
    for name in names {
        let renamed = disk.rename(name, &format!("{prefix}{name}"));
        renamed.and_then(|()| disk.sync_directory()).or_could_not("set a local store aside")?;
    }
    tracing::warn!(
        "this directory has a local copy of the store, which may hold what the remote lacks; it is \
         not used, and is set aside as {prefix}{DATA_FILE}"
    );
    Ok(())
}
