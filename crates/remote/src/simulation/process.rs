//! Starting servers with small sizes and short times.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
    time::{Duration, UNIX_EPOCH},
};

use eeva_disk::SimDisk;
use eeva_engine::{
    CheckReport, Store,
    remote::{Directory, Replay},
};

use super::{
    bucket::{Bucket, Connection},
    model::{Model, PAGE_SIZE},
};
use crate::{
    Options, Point, Remote, Result, blocking, check::check_with, object_client::ObjectClient,
    open::open_with, options::Tuning, restore::restore_with,
};

/// Unix milliseconds, which change only when a test sets them.
pub(super) type Clock = Arc<AtomicU64>;

#[derive(Clone)]
pub(super) struct Server {
    pub(super) store: Store,
    pub(super) remote: Remote,
    pub(super) connection: Arc<Connection>,
}

/// Later than any writer's clock, so that no commit's time is in the future.
const READER_MILLIS: u64 = 1 << 47;

pub(super) fn tuning(clock: &Clock) -> Tuning {
    let clock = clock.clone();
    let millis = Duration::from_millis;
    Tuning {
        clock: Arc::new(move || UNIX_EPOCH + millis(clock.load(SeqCst))),
        // That clock stands still, so a stall of the test must not pass for skew.
        clock_tolerance: millis(600_000),
        pauses: (Duration::ZERO, millis(2)),
        slow_after: millis(50),
        hedge_after: millis(40),
        first_timeout: millis(600_000),
        startup_timeout: millis(600_000),
        retry_timeout: millis(100),
        lease: millis(20),
        bounds_interval: millis(20),
        poll: millis(100),
        heartbeat: millis(10),
        tick: millis(5),
        tail_objects: 6,
        pack_bytes: 64 << 10,
        buffer_bytes: 64 << 20,
        change_bytes: 256,
        dead_pages: 8,
    }
}

pub(super) fn store_options() -> eeva_engine::Options {
    let mut options = eeva_engine::Options::default();
    options.page_size = Some(PAGE_SIZE);
    options.pool_bytes = 32 * PAGE_SIZE as u64;
    options.log_bytes = 256 << 10;
    options.idempotency_keys = 64;
    options
}

/// A cache of about 60 pages, and no history.
pub(super) fn options() -> Options {
    Options { local_bytes: 400 << 10, retain: Some(Duration::ZERO), ..Options::new("the-remote") }
}

pub(super) fn start(
    disk: &SimDisk,
    connection: &Arc<Connection>,
    options: &Options,
    tuning: Tuning,
) -> impl Future<Output = Result<Server>> + use<> {
    open(disk.clone(), connection.clone(), store_options(), options.clone(), tuning)
}

pub(super) async fn open(
    disk: SimDisk,
    connection: Arc<Connection>,
    mut store: eeva_engine::Options,
    options: Options,
    tuning: Tuning,
) -> Result<Server> {
    store.clock = tuning.clock.clone();
    blocking(move || {
        let directory = Directory::open_disk(Arc::new(disk), store)?;
        let (store, remote) = open_with(directory, connection.clone(), &options, tuning)?;
        Ok(Server { store, remote, connection })
    })
    .await
}

pub(super) fn read_only_client(bucket: &Bucket) -> ObjectClient {
    ObjectClient::new(bucket.connect(0.0), tuning(&Arc::new(READER_MILLIS.into())))
}

pub(super) async fn check(bucket: &Bucket) -> CheckReport {
    check_with(read_only_client(bucket), |_, _| {}).await.unwrap()
}

/// What a store restored at this point holds.
pub(super) async fn restore(bucket: &Bucket, point: Point) -> Result<Model> {
    let disk = Arc::new(SimDisk::new(0));
    let target = disk.clone();
    let begin = |replay: &Replay, page_size| replay.restore_disk(target, page_size);
    restore_with(read_only_client(bucket), point, begin, |_, _| {}).await?;
    let store = blocking(|| Store::open_disk(disk, store_options())).await?;
    Ok(Model::of(&store, None).await?)
}
