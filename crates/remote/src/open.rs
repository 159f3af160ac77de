//! Opening the store in a remote, as its writer or as a replica.

use std::{
    path::{Path, absolute},
    sync::Arc,
    time::Duration,
};

use eeva_engine::{
    Store,
    remote::{self, Directory, Identity, Setup, Slot},
};
use eeva_objects::{Objects, Retry};
use tokio::{runtime::Runtime, time::Instant};

use crate::{
    Error, Options, Remote, Result, Role,
    driver::{Driver, EngineAdapter, RoleState, RoleTask},
    error::refused,
    format::{Manifest, Status},
    log::History,
    object_client::{ObjectClient, Priority},
    options::Tuning,
    pages::PageReader,
    replica::{self, Bootstrap, Follower, InitialState, Replica, ReplicaState},
    writer::{Takeover, Writer, takeover},
};

const MIN_LOCAL_BYTES: u64 = 1 << 20;
/// For compression and for a folder's files. The allocator keeps some megabytes for each.
const MAX_BLOCKING_THREADS: usize = 16;
/// Short, since that memory is returned only when the thread ends.
const IDLE_THREAD_TIMEOUT: Duration = Duration::from_secs(1);

/// Opens the store in a remote, with `directory` as its cache. Blocks.
///
/// Unless it is to [follow](Options::follow), the store becomes the writer and fences any other. An
/// empty remote then gets the directory's local store, or else a new store.
pub fn open(
    directory: &Path,
    store: eeva_engine::Options,
    options: &Options,
) -> Result<(Store, Remote)> {
    if options.local_bytes < MIN_LOCAL_BYTES {
        return refused("the cache needs at least 1 MiB; raise --local-size");
    }
    if options.take_over_after.is_some_and(|after| after < 2 * Tuning::default().report_timeout()) {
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

/// Closes a fenced writer's store, and opens a replica on its directory. Blocks.
///
/// The replica is a new `Store`, since the writer may have shown commits that the remote never got.
pub fn step_down(fenced: &Store, options: &Options) -> Result<(Store, Remote)> {
    let objects = eeva_objects::open(&options.location, &options.s3, Retry::Never)?;
    let options = Options { follow: true, has_been_writer: true, ..options.clone() };
    let tuning = Tuning::for_store(fenced.options());
    open_with(remote::close_keeping_lock(fenced)?, objects, &options, tuning)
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
        .thread_keep_alive(IDLE_THREAD_TIMEOUT)
        .thread_name("eeva-remote")
        .enable_all()
        .build();
    let runtime =
        runtime.map_err(|error| Error::Storage(format!("cannot start threads: {error}")))?;
    let client = ObjectClient::new(objects, tuning);
    let began = Instant::now();
    let (store, remote) = Opening { began, runtime, client, directory, options }.run()?;
    let Role { is_writer, epoch, .. } = remote.role();
    let version = store.version().0;
    let took = began.elapsed();
    let location = &options.location;
    if is_writer {
        let retain = humantime::format_duration(remote.stats().retain);
        tracing::info!(remote = location, version, epoch, %retain, ?took, "opened the store as its writer");
    } else {
        tracing::info!(remote = location, version, epoch, ?took, "opened the store as a replica");
    }
    Ok((store, remote))
}

struct Opening<'a> {
    began: Instant,
    /// The opening thread is no worker of this runtime, so its futures may block on the disk.
    runtime: Runtime,
    client: ObjectClient,
    directory: Directory,
    options: &'a Options,
}

impl Opening<'_> {
    fn run(mut self) -> Result<(Store, Remote)> {
        let mut follows = self.options.follow;
        loop {
            let Self { runtime, client, directory, options, .. } = &mut self;
            let mut last_epoch = None;
            if follows {
                match runtime.block_on(replica::begin(client, directory, options))? {
                    Bootstrap::Ready(initial) => return self.start_replica(*initial, false),
                    Bootstrap::NeedsWriter { epoch, .. } => last_epoch = Some(epoch),
                }
            }
            let (mut owner, status) = runtime.block_on(takeover::inspect(client, directory))?;
            if !follows
                && let Some(status) = status
                && takeover::may_have_writer(directory, status)
                && let Bootstrap::Ready(initial) =
                    runtime.block_on(replica::load(client, directory, options, owner))?
            {
                if initial.history.lost.is_empty() {
                    return self.start_replica(*initial, true);
                }
                // A replica can't follow a log that has lost its end.
                takeover::check_loss(&initial.history, directory.options().accept_loss_after)?;
            }
            owner.epoch = last_epoch.unwrap_or(owner.epoch);
            match runtime.block_on(takeover::run(client, directory, options, owner, follows)) {
                Err(Error::Fenced) if options.steps_down() => follows = true,
                outcome => return self.start_writer(outcome?),
            }
        }
    }

    fn start_writer(self, takeover: Takeover) -> Result<(Store, Remote)> {
        let identity = takeover.epoch.owner.identity;
        let setup = self.setup(identity, takeover.appender.status, &takeover.history.manifest);
        let pages = self.pages(identity, &takeover.history);
        let Self { runtime, client, directory, options, .. } = self;
        if let Some(moving) = takeover.history.manifest.moving() {
            tracing::warn!(
                pages = moving.pages_left,
                "the store is moving to the remote; keep this directory until it has moved"
            );
        }
        let (writer, replay) = Writer::new(takeover, pages.clone(), false);
        let role = RoleState::Writer(writer.state.clone());
        let driver = Driver::new(client, pages, role, options.clone(), runtime.handle().clone());
        let storage = Arc::new(EngineAdapter(driver.clone()));
        let (store, engine) = remote::start(directory, replay, setup, storage)?;
        driver.start(runtime, RoleTask::Writer(writer.into()), engine)?;
        Ok((store, Remote(driver)))
    }

    /// With `takes_over`, the replica is promoted before it serves.
    fn start_replica(self, initial: InitialState, takes_over: bool) -> Result<(Store, Remote)> {
        let InitialState { owner, writer, history, replay } = initial;
        let setup = self.setup(owner.identity, history.status, &history.manifest);
        let pages = self.pages(owner.identity, &history);
        let Self { began, runtime, client, directory, options } = self;
        let reads = client.with_retry(Retry::Forever).with_priority(Priority::Read);
        let (state, requests) = ReplicaState::new(reads, pages.clone(), writer, &history, began);
        let role = RoleState::Replica(state.clone());
        let driver = Driver::new(client, pages, role, options.clone(), runtime.handle().clone());
        let keys = directory.options().idempotency_keys;
        let has_shrunk = replay.has_shrunk();
        let storage = Arc::new(EngineAdapter(driver.clone()));
        let (store, applier) = remote::start_replica(directory, replay, setup, storage)?;
        let engine = applier.handle().clone();
        let address = options.address.clone();
        let follower = Follower::new(state, applier, owner, history, keys, address, has_shrunk);
        let mut replica = Replica::new(follower, requests, options.clone());
        let promoted =
            if takes_over { runtime.block_on(replica.promote_at_start())? } else { None };
        let work = match promoted {
            Some(done) => RoleTask::Writer(driver.become_writer(replica.finish(done))?.into()),
            None if takes_over && !options.steps_down() => return Err(Error::Fenced),
            None => RoleTask::Replica(replica.into()),
        };
        driver.start(runtime, work, engine)?;
        Ok((store, Remote(driver)))
    }

    fn pages(&self, identity: Identity, history: &History) -> Arc<PageReader> {
        let client = self.client.bounded().with_priority(Priority::Read);
        Arc::new(PageReader::new(client, identity.page_size, history.pack_directory()))
    }

    fn setup(&self, identity: Identity, status: Status, manifest: &Manifest) -> Setup {
        let mut setup = Setup::new(identity, status.writer_run, Slot(status.next_slot));
        setup.location = self.options.location.clone();
        setup.cache_bytes = self.options.local_bytes;
        setup.lag = self.options.allowed_lag();
        setup.moved = manifest.moved.map(|local| match local.pages_left {
            0 if local.unreadable_pages == 0 => remote::Move::Whole(local.mark),
            0 => remote::Move::Damaged,
            _ => remote::Move::Underway,
        });
        setup
    }
}
