//! Reads: `Read`, and those on a `Pipeline`.

use std::time::Instant;

use eeva_engine::{
    Access, LoadedRead, LoadingRead, PageId, PageNo, PageRef, PreparedRead, ReadBatch, StartedRead,
    TableId,
};
use eeva_proto::{ReadRequest, ReadResponse};
use tonic::{Result, Status};

use super::{Call, convert, status};
use crate::{
    grpc::{
        DecodeLimiter,
        framing::{Envelope, PagesEncoder, Reply, pages_fitting, reply_bytes},
    },
    limits::MAX_REPLY_BYTES,
    memory::MemoryPermit,
};

/// A validated `ReadRequest`.
pub(super) struct Read {
    table: TableId,
    pub(super) pages: Vec<PageNo>,
    access: Access,
    snapshot: u64,
    least_version: u64,
    pub(super) reply_bytes: usize,
}

/// A read that went to the disk, with the permit for its reply.
pub(super) struct Miss<Stage> {
    pub(super) stage: Stage,
    pub(super) began: Instant,
    pub(super) permit: MemoryPermit,
    pub(super) reply_bytes: usize,
}

impl<'a> Miss<LoadingRead<'a>> {
    pub(super) async fn loaded(self) -> Result<Miss<LoadedRead<'a>>> {
        let Self { stage, began, permit, reply_bytes } = self;
        Ok(Miss { stage: stage.loaded().await.map_err(status)?, began, permit, reply_bytes })
    }
}

/// A read that must wait for more than the local disk.
pub(super) struct WaitingRead<'a> {
    pub(super) read: Read,
    /// `None` if the read has not started.
    pub(super) prepared: Option<PreparedRead<'a>>,
}

impl Call {
    pub(super) fn max_pages_per_read(&self) -> usize {
        pages_fitting(MAX_REPLY_BYTES, self.store().page_size())
    }

    pub(super) fn parse_read(&self, request: ReadRequest) -> Result<Read> {
        let count = request.pages.len();
        let limit = self.max_pages_per_read();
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
            least_version: request.least_version,
            reply_bytes: reply_bytes(count, self.store().page_size()),
        })
    }

    /// Warms the CPU cache. Uses the latest state for all reads, since most pages of a snapshot are
    /// still the latest.
    pub(super) fn prefetch<'r>(&self, reads: impl Iterator<Item = &'r Read>) {
        let pages_of =
            |read: &'r Read| read.pages.iter().map(|&number| PageId { table: read.table, number });
        self.store().latest().prefetch(reads.flat_map(pages_of));
    }

    /// `None` if the read must first wait for the read lease or for its `least_version`.
    pub(super) fn start_read<'a>(
        &self,
        batch: &mut ReadBatch<'a>,
        read: &Read,
        has_read_lease: bool,
    ) -> Option<Result<StartedRead<'a>>> {
        if !self.shows(read.least_version) || (read.snapshot == 0 && !has_read_lease) {
            return None;
        }
        let snapshot = convert::snapshot(read.snapshot);
        Some(batch.start(snapshot, read.table, &read.pages, read.access).map_err(status))
    }

    /// Waits for admission, then for the remote, and only then for the reply's memory, so that an
    /// outage of the remote cannot starve hits of memory.
    async fn wait_for_read<'a>(
        &'a self,
        WaitingRead { read, prepared }: WaitingRead<'a>,
    ) -> Result<(PreparedRead<'a>, MemoryPermit)> {
        let prepare = || {
            let reader = self.reader(read.snapshot)?;
            reader.prepare(read.table, &read.pages, read.access).map_err(status)
        };
        let mut prepared = match prepared {
            Some(prepared) => prepared,
            None => {
                self.admit_read(read.snapshot, read.least_version).await?;
                prepare()?
            }
        };
        prepared.fetch().await.map_err(status)?;
        if let Some(permit) = self.account.try_reserve_reply(read.reply_bytes) {
            return Ok((prepared, permit));
        }
        // A slow client must keep neither old versions nor fetch memory. The pages stay in the disk cache.
        drop(prepared);
        let permit = self.account.reserve_reply(read.reply_bytes).await;
        Ok((prepare()?, permit))
    }

    pub(super) async fn read(
        &self,
        request: ReadRequest,
        limiter: &DecodeLimiter,
    ) -> Result<ReadResponse> {
        let read = self.parse_read(request)?;
        let _timer = self.service.latencies.read.start_timer();
        limiter.end_request();
        let count = read.pages.len();
        let (prepared, permit) = self.wait_for_read(WaitingRead { read, prepared: None }).await?;
        limiter.hold_reply(permit);
        let mut pages = Vec::with_capacity(count);
        let add = |page: PageRef<'_>| pages.push(convert::page(page));
        let hits = prepared.finish(add).await.map_err(status)? as u32;
        Ok(ReadResponse { pages, hits })
    }

    /// Finishes a pipelined read that has to wait.
    pub(super) async fn finish_read(&self, id: u64, waiting: WaitingRead<'_>) -> Result<Reply> {
        let _timer = self.service.latencies.read.start_timer();
        let reply_bytes = waiting.read.reply_bytes;
        let (prepared, permit) = self.wait_for_read(waiting).await?;
        let mut bytes = Vec::with_capacity(reply_bytes);
        let mut encoder = PagesEncoder::new(&mut bytes, Envelope::Pipelined { id });
        let hits = prepared.finish(|page| encoder.push(page)).await.map_err(status)?;
        encoder.finish(hits);
        Ok(Reply { bytes, permit })
    }
}
