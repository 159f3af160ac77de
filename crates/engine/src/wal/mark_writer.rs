//! Recording in the data file how far the WAL is durable.

use std::sync::Arc;

use parking_lot::Mutex;

use super::Wal;
use crate::{
    Result,
    error::refused,
    file::DataFile,
    format::{DATA_FILE, Mark},
};

/// Writes the two copies of the mark alternately, so that a torn write leaves the previous mark.
pub(crate) struct MarkWriter {
    wal: Arc<Wal>,
    data: Arc<DataFile>,
    /// The copy written last, and its contents.
    last: Mutex<Option<(usize, Mark)>>,
}

impl MarkWriter {
    pub(crate) fn new(wal: Arc<Wal>, data: Arc<DataFile>) -> Self {
        Self { wal, data, last: Mutex::default() }
    }

    pub(crate) fn has_begun(&self) -> bool {
        self.last.lock().is_some()
    }

    /// Truncates up to about `bytes` off the WAL's file, and returns whether any were free. Blocks.
    pub(crate) fn shorten_wal(&self, bytes: u64) -> Result<bool> {
        self.wal.shorten(bytes, || {
            let mut last = self.last.lock();
            let mark = self.wal.mark();
            let newest = last.map_or(0, |(copy, _)| copy);
            for copy in [1 - newest, newest] {
                self.data.write_mark(copy, mark, self.wal.salt)?;
            }
            *last = Some((newest, mark));
            Ok(())
        })
    }

    /// Does no I/O if the mark has not changed. Blocks.
    pub(crate) fn record(&self) -> Result<()> {
        let Self { wal, data, .. } = self;
        let mut last = self.last.lock();
        let mark = wal.mark();
        let copy = match *last {
            None => 0,
            Some((_, known)) if known == mark => return Ok(()),
            // Copying a file over the data file changes neither its inode nor, maybe, its length.
            Some((copy, known))
                if data.read_mark(copy, wal.salt).is_ok_and(|found| found != Some(known)) =>
            {
                return refused(format!("{DATA_FILE} was overwritten while in use"));
            }
            Some((copy, _)) => 1 - copy,
        };
        data.write_mark(copy, mark, wal.salt)?;
        *last = Some((copy, mark));
        Ok(())
    }
}
