//! Framing replies, with pages encoded straight from the pool's frames.

use bytes::BufMut;
use eeva_engine::PageRef;
use prost::{
    Message,
    encoding::{WireType, encode_key, encode_varint, encoded_len_varint, fixed32},
};

use super::buffer::RecycledBuffer;
use crate::{
    grpc::{PREFIX_BYTES, ResponseSink},
    memory::MemoryPermit,
};

/// The most that a page's number, version, checksum, tags and lengths take.
const PAGE_OVERHEAD_BYTES: usize = 32;
/// The largest encoding of `image` and `image_version`, which only a page without data has.
const IMAGE_BYTES: usize = 18;
/// The most that a reply's prefix, id and hit count take.
const REPLY_OVERHEAD_BYTES: usize = 32;
/// A nested length that is known only afterwards is written as a varint of this fixed width.
const LENGTH_BYTES: usize = 4;

pub(crate) fn reply_bytes(pages: usize, data_bytes: usize) -> usize {
    REPLY_OVERHEAD_BYTES + pages * page_bytes(data_bytes)
}

pub(crate) fn pages_fitting(bytes: usize, data_bytes: usize) -> usize {
    (bytes - REPLY_OVERHEAD_BYTES) / page_bytes(data_bytes)
}

fn page_bytes(data_bytes: usize) -> usize {
    PAGE_OVERHEAD_BYTES + data_bytes.max(IMAGE_BYTES)
}

/// One or more framed messages, and the permit for their memory.
pub(crate) struct Reply {
    pub(crate) bytes: Vec<u8>,
    pub(crate) permit: MemoryPermit,
}

impl Reply {
    pub(crate) fn of(message: &impl Message, permit: MemoryPermit) -> Self {
        let mut bytes = Vec::with_capacity(PREFIX_BYTES + message.encoded_len());
        bytes.put_u8(0);
        bytes.put_u32(message.encoded_len() as u32);
        message.encode(&mut bytes).expect("a vector grows as needed");
        Self { bytes, permit }
    }

    pub(crate) fn send(self, sink: &ResponseSink) {
        sink.send(RecycledBuffer(self.bytes), self.permit);
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Envelope {
    /// A `ScanResponse`.
    Scanned,
    /// A `PipelineResponse` that holds a `ReadResponse`.
    Pipelined { id: u64 },
}

/// Appends one framed message, and removes it again if dropped before [`finish`](Self::finish).
pub(crate) struct PagesEncoder<'a> {
    out: &'a mut Vec<u8>,
    start: usize,
    nested_length_at: Option<usize>,
}

impl<'a> PagesEncoder<'a> {
    pub(crate) fn new(out: &'a mut Vec<u8>, envelope: Envelope) -> Self {
        let start = out.len();
        let mut nested_length_at = None;
        out.put_bytes(0, PREFIX_BYTES);
        if let Envelope::Pipelined { id } = envelope {
            put_varint_field(1, id, out);
            encode_key(2, WireType::LengthDelimited, out);
            nested_length_at = Some(out.len());
            out.put_bytes(0, LENGTH_BYTES);
        }
        Self { out, start, nested_length_at }
    }

    pub(crate) fn push(&mut self, page: PageRef<'_>) {
        let PageRef { number, version, checksum, image, image_version, data, .. } = page;
        let varints = [number.0, version.0, data.len() as u64];
        let checksum = data.is_empty().then_some(checksum);
        let image_version =
            (data.is_empty() && image_version != version).then_some(image_version.0);
        let len = varints.iter().map(|value| 1 + encoded_len_varint(*value)).sum::<usize>()
            + data.len()
            + checksum.map_or(0, |checksum| {
                fixed32::encoded_len(4, &checksum) + 1 + encoded_len_varint(image)
            })
            + image_version.map_or(0, |version| 1 + encoded_len_varint(version));
        encode_key(1, WireType::LengthDelimited, self.out);
        encode_varint(len as u64, self.out);
        put_varint_field(1, number.0, self.out);
        put_varint_field(2, version.0, self.out);
        encode_key(3, WireType::LengthDelimited, self.out);
        encode_varint(data.len() as u64, self.out);
        self.out.extend_from_slice(data);
        if let Some(checksum) = checksum {
            fixed32::encode(4, &checksum, self.out);
            put_varint_field(5, image, self.out);
        }
        if let Some(version) = image_version {
            put_varint_field(6, version, self.out);
        }
    }

    pub(crate) fn finish(mut self, hits: usize) {
        put_varint_field(2, hits as u64, self.out);
        let end = self.out.len();
        if let Some(at) = self.nested_length_at {
            let len = end - at - LENGTH_BYTES;
            for (index, byte) in self.out[at..at + LENGTH_BYTES].iter_mut().enumerate() {
                let more = if index + 1 < LENGTH_BYTES { 0x80 } else { 0 };
                *byte = (len >> (7 * index)) as u8 & 0x7f | more;
            }
        }
        let len = (end - self.start - PREFIX_BYTES) as u32;
        self.out[self.start + 1..][..4].copy_from_slice(&len.to_be_bytes());
        self.start = end;
    }
}

impl Drop for PagesEncoder<'_> {
    fn drop(&mut self) {
        self.out.truncate(self.start);
    }
}

fn put_varint_field(tag: u32, value: u64, out: &mut Vec<u8>) {
    encode_key(tag, WireType::Varint, out);
    encode_varint(value, out);
}
