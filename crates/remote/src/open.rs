//! Opening the store in a remote, as its writer or as a replica.

use std::{
    path::{Path, absolute},
    sync::Arc,
};

use eeva_engine::{
    Store,
    remote::{self, Directory, Identity, Setup, Slot},
};
use eeva_objects::{Objects, Retry};
use tokio::{runtime::Runtime, time::Instant};

use crate::{
    Error, Options, Remote, Result,
    error::refused,
    format::{Root, Status},
    host::{Host, Hosting, Post, Work},
    link::{Link, Priority},
    log::history::History,
    options::Tuning,
    pages::Pages,
    replica::{self, Beginning, Finding, Follower, Replica, Watch},
    writer::{
        Writer,
        takeover::{self, Takeover},
    },
};

const MIN_LOCAL_BYTES: u64 = 1 << 20;
/// For compression and for a folder's files. The allocator keeps some megabytes for each.
const MAX_BLOCKING_THREADS: usize = 16;

/// Opens the store in a remote, with `directory` as its cache. Blocks.
///
/// Unless it is to [follow](Options::follow), it becomes the writer, and one that is running anywhere
/// else is deposed. An empty remote then gets the local store in the directory, or else a new one.
pub fn open(
    directory: &Path,
    store: eeva_engine::Options,
    options: &Options,
) -> Result<(Store, Remote)> {
    if options.local_bytes < MIN_LOCAL_BYTES {
        return refused("the cache needs at least 1 MiB; raise --local-size");
    }
    if options.take_over_after.is_some_and(|it| it < 2 * Tuning::default().notice_overdue()) {
        return refused("--take-over-after must be at least 1s");
    }
    let objects = eeva_objects::open(&options.location, &options.s3, Retry::Never)?;
    if let Some(folder) = eeva_objects::folder_of(&options.location)?
        && let (Ok(folder), Ok(directory)) = (absolute(folder), absolute(directory))
        && (folder.starts_with(&directory) || directory.starts_with(&folder))
    {
        return refused(
            "one of the remote and the data directory lies in the other; keep them apart",
        );
    }
    let tuning = Tuning::for_store(&store);
    open_with(Directory::open(directory, store)?, objects, options, tuning)
}

/// Closes a store that was deposed, and opens a replica on its directory. Blocks.
///
/// It is a new store, since the old one may have shown commits that the remote never got.
pub fn step_down(deposed: &Store, options: &Options) -> Result<(Store, Remote)> {
    let objects = eeva_objects::open(&options.location, &options.s3, Retry::Never)?;
    let options = Options { follow: true, has_been_writer: true, ..options.clone() };
    open_with(
        remote::close_keeping_lock(deposed)?,
        objects,
        &options,
        Tuning::for_store(deposed.options()),
    )
}

pub(crate) fn open_with(
    directory: Directory,
    objects: Arc<dyn Objects>,
    options: &Options,
    tuning: Tuning,
) -> Result<(Store, Remote)> {
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(2)
        .max_blocking_threads(MAX_BLOCKING_THREADS)
        .thread_name("eeva-remote")
        .enable_all()
        .build();
    let runtime =
        runtime.map_err(|error| Error::Storage(format!("cannot start threads: {error}")))?;
    Opening { began: Instant::now(), runtime, link: Link::new(objects, tuning), directory, options }
        .run()
}

struct Opening<'a> {
    began: Instant,
    /// This thread is not one of its own, so the futures that it drives may block on the directory.
    runtime: Runtime,
    link: Link,
    directory: Directory,
    options: &'a Options,
}

