//! Reading the log back.

use std::ops::Range;

use eeva_disk::{ALIGNMENT, AlignedBuf, File};

use super::{FoundLog, segments::align_down};
use crate::{
    Result,
    error::IoContext,
    file::format::{
        LOG_FILE,
        batch::{Header, LABEL_BYTES, MAX_BATCH_BYTES},
        record::{self, Record},
    },
};

/// Calls `apply` with each whole record from the stream's position `start` on, in order. If the log goes on beyond
/// some damage, stops there and returns what the damage is.
pub(crate) fn replay(
    log: &FoundLog,
    salt: u64,
    start: u64,
    mut apply: impl FnMut(Record<'_>) -> Result<()>,
) -> Result<Option<String>> {
    let Some(file) = log.file.as_ref().filter(|_| log.bytes > LABEL_BYTES) else { return Ok(None) };
    let mut window = Window::new(file, log.bytes);
    let batches = find_batches(&mut window, salt, start)?;
    let (mut position, mut pending) = (start, Vec::new());
    for (index, &(offset, header)) in batches.iter().enumerate() {
        if header.position > position {
            return Ok(Some(format!(
                "{} bytes of commits that were synced before offset {offset} of {LOG_FILE} are unreadable",
                header.position - position
            )));
        }
        let Some(payload) = header.payload(window.read(offset, header.batch_bytes())?) else {
            if index + 1 < batches.len() {
                return Ok(Some(format!(
                    "the synced commits at offset {offset} of {LOG_FILE} fail their checksum"
                )));
            }
            tracing::info!("the log ends in a torn write at offset {offset}");
            break;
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
    Ok(None)
}

/// Finds the batches that reach past the checkpoint, with their offsets, in stream order.
///
/// Every block is looked at, so that damage cannot hide the batches after it.
fn find_batches(window: &mut Window<'_>, salt: u64, start: u64) -> Result<Vec<(u64, Header)>> {
    let mut batches = Vec::new();
    for offset in (LABEL_BYTES..window.file_bytes).step_by(ALIGNMENT) {
        let header = Header::decode(window.read(offset, ALIGNMENT)?, salt);
        let needed = header.filter(|header| header.end() > start);
        batches.extend(needed.map(|header| (offset, header)));
    }
    batches.sort_unstable_by_key(|(_, header)| header.position);
    Ok(batches)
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
