//! Opening the WAL's file at a start, and making it fit for writing.

use std::io::{self, ErrorKind};

use eeva_disk::{ALIGNMENT, AlignedBuf, Disk, File, Persist};

use super::segments::{align_down, initial_bytes};
use crate::{
    Result,
    error::{IoContext, damaged},
    format::{
        Mark, StoreId, Superblock, WAL_FILE,
        batch::{self, LABEL_BYTES},
    },
};

/// A label and two blocks to write to.
const MIN_FILE_BYTES: u64 = LABEL_BYTES + 2 * ALIGNMENT as u64;

/// Labels a WAL and gives it its first segments, durably. Existing batches stay.
pub(crate) fn format(file: &File, store_id: &StoreId, limit_bytes: u64) -> io::Result<()> {
    file.write(0, &batch::label(store_id, 0), Persist::Later)?;
    let end = align_down(file.size()?);
    let missing = (LABEL_BYTES + initial_bytes(limit_bytes)).saturating_sub(end);
    file.write_zeros(end, missing)?;
    file.sync()
}

pub(crate) struct WalFile {
    pub(super) file: Option<File>,
    pub(super) bytes: u64,
    /// From the label, if there is one.
    generation: Option<u64>,
}

impl WalFile {
    /// Changes nothing. Another store's WAL is refused, since that store may need it.
    pub(crate) fn open(disk: &dyn Disk, store_id: &StoreId) -> Result<Self> {
        let file = match disk.open(WAL_FILE) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                return Ok(Self { file: None, bytes: 0, generation: None });
            }
            opened => opened.or_could_not("open the log")?,
        };
        let bytes = file.size().or_could_not("measure the log")?;
        let mut label = AlignedBuf::zeroed(ALIGNMENT);
        if bytes >= LABEL_BYTES {
            file.read(0, &mut label).or_could_not("read the log")?;
        }
        match batch::decode_label(&label) {
            Some((owner, _)) if owner != *store_id => {
                damaged(format!("{WAL_FILE} is not this store's log, and must be moved away"))
            }
            label => Ok(Self { file: Some(file), bytes, generation: label.map(|label| label.1) }),
        }
    }

    pub(crate) fn is_labelled(&self) -> bool {
        self.generation.is_some()
    }

    /// Whether a server has used this WAL with a later copy of the data file.
    pub(crate) fn is_newer_than(&self, superblock: &Superblock) -> bool {
        self.generation > Some(superblock.generation)
    }

    /// What is wrong with the file as a whole, if anything.
    pub(crate) fn defect(&self, superblock: &Superblock, mark: Option<Mark>) -> Option<String> {
        let bytes = self.bytes;
        let expected = mark.map_or(0, |mark| mark.log_bytes);
        if self.file.is_none() {
            Some(format!("{WAL_FILE} is missing"))
        } else if bytes < expected {
            Some(format!("{WAL_FILE} is cut short, from {expected} to {bytes} bytes"))
        } else if bytes < MIN_FILE_BYTES {
            Some(format!("{WAL_FILE} is cut short"))
        } else if self.generation.is_none() && (mark.is_some() || superblock.format == 1) {
            Some(format!("the start of {WAL_FILE} is overwritten"))
        } else {
            None
        }
    }

    /// Returns a file with no defect, whose length is durable. Call only once any loss has been
    /// accepted, since a repaired file may hide the loss from the next start.
    pub(crate) fn repair(
        self,
        disk: &dyn Disk,
        store_id: &StoreId,
        limit_bytes: u64,
    ) -> Result<File> {
        let is_intact = self.generation.is_some() && self.bytes >= MIN_FILE_BYTES;
        let repair = || {
            let file = self.file.map_or_else(|| disk.create(WAL_FILE), Ok)?;
            // What a killed process wrote may be visible without being durable.
            if is_intact { file.sync() } else { format(&file, store_id, limit_bytes) }?;
            disk.sync_directory().map(|()| file)
        };
        repair().or_could_not("prepare the log")
    }
}
