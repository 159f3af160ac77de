//! The thread that writes the WAL's mark, notices a removed or replaced file, and measures free space.

use std::{thread, time::Duration};

use eeva_disk::Disk;

use super::LocalStorage;
use crate::{
    Error, Result,
    format::{DATA_FILE, WAL_FILE},
};

const WATCH_INTERVAL: Duration = Duration::from_millis(500);

impl LocalStorage {
    /// Runs until the store stops and the thread is unparked.
    pub(crate) fn watch(&self, disk: &dyn Disk) -> Result<()> {
        let mut probe = None;
        loop {
            thread::park_timeout(WATCH_INTERVAL);
            self.shared.monitor.check()?;
            self.data.check_length()?;
            if !disk.is_in_place(DATA_FILE) {
                return Err(taken_away(DATA_FILE));
            }
            if !disk.is_in_place(WAL_FILE) || self.wal.was_tampered_with(&mut probe) {
                // The pool still has all that the WAL had, and after a last checkpoint no WAL is needed.
                self.sequencer.lock_blocking().closed = true;
                futures::executor::block_on(self.shared.scheduler.checkpoint())?;
                return Err(taken_away(WAL_FILE));
            }
            self.mark_writer.record()?;
            self.shared.measure_free_space(disk);
        }
    }
}

fn taken_away(name: &str) -> Error {
    Error::Refused(format!("{name} was deleted, moved, replaced or cut short while in use"))
}
