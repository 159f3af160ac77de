//! One batch of a pipeline: the replies that go out in one write.

use std::time::Instant;

use eeva_engine::{LoadedRead, LoadingRead, StartedRead};
use tonic::Status;

use crate::{
    grpc::{
        ResponseSink,
        framing::{Envelope, PagesEncoder, Reply, reply_buffer},
    },
    memory::MemoryPermit,
    rpc::{
        Call,
        read::{Miss, Read, WaitingRead},
    },
};

/// Small enough to stay in the CPU cache between the pool and the socket.
const BATCH_BYTES: usize = 260 << 10;
/// A reply of this size is worth a write of its own, rather than a copy.
const LARGE_REPLY_BYTES: usize = 64 << 10;

/// Loaded reads hold pins, so there must be no await between gathering a batch and sending it.
#[derive(Default)]
pub(super) struct ReplyBatch<'a> {
    reads: Vec<(u64, Read)>,
    read_bytes: usize,
    /// Reads whose pages are all pinned in the pool, each with its id and start time.
    loaded: Vec<(u64, Instant, LoadedRead<'a>)>,
    loaded_bytes: usize,
    finished: Vec<Reply>,
    /// Covers the replies of the reads in `loaded`.
    permit: Option<MemoryPermit>,
}

/// What becomes of a read that did not hit.
pub(super) enum Deferred<'a> {
    Loading(Miss<LoadingRead<'a>>),
    Waiting(WaitingRead<'a>),
    Failed(Status),
}

impl<'a> ReplyBatch<'a> {
    pub(super) fn add_read(&mut self, id: u64, read: Read) {
        self.read_bytes += read.reply_bytes;
        self.reads.push((id, read));
    }

    pub(super) fn add_loaded(&mut self, id: u64, miss: Miss<LoadedRead<'a>>) {
        self.loaded_bytes += miss.reply_bytes;
        self.loaded.push((id, miss.began, miss.stage));
        self.charge(miss.permit);
    }

    pub(super) fn add_finished(&mut self, reply: Reply) {
        self.finished.push(reply);
    }

    pub(super) fn new_reads(&self) -> usize {
        self.reads.len()
    }

    pub(super) fn takes_reads(&self) -> bool {
        self.read_bytes < BATCH_BYTES
    }

    pub(super) fn takes_loaded(&self) -> bool {
        self.loaded_bytes < BATCH_BYTES
    }

    pub(super) fn has_only_new_reads(&self) -> bool {
        self.loaded.is_empty() && self.finished.is_empty()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.reads.is_empty() && self.has_only_new_reads()
    }

    /// Answers the hits, the loaded misses and the finished calls. Passes other reads to `defer`.
    pub(super) fn send(
        &mut self,
        call: &'a Call,
        sink: &ResponseSink,
        defer: impl FnMut(u64, Deferred<'a>),
    ) {
        let alone = self.reads.is_empty() && self.loaded.is_empty() && self.finished.len() == 1;
        let large =
            self.finished.extract_if(.., |reply| alone || reply.bytes.len() >= LARGE_REPLY_BYTES);
        for reply in large {
            reply.send(sink);
        }

        self.start_reads(call, defer);
        let size = std::mem::take(&mut self.loaded_bytes)
            + self.finished.iter().map(|reply| reply.bytes.len()).sum::<usize>();
        let mut permit = self.permit.take().unwrap_or_else(|| call.account.empty_reply_permit());
        if size == 0 {
            return;
        }
        let mut bytes = reply_buffer(size, &call.account, &mut permit);
        for reply in self.finished.drain(..) {
            bytes.extend_from_slice(&reply.bytes);
            permit.merge(reply.permit);
        }
        self.encode_loaded(call, &mut bytes);
        Reply { bytes, permit }.send(sink);
    }

    /// Looks up every page before any is copied, since copying evicts the page maps from the CPU
    /// cache. Hits join `loaded`.
    fn start_reads(&mut self, call: &'a Call, mut defer: impl FnMut(u64, Deferred<'a>)) {
        if self.reads.is_empty() {
            return;
        }
        let Some(mut permit) = call.account.try_reserve_reply(std::mem::take(&mut self.read_bytes))
        else {
            for (id, read) in self.reads.drain(..) {
                defer(id, Deferred::Waiting(WaitingRead { read, prepared: None }));
            }
            return;
        };
        let began = Instant::now();
        let has_read_lease = call.has_read_lease();
        if self.reads.len() > 1 {
            call.prefetch(self.reads.iter().map(|(_, read)| read));
        }
        call.store().read_batch(|batch| {
            for (id, read) in self.reads.drain(..) {
                let reply_bytes = read.reply_bytes;
                let waiting = |read, prepared| Deferred::Waiting(WaitingRead { read, prepared });
                match call.start_read(batch, &read, has_read_lease) {
                    Some(Ok(StartedRead::Hit(hit))) => {
                        self.loaded_bytes += reply_bytes;
                        self.loaded.push((id, began, hit));
                    }
                    Some(Ok(StartedRead::Loading(stage))) => {
                        let permit = permit.split_off(reply_bytes);
                        defer(id, Deferred::Loading(Miss { stage, began, permit, reply_bytes }));
                    }
                    Some(Ok(StartedRead::Waiting(prepared))) => {
                        defer(id, waiting(read, Some(prepared)))
                    }
                    Some(Err(status)) => {
                        call.service.latencies.read.observe(began.elapsed().as_secs_f64());
                        defer(id, Deferred::Failed(status));
                    }
                    None => defer(id, waiting(read, None)),
                }
            }
        });
        self.charge(permit);
    }

    fn encode_loaded(&mut self, call: &Call, out: &mut Vec<u8>) {
        let now = Instant::now();
        for (id, began, read) in self.loaded.drain(..) {
            let mut encoder = PagesEncoder::new(out, Envelope::Pipelined { id });
            let hits = read.finish(|page| encoder.push(page));
            encoder.finish(hits);
            call.service.latencies.read.observe((now - began).as_secs_f64());
        }
    }

    fn charge(&mut self, more: MemoryPermit) {
        match &mut self.permit {
            Some(permit) => permit.merge(more),
            None => self.permit = Some(more),
        }
    }
}
