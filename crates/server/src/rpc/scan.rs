//! `Scan`: streams a range of pages, and yields to gets and commits between steps.

use std::{future::poll_fn, task::Poll};

use eeva_engine::{PageNo, Scan, ScanOptions, TableId, Version};
use eeva_proto::ScanRequest;
use tokio::task::yield_now;
use tonic::{Result, Status};

use super::{Call, convert, status};
use crate::grpc::{
    Incoming, ResponseSink,
    framing::{Envelope, PagesEncoder, Reply, pages_fitting, reply_buffer, reply_bytes},
};

/// Small enough to stay in the CPU cache between the pool and the socket.
const MESSAGE_BYTES: usize = 264 << 10;
/// The size of a message under memory pressure.
const SMALL_MESSAGE_BYTES: usize = 34 << 10;

impl Call {
    pub(super) async fn scan(&self, incoming: Incoming, sink: &ResponseSink) -> Result<()> {
        let request: ScanRequest = incoming.single().await?;
        if request.unlike_table.is_none() && request.unlike_snapshot != 0 {
            return Err(Status::invalid_argument("unlike_snapshot needs unlike_table"));
        }
        self.admit_read(request.snapshot, request.least_version).await?;
        let mut options = ScanOptions::default();
        options.first_page = PageNo(request.first_page);
        options.page_count = request.page_count;
        options.snapshot = convert::snapshot(request.snapshot);
        options.newer_than = request.newer_than.map(Version);
        options.versions_only = request.versions_only;
        let unlike_snapshot = convert::snapshot(request.unlike_snapshot);
        options.unlike = request.unlike_table.map(|id| (TableId(id), unlike_snapshot));
        let scan = self.store().scan(TableId(request.table), options).map_err(status)?;
        let data_bytes = if request.versions_only { 0 } else { self.store().page_size() };
        self.auth.while_valid(self.send_pages(scan, data_bytes, sink)).await?
    }

    async fn send_pages(
        &self,
        mut scan: Scan,
        data_bytes: usize,
        sink: &ResponseSink,
    ) -> Result<()> {
        loop {
            let size =
                if self.account.is_under_pressure() { SMALL_MESSAGE_BYTES } else { MESSAGE_BYTES };
            let mut pages = pages_fitting(size, data_bytes).max(1);
            let fair_step = scan.fair_step();
            if let Some(fair) = fair_step {
                pages = pages.min(fair);
                // Queued messages are written together, which would be one long step again.
                self.account.until_caught_up().await;
                yield_to_gets().await;
                scan.read_ahead();
                yield_to_gets().await;
            }
            let size = reply_bytes(pages, data_bytes);
            let mut permit = self.account.reserve_reply(size).await;
            let mut bytes = reply_buffer(size, &self.account, &mut permit);
            let mut encoder = PagesEncoder::new(&mut bytes, Envelope::Scanned);
            let mut is_empty = true;
            let step = scan.next(pages, |page| {
                is_empty = false;
                encoder.push(page);
            });
            let hits = match step.await {
                Ok(Some(hits)) => hits,
                Ok(None) => return Ok(()),
                Err(error) if is_empty => return Err(status(error)),
                // The client gets every page before the one that failed.
                Err(error) => {
                    encoder.finish(0);
                    Reply { bytes, permit }.send(sink);
                    return Err(status(error));
                }
            };
            encoder.finish(hits);
            if fair_step.is_some() {
                yield_to_gets().await;
            }
            Reply { bytes, permit }.send(sink);
            if fair_step.is_some() { requeue().await } else { yield_now().await }
        }
    }
}

/// Lets a pending get be answered. That takes three turns of the scheduler: the connection reads
/// the request, the stream serves it, and the connection writes the reply. Only the first turn
/// polls the sockets, or a get that arrived meanwhile would be left half done.
async fn yield_to_gets() {
    yield_now().await;
    requeue().await;
    requeue().await;
}

/// Lets the tasks that are ready run. Unlike [`yield_now`], this need not poll the sockets.
async fn requeue() {
    let waker = poll_fn(|context| Poll::Ready(context.waker().clone())).await;
    waker.wake();
    futures::pending!();
}
