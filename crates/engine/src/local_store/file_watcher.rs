//! The thread that watches the files. It writes the WAL's mark, notices a file that is removed or
//! replaced, and measures the disk's free space.

use std::{sync::Arc, thread, time::Duration};

use eeva_disk::Disk;
use parking_lot::Mutex;

use crate::{
    Error, Result,
    commit::Sequencer,
    file::{
        DataFile,
        format::{DATA_FILE, WAL_FILE},
    },
    wal::{MarkWriter, Wal},
};

const TICK: Duration = Duration::from_millis(500);

pub(crate) struct FileWatcher {
    pub(crate) disk: Arc<dyn Disk>,
    pub(crate) data: Arc<DataFile>,
    pub(crate) wal: Arc<Wal>,
    pub(crate) mark_writer: Arc<MarkWriter>,
    pub(crate) sequencer: Arc<Sequencer>,
    /// Cached, because asking the file system may block.
    pub(crate) disk_free_bytes: Arc<Mutex<Option<u64>>>,
}

impl FileWatcher {
    /// Runs until the store stops and the thread is unparked.
    pub(crate) fn run(&self) -> Result<()> {
        let mut probe = None;
        loop {
            thread::park_timeout(TICK);
            self.sequencer.monitor.check()?;
            self.data.check_length()?;
            if !self.disk.is_in_place(DATA_FILE) {
                return Err(taken_away(DATA_FILE));
            }
            if !self.disk.is_in_place(WAL_FILE) || self.wal.was_tampered_with(&mut probe) {
                // The pool still has all that the WAL had, and after a last checkpoint no WAL is needed.
                self.sequencer.lock_blocking().closed = true;
                futures::executor::block_on(self.sequencer.scheduler.checkpoint())?;
                return Err(taken_away(WAL_FILE));
            }
            self.mark_writer.record()?;
            let free_bytes = self.disk.free_bytes();
            *self.disk_free_bytes.lock() = free_bytes;
        }
    }
}

fn taken_away(name: &str) -> Error {
    Error::Refused(format!("{name} was deleted, moved, replaced or cut short while in use"))
}
