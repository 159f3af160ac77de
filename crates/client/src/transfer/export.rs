//! Copying a table out.

use std::{
    fmt,
    fs::{self, File},
    io::{self, BufWriter, Write},
    path::Path,
};

use super::TransferError;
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
    /// Fixes the table's present contents.
    pub fn open(client: &Client, name: &str) -> Result<Self, Error> {
        Self::open_in(client.lasting_snapshot()?, name)
    }

    /// Takes the table as a snapshot shows it, such as a [named one](Client::named_snapshot).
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
        let (mut page_count, mut bytes) = (0, 0);
        for batch in self.snapshot.scan(self.table.id, ..) {
            if (self.is_cancelled)() {
                return Err(TransferError::Cancelled);
            }
            for page in batch?.pages {
                output.write_all(&page.data)?;
                page_count += 1;
                bytes += page.data.len() as u64;
            }
            progress(bytes);
        }
        if page_count != self.table.page_count {
            return Err(Error::bad_reply("the scan did not cover the table").into());
        }
        Ok(output.flush()?)
    }

    /// Creates or replaces a file, durably. Until the copy is whole, `path` stays as it was.
    /// A pipe or a device is written to in place.
    pub fn to_file(&self, path: &Path, progress: impl FnMut(u64)) -> Result<(), TransferError> {
        let (path, permissions) = match fs::metadata(path) {
            // A link is followed, not replaced.
            Ok(old) if old.is_file() => (fs::canonicalize(path)?, Some(old.permissions())),
            Ok(_) => return self.to_writer(File::options().write(true).open(path)?, progress),
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                (std::path::absolute(path)?, None)
            }
            Err(error) => return Err(error.into()),
        };
        let folder = path.parent().unwrap_or(&path);
        let folder_handle = File::open(folder)?;
        let partial = tempfile::Builder::new()
            .prefix(".eeva-export-")
            .make_in(folder, |path| File::create_new(path))?;
        if let Some(permissions) = permissions {
            partial.as_file().set_permissions(permissions)?;
        }
        self.to_writer(partial.as_file(), progress)?;
        partial.as_file().sync_all()?;
        partial.persist(&path).map_err(io::Error::from)?;
        Ok(folder_handle.sync_all()?)
    }
}
