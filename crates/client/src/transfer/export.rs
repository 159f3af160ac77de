//! Copying a table out.

use std::{
    fmt,
    fs::File,
    io::{BufWriter, Write},
    ops::Range,
    path::Path,
};

use super::{
    Output, TransferError,
    sparse::{Dense, SparseWrite},
};
use crate::{
    Error, ScanRange, Table, Version,
    blocking::{Client, Snapshot},
    types::{ZEROS, is_zeros},
};

const WRITE_BUFFER_BYTES: usize = 1 << 20;

/// A table as of one commit, ready to be copied out while others go on changing it.
pub struct Export {
    snapshot: Snapshot,
    table: Table,
    is_cancelled: Box<dyn Fn() -> bool + Send + Sync>,
}

impl fmt::Debug for Export {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Export").field("table", &self.table).finish_non_exhaustive()
    }
}

impl Export {
    /// Opens a snapshot of the table.
    pub fn open(client: &Client, name: &str) -> Result<Self, Error> {
        Self::open_in(client.lasting_snapshot()?, name)
    }

    /// Takes the table as a snapshot shows it, such as a [named snapshot](Client::named_snapshot)
    /// or a [past moment](Client::snapshot_at).
    pub fn open_in(snapshot: Snapshot, name: &str) -> Result<Self, Error> {
        Ok(Self { table: snapshot.table(name)?, snapshot, is_cancelled: Box::new(|| false) })
    }

    /// Makes a copy stop with [`TransferError::Cancelled`] once `is_cancelled` says so.
    #[must_use]
    pub fn cancel_if(self, is_cancelled: impl Fn() -> bool + Send + Sync + 'static) -> Self {
        Self { is_cancelled: Box::new(is_cancelled), ..self }
    }

    /// The table being exported.
    pub fn table(&self) -> &Table {
        &self.table
    }

    /// Writes the table's [bytes](Table::bytes) in order. `progress` is told the number copied so far.
    pub fn to_writer(
        &self,
        output: impl Write,
        progress: impl FnMut(u64),
    ) -> Result<(), TransferError> {
        self.copy(Dense(BufWriter::with_capacity(WRITE_BUFFER_BYTES, output)), progress)
    }

    /// Like [`to_writer`](Self::to_writer). At the end of a regular file, pages of zeros become holes.
    pub fn to_open_file(
        &self,
        file: &File,
        progress: impl FnMut(u64),
    ) -> Result<(), TransferError> {
        self.copy(BufWriter::with_capacity(WRITE_BUFFER_BYTES, file), progress)
    }

    /// Creates a file that only its owner can read, durably. The file appears once the copy is
    /// whole. An existing file is an error, but a pipe or character device is written in place.
    pub fn to_file(&self, path: &Path, progress: impl FnMut(u64)) -> Result<(), TransferError> {
        self.to_output(&Output::new(path), progress)
    }

    /// Like [`to_file`](Self::to_file), with other settings, such as [`Output::replace`].
    pub fn to_output(
        &self,
        output: &Output,
        progress: impl FnMut(u64),
    ) -> Result<(), TransferError> {
        let output = output.create()?;
        self.to_open_file(output.file(), progress)?;
        Ok(output.finish()?)
    }

    fn copy(
        &self,
        mut output: impl SparseWrite,
        mut progress: impl FnMut(u64),
    ) -> Result<(), TransferError> {
        let page_size = self.snapshot.page_size();
        let total = self.table.bytes(page_size);
        let mut copied = 0;
        let written_pages = ScanRange::from(..).newer_than(Version(0));
        let mut scan = self.snapshot.scan(self.table.id, written_pages);
        while let Some(batch) = scan.next_unless(&self.is_cancelled)? {
            for page in batch.pages.iter().filter(|page| !is_zeros(&page.data)) {
                let start = page.number.saturating_mul(page_size as u64);
                if !(copied..total).contains(&start) {
                    return Err(Error::bad_reply("it has a page out of place").into());
                }
                self.add_zeros(&mut output, copied..start, &mut progress)?;
                let length = (total - start).min(page_size as u64);
                output.write_all(&page.data[..length as usize])?;
                copied = start + length;
            }
            progress(copied);
        }
        self.check_cancelled()?;
        self.add_zeros(&mut output, copied..total, &mut progress)?;
        progress(total);
        Ok(output.flush()?)
    }

    fn add_zeros(
        &self,
        output: &mut impl SparseWrite,
        bytes: Range<u64>,
        progress: &mut impl FnMut(u64),
    ) -> Result<(), TransferError> {
        if bytes.is_empty() || output.add_hole(bytes.end - bytes.start)? {
            return Ok(());
        }
        for start in bytes.clone().step_by(ZEROS.len()) {
            self.check_cancelled()?;
            let length = (bytes.end - start).min(ZEROS.len() as u64);
            output.write_all(&ZEROS[..length as usize])?;
            progress(start + length);
        }
        Ok(())
    }

    fn check_cancelled(&self) -> Result<(), TransferError> {
        if (self.is_cancelled)() { Err(TransferError::Cancelled) } else { Ok(()) }
    }
}
