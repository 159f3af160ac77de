//! Drives the store's disk reads on the tokio runtime, with one io_uring ring for each worker.
//!
//! A dedicated thread would limit a server with many cores, and interrupt a single-core server
//! every few reads. As a task, a ring submits all of a pipeline batch's misses in one system call.

use eeva_engine::{ReadDriver, Store};
use eeva_runtime::blocking;
use tokio::{runtime::Handle, task::JoinSet};
use tokio_util::sync::CancellationToken;

use crate::poll_on_wake::poll_on_wake;

/// Serves the reads until `stop`. Before and afterwards, the store's own thread serves them.
pub(crate) async fn drive(store: Store, stop: CancellationToken) {
    let drivers = store.read_drivers(Handle::current().metrics().num_workers());
    drop(store);
    let stop = stop.child_token();
    let mut running: JoinSet<_> =
        drivers.into_iter().map(|driver| run(driver, stop.clone())).collect();
    let mut drivers = Vec::new();
    while let Some(ended) = running.join_next().await {
        // A task that the runtime has cancelled has already dropped its driver.
        drivers.extend(ended.ok());
    }
    if !drivers.is_empty() {
        blocking(move || drop(drivers)).await;
    }
}

async fn run(mut driver: ReadDriver, stop: CancellationToken) -> ReadDriver {
    tokio::select! {
        biased;
        () = poll_on_wake(stop.cancelled()) => {}
        error = driver.run() => tracing::warn!("reading on a thread instead of the runtime: {error}"),
    }
    // A stopped driver's reads wait until all the drivers are dropped together, so stop the others.
    stop.cancel();
    driver
}
