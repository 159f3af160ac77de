//! One round of a pipeline: the replies that go out in one write.

use eeva_engine::{ArrivedRead, StartedRead};

use super::{
    Call,
    pages::{Miss, Read},
};
use crate::{
    budget::Grant,
    grpc::{Outbox, by_hand::Reply},
};

/// Small enough to stay in the processor's cache between the frames and the socket.
const ROUND_BYTES: usize = 260 << 10;
/// A reply of this size is worth a write of its own, rather than a copy.
const LARGE_REPLY_BYTES: usize = 64 << 10;

/// Arrived reads hold pins, so a round is sent with no await after it is gathered.
#[derive(Default)]
pub(super) struct Round<'a> {
    reads: Vec<(u64, Read)>,
    read_bytes: usize,
    arrived: Vec<(u64, Miss<ArrivedRead<'a>>)>,
    arrived_bytes: usize,
    finished: Vec<Reply>,
}

/// What becomes of a read that did not hit.
pub(super) enum Deferred<'a> {
    Started(Miss<StartedRead<'a>>),
    /// It needs a frame or memory first, or it will fail.
    Waiting(Read),
}

impl<'a> Round<'a> {
    pub(super) fn add_read(&mut self, id: u64, read: Read) {
        self.read_bytes += read.reply_bytes;
        self.reads.push((id, read));
    }

    pub(super) fn add_arrived(&mut self, id: u64, miss: Miss<ArrivedRead<'a>>) {
        self.arrived_bytes += miss.reply_bytes;
        self.arrived.push((id, miss));
    }

    pub(super) fn add_finished(&mut self, reply: Reply) {
        self.finished.push(reply);
    }

    pub(super) fn new_reads(&self) -> usize {
        self.reads.len()
    }

    pub(super) fn takes_reads(&self) -> bool {
        self.read_bytes < ROUND_BYTES
    }

    pub(super) fn takes_arrivals(&self) -> bool {
        self.arrived_bytes < ROUND_BYTES
    }

    pub(super) fn has_only_new_reads(&self) -> bool {
        self.arrived.is_empty() && self.finished.is_empty()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.reads.is_empty() && self.has_only_new_reads()
    }

    /// Answers what has arrived or finished, and the reads that hit. Passes the rest to `defer`.
    pub(super) fn send(
        &mut self,
        call: &'a Call,
        outbox: &Outbox,
        mut defer: impl FnMut(u64, Deferred<'a>),
    ) {
        let alone = self.reads.is_empty() && self.arrived.is_empty() && self.finished.len() == 1;
        let large =
            self.finished.extract_if(.., |reply| alone || reply.bytes.len() >= LARGE_REPLY_BYTES);
        large.for_each(|reply| reply.send(outbox));

        let read_bytes = std::mem::take(&mut self.read_bytes);
        let mut grant = (read_bytes > 0).then(|| call.account.try_reply(read_bytes)).flatten();
        if grant.is_none() {
            self.reads.drain(..).for_each(|(id, read)| defer(id, Deferred::Waiting(read)));
        }
        let mut bytes = Vec::with_capacity(
            grant.as_ref().map_or(0, |_| read_bytes)
                + std::mem::take(&mut self.arrived_bytes)
                + self.finished.iter().map(|reply| reply.bytes.len()).sum::<usize>(),
        );
        let mut charge = |more: Grant| match &mut grant {
            Some(grant) => grant.absorb(more),
            None => grant = Some(more),
        };
        // First, so that the new reads can have their frames.
        for (id, miss) in self.arrived.drain(..) {
            charge(call.finish_miss(id, miss, &mut bytes));
        }
        for reply in self.finished.drain(..) {
            bytes.extend_from_slice(&reply.bytes);
            charge(reply.grant);
        }
        for (id, read) in self.reads.drain(..) {
            if !call.read_resident(id, &read, &mut bytes) {
                let started = call.start_miss(&read);
                defer(id, started.map_or(Deferred::Waiting(read), Deferred::Started));
            }
        }
        if let Some(grant) = grant.filter(|_| !bytes.is_empty()) {
            Reply { bytes, grant }.send(outbox);
        }
    }
}
