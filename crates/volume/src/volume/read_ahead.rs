//! Finding sequential reads, and keeping the pages that are fetched ahead of them.
//!
//! The kernel reads ahead by only 128 KiB, which is too little if pages come from a bucket.

use std::{collections::VecDeque, ops::Range, sync::Arc};

use bytes::Bytes;
use eeva_client::Access;
use futures::future::{BoxFuture, Shared};

/// Pages are fetched ahead in aligned *chunks* of this size.
pub(super) const CHUNK_BYTES: u64 = 256 << 10;
const MAX_CHUNKS: usize = 256;
/// Every read begins or continues a stream, so look-ups must not displace a scan's stream quickly.
const MAX_STREAMS: usize = 256;
/// A stream is a scan once it has this many bytes, from more than one read.
const MIN_SCAN_BYTES: u64 = 64 << 10;
/// A stream of at least a chunk is read ahead by its own length, up to this.
const MAX_WINDOW_BYTES: u64 = 4 << 20;

/// Gives a chunk's pages, or `None` if they could not be read.
pub(super) type ChunkLoad = Shared<BoxFuture<'static, Option<Arc<[Bytes]>>>>;

/// Reads that each begin where the one before has ended.
struct Stream {
    inode: u64,
    read: Range<u64>,
    /// The first chunk that has not been fetched ahead.
    next_chunk: u64,
}

struct Chunk {
    inode: u64,
    number: u64,
    load: ChunkLoad,
}

#[derive(Default)]
pub(super) struct ReadAhead {
    /// The least recently used comes first.
    streams: VecDeque<Stream>,
    /// The oldest comes first. No page of a chunk has changed since its load began.
    chunks: VecDeque<Chunk>,
}

impl ReadAhead {
    /// Returns the read's tag, and the chunks to fetch ahead now.
    pub fn note_read(&mut self, inode: u64, bytes: Range<u64>) -> (Access, Range<u64>) {
        let continues = |stream: &Stream| stream.inode == inode && stream.read.end == bytes.start;
        let found = self.streams.iter().rposition(continues);
        let Some(mut stream) = found.and_then(|index| self.streams.remove(index)) else {
            if self.streams.len() == MAX_STREAMS {
                self.streams.pop_front();
            }
            self.streams.push_back(Stream { inode, read: bytes, next_chunk: 0 });
            return (Access::Get, 0..0);
        };
        stream.read.end = bytes.end;
        let length = stream.read.end - stream.read.start;
        let mut ahead = 0..0;
        if length >= CHUNK_BYTES {
            let first = stream.next_chunk.max(bytes.end.div_ceil(CHUNK_BYTES));
            stream.next_chunk = (bytes.end + length.min(MAX_WINDOW_BYTES)).div_ceil(CHUNK_BYTES);
            ahead = first..stream.next_chunk;
        }
        self.streams.push_back(stream);
        (if length >= MIN_SCAN_BYTES { Access::Scan } else { Access::Get }, ahead)
    }

    pub fn insert(&mut self, inode: u64, number: u64, load: ChunkLoad) {
        if self.chunks.len() == MAX_CHUNKS {
            self.chunks.pop_front();
        }
        self.chunks.push_back(Chunk { inode, number, load });
    }

    pub fn get(&self, inode: u64, number: u64) -> Option<ChunkLoad> {
        let found = self.chunks.iter().find(|chunk| (chunk.inode, chunk.number) == (inode, number));
        found.map(|chunk| chunk.load.clone())
    }

    /// Drops the chunks that overlap these bytes of a file.
    pub fn remove(&mut self, inode: u64, bytes: Range<u64>) {
        let numbers = bytes.start / CHUNK_BYTES..bytes.end.div_ceil(CHUNK_BYTES);
        self.chunks.retain(|chunk| chunk.inode != inode || !numbers.contains(&chunk.number));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stream_among_look_ups_is_a_scan_and_each_chunk_is_fetched_once() {
        let mut read_ahead = ReadAhead::default();
        let mut fetched = Vec::new();
        for step in 0..1024 {
            let offset = step * 32_768;
            let (access, ahead) = read_ahead.note_read(7, offset..offset + 32_768);
            assert_eq!(access == Access::Scan, step > 0);
            fetched.extend(ahead);
            let elsewhere = (1 << 30) + step * 7919 % 1024 * (1 << 20);
            assert_eq!(
                read_ahead.note_read(7, elsewhere..elsewhere + 131_072),
                (Access::Get, 0..0)
            );
        }
        assert_eq!(fetched, Vec::from_iter(1..(32 + 4) * 4));
    }
}
