use super::database_file::DatabaseFile;
use crate::{Result, file::File, format::DATABASE_HEADER_BYTES};

/// A database whose table has not been reached. SQLite reads the header as it opens a file, and that
/// must succeed. It reads more without a lock only for `nolock` and `immutable`.
pub struct Unopened<'a>(pub &'a DatabaseFile);

impl File for Unopened<'_> {
    fn read(&mut self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        let is_header = offset == 0 && buffer.len() == DATABASE_HEADER_BYTES;
        if is_header { Ok(0) } else { Err(self.0.failure()) }
    }

    fn write(&mut self, _: u64, _: &[u8]) -> Result<()> {
        Err(self.0.failure())
    }

    fn truncate(&mut self, _: u64) -> Result<()> {
        Err(self.0.failure())
    }

    /// Not zero, or SQLite would take it for an empty database and read nothing.
    fn len(&self) -> u64 {
        DATABASE_HEADER_BYTES as u64
    }
}
