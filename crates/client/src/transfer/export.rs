//! Copying a table out.

use std::{
    fmt,
    io::{BufWriter, Write},
    path::Path,
};

use super::{Output, TransferError};
use crate::{
    Error, Table,
    blocking::{Client, Snapshot},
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

    /// Takes the table as a snapshot shows it, such as a [named snapshot](Client::named_snapshot).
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

    /// Writes every page in order. `progress` is told the number of bytes copied so far.
    pub fn to_writer(
        &self,
        output: impl Write,
        mut progress: impl FnMut(u64),
    ) -> Result<(), TransferError> {
        let mut output = BufWriter::with_capacity(WRITE_BUFFER_BYTES, output);
        let mut page_count = 0;
        let mut bytes = 0;
        let mut scan = self.snapshot.scan(self.table.id, ..);
        while let Some(batch) = scan.next_unless(&self.is_cancelled)? {
            for page in batch.pages {
                output.write_all(&page.data)?;
                page_count += 1;
                bytes += page.data.len() as u64;
            }
            progress(bytes);
        }
        if (self.is_cancelled)() {
            return Err(TransferError::Cancelled);
        }
        if page_count != self.table.page_count {
            return Err(Error::bad_reply("the scan did not cover the table").into());
        }
        Ok(output.flush()?)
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
        self.to_writer(output.file(), progress)?;
        Ok(output.finish()?)
    }
}
