//! Getting the kernel's dirty pages of mapped files, before a mount that is in use ends.

use std::{
    path::Path,
    process::Stdio,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::Duration,
};

use tokio::{
    process::Command,
    time::{Instant, sleep},
};

use crate::{Error, Volume};

/// A pause this long means that the kernel has no more pages to write back.
const PAUSE: Duration = Duration::from_millis(20);
/// A program may keep writing for ever.
const MAX_WAIT: Duration = Duration::from_secs(10);

/// What the kernel has sent lately.
#[derive(Default)]
pub(super) struct WriteBacks {
    has_written: AtomicBool,
    has_synced: AtomicBool,
}

impl WriteBacks {
    pub fn note_write(&self) {
        self.has_written.store(true, Relaxed);
    }

    /// The kernel sends `syncfs`, if at all, after the answers to all earlier write-backs.
    pub fn note_syncfs(&self) {
        self.has_synced.store(true, Relaxed);
    }

    /// Returns once the volume has the pages that were dirty at the call.
    pub async fn drain(&self, volume: &Volume, mount_point: &Path) -> Result<(), Error> {
        self.has_synced.store(false, Relaxed);
        // A child asks for them, since a process that is killed while it waits for its own file system
        // can never exit.
        let _ =
            Command::new("sync").arg("-f").arg(mount_point).stderr(Stdio::null()).status().await;
        if self.has_synced.load(Relaxed) {
            return Ok(());
        }
        // The kernel may have only begun the writes.
        let deadline = Instant::now() + MAX_WAIT;
        while Instant::now() < deadline {
            sleep(PAUSE).await;
            // The sync makes room for writes that wait, so that the kernel sends more.
            if !self.has_written.swap(false, Relaxed) || volume.sync().await.is_err() {
                return Ok(());
            }
        }
        Err(Error::Unsaved("a program is still writing to a mapped file".into()))
    }
}
