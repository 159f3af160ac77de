//! The thread that watches the files: it marks how far the log is durable, notices when one is taken
//! away, and measures the space beside them.

use std::{thread, time::Duration};

use eeva_disk::Disk;
use parking_lot::Mutex;

use crate::{
    Error, Result,
    core::Core,
    data_file::DataFile,
    format::{DATA_FILE, LOG_FILE, mark::Mark},
    log::Log,
};

const TICK: Duration = Duration::from_millis(500);

/// Writes the two copies of the mark in turn, so that a torn write leaves the one before.
#[derive(Default)]
pub(crate) struct Marker {
    /// The copy written last, and what it says.
    last: Mutex<Option<(usize, Mark)>>,
}

impl Marker {
    pub(crate) fn has_begun(&self) -> bool {
        self.last.lock().is_some()
    }

    /// Does no I/O if the log has not moved. Blocks.
    pub(crate) fn record(&self, log: &Log, data: &DataFile) -> Result<()> {
        let mut last = self.last.lock();
        let mark = log.mark();
        let copy = match *last {
            None => 0,
            Some((_, known)) if known == mark => return Ok(()),
            // Copying a file over the data file changes neither its inode nor, maybe, its length.
            Some((copy, known))
                if data.read_mark(copy, log.salt()).is_ok_and(|found| found != Some(known)) =>
            {
                return Err(Error::Refused(format!("{DATA_FILE} was overwritten while in use")));
            }
            Some((copy, _)) => 1 - copy,
        };
        data.write_mark(copy, mark, log.salt())?;
        *last = Some((copy, mark));
        Ok(())
    }
}

/// Runs until the store stops and the thread is unparked.
pub(crate) fn watch(core: &Core, disk: &dyn Disk) -> Result<()> {
    let mut probe = None;
    loop {
        thread::park_timeout(TICK);
        core.monitor.check()?;
        core.data.check_length()?;
        if !disk.is_in_place(DATA_FILE) {
            return Err(taken_away(DATA_FILE));
        }
        if !disk.is_in_place(LOG_FILE) || core.log.was_tampered_with(&mut probe) {
            // The pool still has all that the log had, and after a last checkpoint no log is needed.
            core.sequencer.lock_blocking().closed = true;
            futures::executor::block_on(core.checkpoint())?;
            return Err(taken_away(LOG_FILE));
        }
        core.marker.record(&core.log, &core.data)?;
        let free_bytes = disk.free_bytes();
        *core.disk_free_bytes.lock() = free_bytes;
    }
}

fn taken_away(name: &str) -> Error {
    Error::Refused(format!("{name} was deleted, moved, replaced or cut short while in use"))
}
