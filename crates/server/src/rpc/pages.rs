//! Reads, encoded straight from the pool's frames.

use std::time::Instant;

use bytes::BufMut;
use eeva_engine::{Access, ArrivedRead, PageNo, PageRef, StartedRead, TableId};
use eeva_proto::ReadRequest;
use prost::encoding::{WireType, encode_key, encode_varint, encoded_len_varint, fixed32};
use tonic::Status;

use super::{
    Call, MAX_REPLY_BYTES,
    convert::{self, status},
    outbound::{PREFIX_BYTES, Reply},
};
use crate::budget::Grant;

/// The most that a page's number, version, checksum, tags and lengths take.
const PAGE_OVERHEAD_BYTES: usize = 32;
/// The same for a reply's prefix, id and hit count.
const REPLY_OVERHEAD_BYTES: usize = 32;
/// A nested length that is known only afterwards is written as a varint of this fixed width.
const LENGTH_BYTES: usize = 4;

pub(super) fn reply_bytes(pages: usize, data_bytes: usize) -> usize {
    REPLY_OVERHEAD_BYTES + pages * (PAGE_OVERHEAD_BYTES + data_bytes)
}

pub(super) fn pages_fitting(bytes: usize, data_bytes: usize) -> usize {
    (bytes - REPLY_OVERHEAD_BYTES) / (PAGE_OVERHEAD_BYTES + data_bytes)
}

#[derive(Clone, Copy)]
pub(super) enum Envelope {
    /// A `ReadResponse` or a `ScanResponse`, which have the same fields.
    Bare,
    /// A `PipelineResponse` that holds a `ReadResponse`.
    Pipelined { id: u64 },
}

/// Appends one framed message. Dropping it before [`finish`](Self::finish) takes that back.
pub(super) struct PagesEncoder<'a> {
    out: &'a mut Vec<u8>,
    start: usize,
    nested_length_at: Option<usize>,
}

impl<'a> PagesEncoder<'a> {
    pub(super) fn new(out: &'a mut Vec<u8>, envelope: Envelope) -> Self {
        let (start, mut nested_length_at) = (out.len(), None);
        out.put_bytes(0, PREFIX_BYTES);
        if let Envelope::Pipelined { id } = envelope {
            put_varint_field(1, id, out);
            encode_key(2, WireType::LengthDelimited, out);
            nested_length_at = Some(out.len());
            out.put_bytes(0, LENGTH_BYTES);
        }
        Self { out, start, nested_length_at }
    }

    pub(super) fn push(&mut self, PageRef { number, version, checksum, data, .. }: PageRef<'_>) {
        let varints = [number.0, version.0, data.len() as u64];
        let checksum = data.is_empty().then_some(checksum);
        let len = varints.iter().map(|value| 1 + encoded_len_varint(*value)).sum::<usize>()
            + data.len()
            + checksum.map_or(0, |checksum| fixed32::encoded_len(4, &checksum));
        encode_key(1, WireType::LengthDelimited, self.out);
        encode_varint(len as u64, self.out);
        put_varint_field(1, number.0, self.out);
        put_varint_field(2, version.0, self.out);
        encode_key(3, WireType::LengthDelimited, self.out);
        encode_varint(data.len() as u64, self.out);
        self.out.extend_from_slice(data);
        if let Some(checksum) = checksum {
            fixed32::encode(4, &checksum, self.out);
        }
    }

    pub(super) fn finish(mut self, hits: usize) {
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

/// A validated `ReadRequest`.
pub(super) struct Read {
    table: TableId,
    pub(super) pages: Vec<PageNo>,
    access: Access,
    snapshot: u64,
    pub(super) reply_bytes: usize,
}

/// A read that had to go to the disk, with the memory for its reply set aside.
pub(super) struct Miss<Stage> {
    stage: Stage,
    began: Instant,
    grant: Grant,
    pub(super) reply_bytes: usize,
}

impl<'a> Miss<StartedRead<'a>> {
    pub(super) async fn arrival(self) -> Result<Miss<ArrivedRead<'a>>, Status> {
        let Self { stage, began, grant, reply_bytes } = self;
        Ok(Miss { stage: stage.arrival().await.map_err(status)?, began, grant, reply_bytes })
    }
}

impl Call {
    pub(super) fn max_pages_per_read(&self) -> usize {
        pages_fitting(MAX_REPLY_BYTES, self.store().page_size())
    }

    pub(super) fn parse_read(&self, request: ReadRequest) -> Result<Read, Status> {
        let (count, limit) = (request.pages.len(), self.max_pages_per_read());
        if count > limit {
            return Err(Status::invalid_argument(format!(
                "a read takes at most {limit} pages, not {count}"
            )));
        }
        Ok(Read {
            table: TableId(request.table),
            access: convert::access(request.access)?,
            pages: request.pages.into_iter().map(PageNo).collect(),
            snapshot: request.snapshot,
            reply_bytes: reply_bytes(count, self.store().page_size()),
        })
    }

    /// Appends the reply to `out` if that needs no waiting. Errors are left for [`Call::fetch`].
    pub(super) fn read_resident(&self, envelope: Envelope, read: &Read, out: &mut Vec<u8>) -> bool {
        let (started, mut encoder) = (Instant::now(), PagesEncoder::new(out, envelope));
        let reader = self.reader(read.snapshot).ok();
        let hits = reader.map(|it| {
            it.read_resident(read.table, &read.pages, read.access, |page| encoder.push(page))
        });
        let Some(Ok(Some(hits))) = hits else { return false };
        encoder.finish(hits);
        self.service.latencies.read.observe(started.elapsed().as_secs_f64());
        true
    }

    /// Starts a read, if neither a frame nor memory has to be waited for. Errors are left likewise.
    pub(super) fn start_miss(&self, read: &Read) -> Option<Miss<StartedRead<'_>>> {
        let (began, grant) = (Instant::now(), self.account.try_later_reply(read.reply_bytes)?);
        let reader = self.reader(read.snapshot).ok()?;
        let stage = reader.start_read(read.table, &read.pages, read.access).ok()??;
        Some(Miss { stage, began, grant, reply_bytes: read.reply_bytes })
    }

    /// Appends the reply to `out`, and returns what it is charged to.
    pub(super) fn finish_miss(
        &self,
        envelope: Envelope,
        miss: Miss<ArrivedRead<'_>>,
        out: &mut Vec<u8>,
    ) -> Grant {
        let mut encoder = PagesEncoder::new(out, envelope);
        let hits = miss.stage.finish(|page| encoder.push(page));
        encoder.finish(hits);
        self.service.latencies.read.observe(miss.began.elapsed().as_secs_f64());
        miss.grant
    }

    pub(super) async fn read(
        &self,
        envelope: Envelope,
        request: ReadRequest,
    ) -> Result<Reply, Status> {
        self.fetch(envelope, self.parse_read(request)?).await
    }

    pub(super) async fn fetch(&self, envelope: Envelope, read: Read) -> Result<Reply, Status> {
        let _timer = self.service.latencies.read.start_timer();
        let grant = self.account.reply(read.reply_bytes).await;
        let mut bytes = Vec::with_capacity(read.reply_bytes);
        let mut encoder = PagesEncoder::new(&mut bytes, envelope);
        let reader = self.reader(read.snapshot)?;
        let hits =
            reader.read_with(read.table, &read.pages, read.access, |page| encoder.push(page));
        let hits = hits.await.map_err(status)?;
        encoder.finish(hits);
        Ok(Reply { bytes, grant })
    }
}
