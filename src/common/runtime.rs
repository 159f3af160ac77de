//! The async runtime of the commands that need one, and what a panic in it does.

use std::time::Duration;

use anyhow::Context;
use tokio::runtime::{Builder, Runtime};

/// On one core, a runtime without worker threads saves their wake-ups.
pub fn start() -> anyhow::Result<Runtime> {
    let one_core = std::thread::available_parallelism().is_ok_and(|cores| cores.get() == 1);
    if one_core { start_on_this_thread() } else { build(Builder::new_multi_thread()) }
}

/// A runtime without worker threads.
pub fn start_on_this_thread() -> anyhow::Result<Runtime> {
    build(Builder::new_current_thread())
}

fn build(mut builder: Builder) -> anyhow::Result<Runtime> {
    // Keep idle blocking threads: under a thread limit, shutdown may be unable to start one.
    builder.thread_keep_alive(Duration::from_secs(u32::MAX.into()));
    builder.enable_all().build().context("cannot start the async runtime")
}

/// A panic means that an invariant broke. Crash recovery is safer than carrying on.
pub fn exit_on_panic() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::exit(101);
    }));
}