impl Opening<'_> {
    fn run(mut self) -> Result<(Store, Remote)> {
        let mut follows = self.options.follow;
        loop {
            let Self { runtime, link, directory, options, .. } = &mut self;
            let mut vacant_after = None;
            if follows {
                match runtime.block_on(replica::begin(link, directory, options))? {
                    Finding::Ready(beginning) => return self.start_replica(*beginning, false),
                    Finding::NeedsWriter(vacancy) => vacant_after = Some(vacancy.epoch),
                }
            }
            let (mut owner, status) = runtime.block_on(takeover::inspect(link, directory))?;
            if let Some(status) = status.filter(|_| !follows)
                && takeover::may_have_writer(directory, status)
                && let Finding::Ready(beginning) =
                    runtime.block_on(replica::load(link, directory, options, owner))?
            {
                if beginning.history.lost.is_empty() {
                    return self.start_replica(*beginning, true);
                }
                // No replica goes on from a log that has lost its end.
                takeover::check_loss(&beginning.history, directory.options().accept_loss_after)?;
            }
            owner.epoch = vacant_after.unwrap_or(owner.epoch);
            match runtime.block_on(takeover::run(link, directory, options, owner, follows)) {
                Err(Error::Deposed) if options.steps_down() => follows = true,
                outcome => return self.start_writer(outcome?),
            }
        }
    }

    fn start_writer(self, takeover: Takeover) -> Result<(Store, Remote)> {
        let (identity, status) = (takeover.epoch.owner.identity, takeover.appender.status);
        let setup = self.setup(identity, status, &takeover.history.root);
        let pages = self.pages(identity, &takeover.history);
        let Self { began, runtime, link, directory, options } = self;
        if let Some(moving) = takeover.history.root.moving() {
            tracing::warn!(
                pages = moving.pages_left,
                "the store is moving to the remote; keep this directory until it has moved"
            );
        }
        let (writer, replay) = Writer::new(takeover, pages.clone(), false);
        let post = Post::Writer(writer.desk.clone());
        let host = Host::new(link, pages, post, options.clone(), runtime.handle().clone());
        let (store, feed) =
            remote::start(directory, replay, setup, Arc::new(Hosting(host.clone())))?;
        host.start(runtime, Work::Writer(writer.into()), feed)?;
        Ok(announce(store, Remote(host), began))
    }

    /// One that `takes_over` is promoted before it serves.
    fn start_replica(self, beginning: Beginning, takes_over: bool) -> Result<(Store, Remote)> {
        let Beginning { owner, writer, history, replay } = beginning;
        let setup = self.setup(owner.identity, history.status, &history.root);
        let pages = self.pages(owner.identity, &history);
        let Self { began, runtime, link, directory, options } = self;
        let following = link.tireless().with_priority(Priority::Read);
        let (watch, requests) = Watch::new(following, pages.clone(), writer, &history, began);
        let post = Post::Replica(watch.clone());
        let host = Host::new(link, pages, post, options.clone(), runtime.handle().clone());
        let (keys, has_shrunk) = (directory.options().idempotency_keys, replay.has_shrunk());
        let (store, mirror) =
            remote::follow(directory, replay, setup, Arc::new(Hosting(host.clone())))?;
        let feed = mirror.feed().clone();
        let address = options.address.clone();
        let follower = Follower::new(watch, mirror, owner, history, keys, address, has_shrunk);
        let mut replica = Replica::new(follower, requests, options.clone());
        let promoted =
            if takes_over { runtime.block_on(replica.promote_at_start())? } else { None };
        let work = match promoted {
            Some(promoted) => Work::Writer(host.become_writer(replica.finish(promoted))?.into()),
            None if takes_over && !options.steps_down() => return Err(Error::Deposed),
            None => Work::Replica(replica.into()),
        };
        host.start(runtime, work, feed)?;
        Ok(announce(store, Remote(host), began))
    }

    fn pages(&self, identity: Identity, history: &History) -> Arc<Pages> {
        let link = self.link.impatient().with_priority(Priority::Read);
        Arc::new(Pages::new(link, identity.page_size, history.packs().collect()))
    }

    fn setup(&self, identity: Identity, status: Status, root: &Root) -> Setup {
        let mut setup = Setup::new(identity, status.term, Slot(status.next_slot));
        setup.location = self.options.location.clone();
        setup.cache_bytes = self.options.local_bytes;
        setup.lag = self.options.allowed_lag();
        setup.moved = root.moved.map(|moved| match (moved.pages_left, moved.unreadable_pages) {
            (1.., _) => remote::Move::Underway,
            (0, 0) => remote::Move::Whole(moved.mark),
            (0, _) => remote::Move::Damaged,
        });
        setup
    }
}

fn announce(store: Store, remote: Remote, began: Instant) -> (Store, Remote) {
    let (role, version, took) = (remote.role(), store.version().0, began.elapsed());
    let (location, epoch) = (&remote.0.options.location, role.epoch);
    if role.is_writer {
        let retain = humantime::format_duration(remote.stats().retain);
        tracing::info!(remote = location, version, epoch, %retain, ?took, "opened the store as its writer");
    } else {
        tracing::info!(remote = location, version, epoch, ?took, "opened the store as a replica");
    }
    (store, remote)
}
