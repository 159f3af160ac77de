//! Fixtures that eeva's tests share: waiting for a condition, running seeds, servers, and relays
//! that inject network faults.
//!
//! Servers and relays listen on free loopback ports, and each server has its own temporary
//! directory, so tests can run in parallel. Dropping a fixture stops it. A fixture that fails
//! panics, which fails the test.

#[cfg(feature = "network")]
pub mod grpc_relay;
#[cfg(feature = "network")]
pub mod in_process;
#[cfg(feature = "network")]
pub mod process;
#[cfg(feature = "network")]
pub mod tcp_relay;

use std::{
    ops::Range,
    thread,
    time::{Duration, Instant},
};

/// The limit on a wait that should end soon. It only keeps a broken build from hanging.
pub const TIMEOUT: Duration = Duration::from_secs(60);
const POLL_INTERVAL: Duration = Duration::from_millis(5);
const SEED_THREADS: usize = 4;

/// Polls until `holds` returns true, and panics after [`TIMEOUT`].
#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + TIMEOUT;
    while !holds() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        thread::sleep(POLL_INTERVAL);
    }
}

/// Like [`eventually`], but lets the runtime's other tasks run between polls.
pub async fn eventually_async(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + TIMEOUT;
    while !holds() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        tokio::time::sleep(Duration::from_millis(1)).await;
    }
}

/// The number in the environment variable `name`, or `default` if that is not set.
pub fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().expect(name))
}

/// `count` seeds, starting at `EEVA_SEED` or else at 0.
pub fn seeds(count: u64) -> Range<u64> {
    let first = setting("EEVA_SEED", 0);
    first..first + count
}

/// Runs [`seeds`] four at a time, each on a thread whose name shows the seed in a panic.
pub fn for_each_seed(count: u64, run: impl Fn(u64) + Sync) {
    let run = &run;
    thread::scope(|scope| {
        for offset in 0..SEED_THREADS {
            scope.spawn(move || {
                for seed in seeds(count).skip(offset).step_by(SEED_THREADS) {
                    let thread = thread::Builder::new().name(format!("seed {seed}"));
                    thread.spawn_scoped(scope, move || run(seed)).unwrap().join().unwrap();
                }
            });
        }
    });
}
