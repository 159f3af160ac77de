//! Reading the WAL back after a crash.

use std::ops::Range;

use eeva_disk::{ALIGNMENT, AlignedBuf, File};

use super::{WalFile, segments::align_down};
use crate::{
    Result, Version,
    error::IoContext,
    format::{
        WAL_FILE,
        batch::{HEADER_BYTES, Header, LABEL_BYTES, MAX_BATCH_BYTES},
        record::{self, Record},
    },
};

/// What follows the last whole record.
pub(crate) enum ReplayEnd {
    Clean,
    /// Part of a record, and nothing after it. A torn write and later damage look the same.
    Torn,
    /// The WAL continues beyond this damage, so the missing records had been synced.
    Damaged(String),
}

impl ReplayEnd {
    pub(crate) fn damage(&self) -> Option<String> {
        if let Self::Damaged(what) = self { Some(what.clone()) } else { None }
    }

    /// The warning for a torn tail. `last` is the last commit that is left.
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

/// Calls `apply` with each complete record from stream position `start` on, up to any damage.
pub(crate) fn replay(
    wal: &WalFile,
    salt: u64,
    start: u64,
    mut apply: impl FnMut(Record<'_>) -> Result<()>,
) -> Result<ReplayEnd> {
    let file = match &wal.file {
        Some(file) if wal.bytes > LABEL_BYTES => file,
        _ => return Ok(ReplayEnd::Clean),
    };
    let mut reader = BufferedReader::new(file, wal.bytes);
    let FoundBatches { batches, invalid_headers } = find_batches(&mut reader, salt, start)?;
    let mut position = start;
    let mut pending = Vec::new();
    for (index, &(offset, header)) in batches.iter().enumerate() {
        if header.position > position {
            return Ok(ReplayEnd::Damaged(format!(
                "{} bytes of commits that were synced before offset {offset} of {WAL_FILE} are unreadable",
                header.position - position
            )));
        }
        let Some(payload) = header.payload(reader.read(offset, header.batch_bytes())?) else {
            if index + 1 < batches.len() {
                return Ok(ReplayEnd::Damaged(format!(
                    "the synced commits at offset {offset} of {WAL_FILE} fail their checksum"
                )));
            }
            return Ok(ReplayEnd::Torn);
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
    let is_next = |bytes| Header::is_damaged_header_at(bytes, salt, position);
    let is_torn = !pending.is_empty() || invalid_headers.iter().any(is_next);
    Ok(if is_torn { ReplayEnd::Torn } else { ReplayEnd::Clean })
}

#[derive(Default)]
struct FoundBatches {
    /// The batches that reach past the checkpoint, with their offsets, in stream order.
    batches: Vec<(u64, Header)>,
    /// The starts of blocks that resemble a header and are not valid. Most are left from an earlier run.
    invalid_headers: Vec<[u8; HEADER_BYTES]>,
}

/// Examines every block, so that damage cannot hide later batches.
fn find_batches(reader: &mut BufferedReader<'_>, salt: u64, start: u64) -> Result<FoundBatches> {
    let mut found = FoundBatches::default();
    for offset in (LABEL_BYTES..reader.file_bytes).step_by(ALIGNMENT) {
        let block = reader.read(offset, ALIGNMENT)?;
        match Header::decode(block, salt) {
            Some(header) if header.end() > start => found.batches.push((offset, header)),
            Some(_) => {}
            None => {
                let start = block.first_chunk();
                found.invalid_headers.extend(start.filter(|bytes| Header::resembles_header(bytes)));
            }
        }
    }
    found.batches.sort_unstable_by_key(|(_, header)| header.position);
    Ok(found)
}

/// Reads the file in large chunks.
struct BufferedReader<'a> {
    file: &'a File,
    file_bytes: u64,
    buffer: AlignedBuf,
    buffered: Range<u64>,
}

impl<'a> BufferedReader<'a> {
    fn new(file: &'a File, size: u64) -> Self {
        let file_bytes = align_down(size);
        let buffer = AlignedBuf::zeroed(MAX_BATCH_BYTES.min(file_bytes as usize));
        Self { file, file_bytes, buffer, buffered: 0..0 }
    }

    /// Returns fewer than `len` bytes at the end of the file.
    fn read(&mut self, offset: u64, len: usize) -> Result<&[u8]> {
        let end = (offset + len as u64).min(self.file_bytes);
        if offset < self.buffered.start || end > self.buffered.end {
            self.buffered = offset..(offset + self.buffer.len() as u64).min(self.file_bytes);
            let chunk = &mut self.buffer[..(self.buffered.end - offset) as usize];
            self.file.read(offset, chunk).or_could_not("read the log")?;
        }
        Ok(&self.buffer[(offset - self.buffered.start) as usize..][..(end - offset) as usize])
    }
}
