//! The async runtime of the commands that need one.

use std::time::Duration;

use anyhow::Context;
use tokio::runtime::{Builder, Runtime};

/// On one core, a runtime without worker threads saves their wake-ups.
pub fn start() -> anyhow::Result<Runtime> {
    let one_core = std::thread::available_parallelism().is_ok_and(|cores| cores.get() == 1);
    let mut builder =
        if one_core { Builder::new_current_thread() } else { Builder::new_multi_thread() };
    // Keep idle blocking threads: under a thread limit, shutdown may be unable to start one.
    builder.thread_keep_alive(Duration::from_secs(u32::MAX.into()));
    builder.enable_all().build().context("cannot start the async runtime")
}
