//! The operations that SQLite needs of a file, and a local file that has them.

use std::io::{self, Read, Seek, SeekFrom, Write};

use tempfile::SpooledTempFile;

use crate::Result;

pub(crate) const MAX_MEMORY_BYTES: usize = 32 << 20;

pub(crate) trait File {
    /// Fills as much of `buffer` as the file has, and returns the number of bytes.
    fn read(&mut self, offset: u64, buffer: &mut [u8]) -> Result<usize>;
    fn write(&mut self, offset: u64, data: &[u8]) -> Result<()>;
    fn truncate(&mut self, len: u64) -> Result<()>;
    fn len(&self) -> u64;
}

/// Bytes that vanish with the process: in memory, and past a limit in an unnamed file.
pub(crate) struct SpillFile {
    file: SpooledTempFile,
    len: u64,
    /// The file's position, if known. Most access is sequential, and needs no seek.
    cursor: Option<u64>,
}

impl SpillFile {
    pub fn new() -> Self {
        Self { file: SpooledTempFile::new(MAX_MEMORY_BYTES), len: 0, cursor: None }
    }

    fn transfer_at(
        &mut self,
        offset: u64,
        len: usize,
        transfer: impl FnOnce(&mut SpooledTempFile) -> io::Result<()>,
    ) -> Result<()> {
        if self.cursor.take() != Some(offset) {
            self.file.seek(SeekFrom::Start(offset))?;
        }
        transfer(&mut self.file)?;
        self.cursor = Some(offset + len as u64);
        Ok(())
    }
}

impl File for SpillFile {
    fn read(&mut self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        let len = self.len.saturating_sub(offset).min(buffer.len() as u64) as usize;
        self.transfer_at(offset, len, |file| file.read_exact(&mut buffer[..len]))?;
        Ok(len)
    }

    fn write(&mut self, offset: u64, data: &[u8]) -> Result<()> {
        self.transfer_at(offset, data.len(), |file| file.write_all(data))?;
        self.len = self.len.max(offset + data.len() as u64);
        Ok(())
    }

    fn truncate(&mut self, len: u64) -> Result<()> {
        self.file.set_len(len)?;
        self.len = len;
        Ok(())
    }

    fn len(&self) -> u64 {
        self.len
    }
}
