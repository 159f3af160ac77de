//! The thread that watches the files: it marks how far the log is durable, notices when one is taken
//! away, and measures the space beside them.

use std::{sync::Arc, thread, time::Duration};

use eeva_disk::Disk;
use parking_lot::Mutex;

use crate::{
    Error, Result,
    commit::Sequencer,
    file::{
        DataFile,
        format::{DATA_FILE, LOG_FILE},
    },
    health::Monitor,
    log::{Log, Marker},
    schedule::Schedule,
};

const TICK: Duration = Duration::from_millis(500);

pub(crate) struct Watcher {
    pub(crate) disk: Arc<dyn Disk>,
    pub(crate) data: Arc<DataFile>,
    pub(crate) log: Arc<Log>,
    pub(crate) marker: Arc<Marker>,
    pub(crate) sequencer: Arc<Sequencer>,
    pub(crate) schedule: Arc<Schedule>,
    pub(crate) monitor: Arc<Monitor>,
    /// Kept here because asking the file system may block.
    pub(crate) disk_free_bytes: Arc<Mutex<Option<u64>>>,
}

impl Watcher {
    /// Runs until the store stops and the thread is unparked.
    pub(crate) fn run(&self) -> Result<()> {
        let mut probe = None;
        loop {
            thread::park_timeout(TICK);
            self.monitor.check()?;
            self.data.check_length()?;
            if !self.disk.is_in_place(DATA_FILE) {
                return Err(taken_away(DATA_FILE));
            }
            if !self.disk.is_in_place(LOG_FILE) || self.log.was_tampered_with(&mut probe) {
                // The pool still has all that the log had, and after a last checkpoint no log is needed.
                self.sequencer.ledger.lock_blocking().closed = true;
                futures::executor::block_on(self.schedule.checkpoint())?;
                return Err(taken_away(LOG_FILE));
            }
            self.marker.record()?;
            let free_bytes = self.disk.free_bytes();
            *self.disk_free_bytes.lock() = free_bytes;
        }
    }
}

fn taken_away(name: &str) -> Error {
    Error::Refused(format!("{name} was deleted, moved, replaced or cut short while in use"))
}
