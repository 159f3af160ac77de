//! The one server that commits to a remote.

mod host;
mod shipper;
mod takeover;
mod watch;

use std::{
    path::Path,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Instant,
};

use eeva_engine::{
    Store,
    home::{self, Directory, Setup, Slot},
};
use eeva_objects::{Objects, Retry};
use host::Host;
use takeover::Takeover;

use crate::{
    Error, Options, RequestKind, Result, Stats, error::refused, format::Root, keeper::Desk,
    link::Link, options::Tuning, pages::Pages,
};

const MIN_LOCAL_BYTES: u64 = 1 << 20;

/// Tells how a store's remote is doing. Closing the store stops all work on the remote.
#[derive(Clone)]
pub struct Remote(Arc<Desk>);

impl Remote {
    /// Whether the store has stopped because another writer took over.
    pub fn is_deposed(&self) -> bool {
        self.0.is_deposed.load(Relaxed)
    }

    /// Counters and sizes.
    pub fn stats(&self) -> Stats {
        let (desk, figures) = (&self.0, self.0.figures.lock().clone());
        let log_objects = desk.tail.borrow().batches().len() as u64;
        let damaged_objects = desk.pages.book.lock().damaged_packs() as u64;
        Stats {
            traffic: RequestKind::ALL.map(|kind| (kind, desk.link.traffic(kind))).into(),
            stored_bytes: desk.stored_bytes(),
            log_objects,
            damaged_objects,
            ..figures
        }
    }
}

/// Opens the store in a remote as its writer, with `directory` as its cache. Blocks.
///
/// An empty remote gets the local store in the directory, or else a new one. A writer that is running
/// anywhere else is deposed.
pub fn open(
    directory: &Path,
    store: eeva_engine::Options,
    options: &Options,
) -> Result<(Store, Remote)> {
    if options.local_bytes < MIN_LOCAL_BYTES {
        return refused("the cache needs at least 1 MiB; raise --local-size");
    }
    let objects = eeva_objects::open(&options.location, &options.s3, Retry::Never)?;
    let folder = std::path::absolute(options.location.trim_start_matches("file://"));
    if let (Ok(folder), Ok(directory)) = (folder, std::path::absolute(directory))
        && !options.location.starts_with("s3:")
        && (folder.starts_with(&directory) || directory.starts_with(&folder))
    {
        return refused(
            "one of the remote and the data directory lies in the other; keep them apart",
        );
    }
    open_with(Directory::open(directory, store)?, objects, options, Tuning::default())
}

pub(crate) fn open_with(
    mut directory: Directory,
    objects: Arc<dyn Objects>,
    options: &Options,
    tuning: Tuning,
) -> Result<(Store, Remote)> {
    let began = Instant::now();
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(2)
        .thread_name("eeva-remote")
        .enable_all()
        .build();
    let runtime =
        runtime.map_err(|error| Error::Storage(format!("cannot start threads: {error}")))?;
    let (link, lag) = (Link::new(objects, tuning), options.lag.filter(|lag| !lag.is_zero()));
    // This thread is not one of the runtime's, so the takeover may block on the directory.
    let Takeover { identity, history, replay, namer, mut appender } =
        runtime.block_on(takeover::run(&link, &mut directory, &options.location, lag.is_some()))?;

    let mut setup = Setup::new(identity, appender.status.term, Slot(appender.status.next_slot));
    (setup.location, setup.cache_bytes) = (options.location.clone(), options.local_bytes);
    (setup.lag, setup.moved) = (lag, describe_move(&history.root));
    appender.link = link.tireless();
    let wants_map = replay.has_shrunk() || !history.mended.is_empty();
    let desk = Arc::new(Desk {
        link: link.tireless(),
        namer,
        pages: Pages::new(link.impatient(), identity.page_size, history.packs().collect()),
        retain: options.retain,
        tail: tokio::sync::watch::Sender::new(history.tail),
        parcels: Default::default(),
        figures: Default::default(),
        doubt: Default::default(),
        is_deposed: false.into(),
    });
    let (version, epoch) = (appender.status.version, appender.epoch);
    tracing::info!(remote = options.location, version, epoch, took = ?began.elapsed(), "opened the store as its writer");
    if let Some(moving) = history.root.moving() {
        tracing::warn!(
            pages = moving.pages_left,
            "the store is moving to the remote; keep this directory until it has moved"
        );
    }
    let (host, compactions) = Host::new(desk.clone(), runtime.handle().clone());
    let (store, feed) = home::start(directory, replay, setup, host.clone())?;
    let work = host::Work { feed, appender, root: history.root, wants_map, lag, compactions };
    host.start(runtime, work)?;
    Ok((store, Remote(desk)))
}

fn describe_move(root: &Root) -> Option<home::Move> {
    root.moved.map(|moved| match (moved.pages_left, moved.unreadable_pages) {
        (1.., _) => home::Move::Underway,
        (0, 0) => home::Move::Whole(moved.mark),
        (0, _) => home::Move::Damaged,
    })
}
