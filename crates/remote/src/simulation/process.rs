//! Starting writers with everything small and quick.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
    time::{Duration, UNIX_EPOCH},
};

use eeva_disk::SimDisk;
use eeva_engine::{CheckReport, Store, remote::Directory};

use super::{
    bucket::{Bucket, Connection},
    model::{Model, PAGE_SIZE},
};
use crate::{
    Options, Point, Remote, Result, blocking, check::check_with, link::Link, open::open_with,
    options::Tuning, restore::restore_with,
};

/// In milliseconds. It moves only when it is told to.
pub(super) type Clock = Arc<AtomicU64>;

/// Later than any writer's clock, so that no commit's time is in the future.
const VISITORS_MILLIS: u64 = 1 << 47;

pub(super) fn tuning(clock: &Clock) -> Tuning {
    let (clock, millis) = (clock.clone(), Duration::from_millis);
    Tuning {
        clock: Arc::new(move || UNIX_EPOCH + millis(clock.load(SeqCst))),
        pauses: (Duration::ZERO, millis(2)),
        slow_after: millis(50),
        resend_after: millis(40),
        first_timeout: millis(600_000),
        start_patience: millis(600_000),
        patience: millis(100),
        lease: millis(20),
        bounds_interval: millis(20),
        poll: millis(100),
        heartbeat: millis(10),
        tick: millis(5),
        fold_objects: 6,
        pack_bytes: 64 << 10,
        buffer_bytes: 64 << 20,
        change_bytes: 256,
        dead_pages: 8,
    }
}

pub(super) fn store_options() -> eeva_engine::Options {
    let mut options = eeva_engine::Options::default();
    (options.page_size, options.pool_bytes) = (Some(PAGE_SIZE), 32 * PAGE_SIZE as u64);
    (options.log_bytes, options.idempotency_keys) = (256 << 10, 64);
    options
}

/// A cache of about 60 pages, and no history.
pub(super) fn options() -> Options {
    Options { local_bytes: 400 << 10, retain: Some(Duration::ZERO), ..Options::new("the-remote") }
}

pub(super) async fn start(
    disk: SimDisk,
    connection: Arc<Connection>,
    store: eeva_engine::Options,
    options: Options,
    tuning: Tuning,
) -> Result<(Store, Remote)> {
    blocking(move || {
        open_with(Directory::open_disk(Arc::new(disk), store)?, connection, &options, tuning)
    })
    .await
}

pub(super) fn visitor(bucket: &Bucket) -> Link {
    Link::new(bucket.connect(0.0), tuning(&Arc::new(VISITORS_MILLIS.into())))
}

pub(super) async fn check(bucket: &Bucket) -> CheckReport {
    check_with(visitor(bucket), |_, _| {}).await.unwrap()
}

/// What a store restored at this point holds.
pub(super) async fn restore(bucket: &Bucket, point: Point) -> Result<Model> {
    let disk = Arc::new(SimDisk::new(0));
    let target = disk.clone();
    restore_with(
        visitor(bucket),
        point,
        |replay, size| replay.restore_disk(target, size),
        |_, _| {},
    )
    .await?;
    let store = blocking(|| Store::open_disk(disk, store_options())).await?;
    Ok(Model::of(&store, None).await?)
}

/// Polls until `holds` does. The limit only keeps a broken build from hanging.
pub(super) async fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    for _ in 0..60_000 {
        if holds() {
            return;
        }
        tokio::time::sleep(Duration::from_millis(1)).await;
    }
    panic!("it never came to pass that {what}");
}
