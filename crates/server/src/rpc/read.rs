//! Reads: `Read`, and those on a `Pipeline`.

use std::time::Instant;

use eeva_engine::{Access, ArrivedRead, PageId, PageNo, PageRef, ReadBatch, StartedRead, TableId};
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

impl<'a> Miss<StartedRead<'a>> {
    pub(super) async fn arrival(self) -> Result<Miss<ArrivedRead<'a>>> {
        let Self { stage, began, permit, reply_bytes } = self;
        Ok(Miss { stage: stage.arrival().await.map_err(status)?, began, permit, reply_bytes })
    }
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

    /// Starts a read, unless it must first wait for a frame, the remote, the read lease or its
    /// `least_version`. An error also gives `None`, and [`Call::fetch`] then reports the error.
    pub(super) fn start_read<'a>(
        &self,
        batch: &mut ReadBatch<'a>,
        read: &Read,
        has_read_lease: bool,
    ) -> Option<StartedRead<'a>> {
        if !self.shows(read.least_version) || (read.snapshot == 0 && !has_read_lease) {
            return None;
        }
        batch.start(convert::snapshot(read.snapshot), read.table, &read.pages, read.access).ok()?
    }

    /// Admits a read and fetches its remote pages. Call this before reserving the reply's memory,
    /// so that a remote outage cannot starve hits.
    async fn bring_near(&self, read: &Read) -> Result<()> {
        self.admit_read(read.snapshot, read.least_version).await?;
        if self.service.remote.is_none() {
            return Ok(());
        }
        let reader = self.reader(read.snapshot)?;
        // Boxed, to keep the fetch out of every read's future.
        Box::pin(reader.bring_near(read.table, &read.pages, read.access)).await.map_err(status)
    }

    pub(super) async fn read(
        &self,
        request: ReadRequest,
        limiter: &DecodeLimiter,
    ) -> Result<ReadResponse> {
        let read = self.parse_read(request)?;
        let _timer = self.service.latencies.read.start_timer();
        self.bring_near(&read).await?;
        limiter.reserve_reply(read.reply_bytes).await;
        let reader = self.reader(read.snapshot)?;
        let mut pages = Vec::with_capacity(read.pages.len());
        let add = |page: PageRef<'_>| pages.push(convert::page(page));
        let hits = reader.read_with(read.table, &read.pages, read.access, add);
        let hits = hits.await.map_err(status)? as u32;
        Ok(ReadResponse { pages, hits })
    }

    /// The slow path of a pipelined read, for when [`Call::start_read`] gives `None`.
    pub(super) async fn fetch(&self, id: u64, read: Read) -> Result<Reply> {
        let _timer = self.service.latencies.read.start_timer();
        self.bring_near(&read).await?;
        let permit = self.account.reserve_reply(read.reply_bytes).await;
        let mut bytes = Vec::with_capacity(read.reply_bytes);
        let mut encoder = PagesEncoder::new(&mut bytes, Envelope::Pipelined { id });
        let reader = self.reader(read.snapshot)?;
        let hits =
            reader.read_with(read.table, &read.pages, read.access, |page| encoder.push(page));
        let hits = hits.await.map_err(status)?;
        encoder.finish(hits);
        Ok(Reply { bytes, permit })
    }
}
