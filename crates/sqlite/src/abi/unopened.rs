//! The bytes of a database whose table has not been reached.

use super::database_file::DatabaseFile;
use crate::{error::Result, header, scratch::File};

/// SQLite reads the header as it opens a file, and that must succeed. It goes further without a lock
/// only for `nolock` and `immutable`.
pub struct Unopened<'a>(pub &'a DatabaseFile);

impl File for Unopened<'_> {
    fn read(&mut self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        if (offset, buffer.len()) == (0, header::BYTES) { Ok(0) } else { Err(self.0.failure()) }
    }

    fn write(&mut self, _: u64, _: &[u8]) -> Result<()> {
        Err(self.0.failure())
    }

    fn truncate(&mut self, _: u64) -> Result<()> {
        Err(self.0.failure())
    }

    /// Not zero, or SQLite would take it for an empty database and read nothing.
    fn len(&self) -> u64 {
        header::BYTES as u64
    }
}
