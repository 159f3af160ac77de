//! Files with holes: runs of zeros that take no space, and no time to pass over.

use std::{
    fs::File,
    io::{self, BufWriter, Read, Seek, SeekFrom, Write},
};

use rustix::io::Errno;

/// An input that may know where it holds only zeros.
pub trait SparseRead: Read {
    /// Passes over the whole blocks of `block_bytes` that are known to be zeros, and returns how many
    /// bytes that was.
    fn skip_hole(&mut self, block_bytes: u64) -> io::Result<u64>;
}

impl SparseRead for File {
    fn skip_hole(&mut self, block_bytes: u64) -> io::Result<u64> {
        let metadata = self.metadata()?;
        if !metadata.is_file() {
            return Ok(0);
        }
        let Ok(start) = self.stream_position() else { return Ok(0) };
        let hole_end = match rustix::fs::seek(&self, rustix::fs::SeekFrom::Data(start)) {
            Ok(data) => data,
            Err(Errno::NXIO) => metadata.len(),
            // The file system doesn't report holes.
            Err(_) => return Ok(0),
        };
        let hole = hole_end.saturating_sub(start);
        let skipped = hole - hole.checked_rem(block_bytes).unwrap_or(0);
        self.seek(SeekFrom::Start(start + skipped))?;
        Ok(skipped)
    }
}

/// An output that may be able to leave zeros out.
pub(super) trait SparseWrite: Write {
    /// Adds `bytes` zeros as a hole. Returns `false`, and does nothing, if they must be written.
    fn add_hole(&mut self, bytes: u64) -> io::Result<bool>;
}

impl SparseWrite for BufWriter<&File> {
    fn add_hole(&mut self, bytes: u64) -> io::Result<bool> {
        self.flush()?;
        let mut file = *self.get_ref();
        let metadata = file.metadata()?;
        // Anywhere but at the end of a regular file, old bytes would show through the hole.
        if !metadata.is_file() || file.stream_position().ok() != Some(metadata.len()) {
            return Ok(false);
        }
        // A seek alone would add nothing to a file that ends in a hole, or is open for appending.
        file.set_len(metadata.len().saturating_add(bytes))?;
        file.seek(SeekFrom::End(0))?;
        Ok(true)
    }
}

/// A stream without holes.
pub(super) struct Dense<T>(pub T);

impl<R: Read> Read for Dense<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer)
    }
}

impl<R: Read> SparseRead for Dense<R> {
    fn skip_hole(&mut self, _: u64) -> io::Result<u64> {
        Ok(0)
    }
}

impl<W: Write> Write for Dense<W> {
    fn write(&mut self, buffer: &[u8]) -> io::Result<usize> {
        self.0.write(buffer)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

impl<W: Write> SparseWrite for Dense<W> {
    fn add_hole(&mut self, _: u64) -> io::Result<bool> {
        Ok(false)
    }
}
