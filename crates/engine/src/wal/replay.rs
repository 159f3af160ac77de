//! Reading the log back.

use std::ops::Range;

use eeva_disk::{ALIGNMENT, AlignedBuf, File};

use super::{WalFile, segments::align_down};
use crate::{
    Result, Version,
    error::IoContext,
    file::format::{
        WAL_FILE,
        batch::{HEADER_BYTES, Header, LABEL_BYTES, MAX_BATCH_BYTES},
        record::{self, Record},
    },
};

/// What follows the last whole record.
pub(crate) enum End {
    Clean,
    /// Part of a record, and nothing after it. A torn write and later damage look the same.
    Torn,
    /// The log goes on beyond this damage, so what is missing had been synced.
    Damaged(String),
}

impl End {
    pub(crate) fn damage(&self) -> Option<String> {
        if let Self::Damaged(what) = self { Some(what.clone()) } else { None }
    }

    /// What to tell the operator of a torn end. `last` is the last commit that is left.
    pub(crate) fn dropped_after(&self, last: Version) -> Option<String> {
        matches!(self, Self::Torn).then(|| {
            format!(
                "{WAL_FILE} ends in an incomplete or damaged record after version {last}, which is dropped. \
                 If a crash cut its write short, it was never acknowledged as synced; if the disk damaged it \
                 later, the last commits are lost"
            )
        })
    }
}

/// Calls `apply` with each whole record from the stream's position `start` on, in order, up to any damage.
pub(crate) fn replay(
    wal: &WalFile,
    salt: u64,
    start: u64,
    mut apply: impl FnMut(Record<'_>) -> Result<()>,
) -> Result<End> {
    let Some(file) = wal.file.as_ref().filter(|_| wal.bytes > LABEL_BYTES) else {
        return Ok(End::Clean);
    };
    let mut window = Window::new(file, wal.bytes);
    let Found { batches, misfits } = find_batches(&mut window, salt, start)?;
    let (mut position, mut pending) = (start, Vec::new());
    for (index, &(offset, header)) in batches.iter().enumerate() {
        if header.position > position {
            return Ok(End::Damaged(format!(
                "{} bytes of commits that were synced before offset {offset} of {WAL_FILE} are unreadable",
                header.position - position
            )));
        }
        let Some(payload) = header.payload(window.read(offset, header.batch_bytes())?) else {
            if index + 1 < batches.len() {
                return Ok(End::Damaged(format!(
                    "the synced commits at offset {offset} of {WAL_FILE} fail their checksum"
                )));
            }
            return Ok(End::Torn);
        };
        // Only the first batch can begin before the checkpoint.
        pending.extend(payload.get((position - header.position) as usize..).unwrap_or_default());
        position = position.max(header.end());

        let mut rest = &pending[..];
        while let Some(record) = record::decode(&mut rest) {
            apply(record)?;
        }
        pending.drain(..pending.len() - rest.len());
    }
    let is_next = |bytes| Header::is_damaged_one_for(bytes, salt, position);
    Ok(if !pending.is_empty() || misfits.iter().any(is_next) { End::Torn } else { End::Clean })
}

#[derive(Default)]
struct Found {
    /// Those that reach past the checkpoint, with their offsets, in stream order.
    batches: Vec<(u64, Header)>,
    /// The starts of blocks that resemble a header and are not valid. Most are left from an earlier run.
    misfits: Vec<[u8; HEADER_BYTES]>,
}

/// Every block is looked at, so that damage cannot hide the batches after it.
fn find_batches(window: &mut Window<'_>, salt: u64, start: u64) -> Result<Found> {
    let mut found = Found::default();
    for offset in (LABEL_BYTES..window.file_bytes).step_by(ALIGNMENT) {
        let block = window.read(offset, ALIGNMENT)?;
        match Header::decode(block, salt) {
            Some(header) if header.end() > start => found.batches.push((offset, header)),
            Some(_) => {}
            None => {
                found.misfits.extend(block.first_chunk().filter(|it| Header::resembles_one(it)))
            }
        }
    }
    found.batches.sort_unstable_by_key(|(_, header)| header.position);
    Ok(found)
}

/// Reads the file in large pieces.
struct Window<'a> {
    file: &'a File,
    file_bytes: u64,
    buffer: AlignedBuf,
    held: Range<u64>,
}

impl<'a> Window<'a> {
    fn new(file: &'a File, size: u64) -> Self {
        let file_bytes = align_down(size);
        let buffer = AlignedBuf::zeroed(MAX_BATCH_BYTES.min(file_bytes as usize));
        Self { file, file_bytes, buffer, held: 0..0 }
    }

    /// Returns fewer than `len` bytes at the end of the file.
    fn read(&mut self, offset: u64, len: usize) -> Result<&[u8]> {
        let end = (offset + len as u64).min(self.file_bytes);
        if offset < self.held.start || end > self.held.end {
            self.held = offset..(offset + self.buffer.len() as u64).min(self.file_bytes);
            let piece = &mut self.buffer[..(self.held.end - offset) as usize];
            self.file.read(offset, piece).or_could_not("read the log")?;
        }
        Ok(&self.buffer[(offset - self.held.start) as usize..(end - self.held.start) as usize])
    }
}
