//! Running the store's disk reads on the runtime, with a ring for each of its threads.
//!
//! A thread of their own would limit a server with many cores, and interrupt one with a single core
//! for every few reads. As a task, a ring gets all the misses of a round in one system call.

use eeva_engine::{ReadDriver, Store};
use eeva_runtime::blocking;
use tokio::{runtime::Handle, task::JoinSet};
use tokio_util::sync::CancellationToken;

use crate::seldom::seldom;

/// Serves the reads until `stop`. Before and after, the store's thread does.
pub(crate) async fn drive(store: Store, stop: CancellationToken) {
    let drivers = store.read_drivers(Handle::current().metrics().num_workers());
    drop(store);
    let stop = stop.child_token();
    let mut running: JoinSet<_> = drivers.into_iter().map(|it| run(it, stop.clone())).collect();
    let mut drivers = Vec::new();
    while let Some(ended) = running.join_next().await {
        // A task that the runtime has cancelled has dropped its own.
        drivers.extend(ended.ok());
    }
    if !drivers.is_empty() {
        blocking(move || drop(drivers)).await;
    }
}

async fn run(mut driver: ReadDriver, stop: CancellationToken) -> ReadDriver {
    tokio::select! {
        biased;
        () = seldom(stop.cancelled()) => {}
        error = driver.run() => tracing::warn!("reading on a thread instead of the runtime: {error}"),
    }
    // Its reads wait until it is dropped, which is together with the others.
    stop.cancel();
    driver
}
