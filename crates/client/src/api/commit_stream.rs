//! A commit sent in parts.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use eeva_proto::{CommitInPartsRequest, CommitInPartsResponse, CommitRequest, Write};
use prost::Message;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tokio_util::task::AbortOnDropHandle;

use crate::{
    Client, Commit, Error, Result, TableId, Version,
    connection::Connection,
    transport::{Attempt, Failure, TimeLimit},
};

/// Small enough that the server works on one part while the next is on its way.
const PART_BYTES: usize = 1 << 20;
/// A list entry's tag and length, at most.
const ENTRY_OVERHEAD_BYTES: usize = 6;

/// One atomic commit whose pages are sent as they are written. Dropping the stream writes nothing.
///
/// The pages aren't kept, so the commit can't be resent: a connection lost during
/// [`finish`](Self::finish) gives [`Error::OutcomeUnknown`].
#[must_use = "nothing is written until `finish`"]
pub struct CommitStream {
    client: Client,
    /// Started only with the first part, so that no proxy has to wait on an empty stream.
    upload: Option<Upload>,
    part: CommitRequest,
    part_bytes: usize,
    max_part_bytes: usize,
    /// Set while a part is being sent, and left set if sending fails or is cancelled: a commit with
    /// a missing part must not be finished.
    broken: Option<Failure>,
}

impl CommitStream {
    /// Starts the upload at once on `connection`, if that is given.
    pub(super) fn new(client: Client, connection: Option<Arc<Connection>>) -> Self {
        let max_part_bytes = PART_BYTES.min(client.manager.current().info.max_message_bytes / 2);
        let upload = connection.map(Upload::start);
        let part = CommitRequest::default();
        Self { client, upload, part, part_bytes: 0, max_part_bytes, broken: None }
    }

    /// Adds a page, waiting if the server is behind. After an error, or if this future is dropped
    /// unfinished, the stream can only be dropped.
    pub async fn write(&mut self, table: TableId, page: u64, data: impl Into<Bytes>) -> Result<()> {
        let write = Write { table: table.0, page, data: data.into() };
        self.add(write, |part| &mut part.writes).await.map_err(|failure| failure.error)
    }

    /// Applies the pages written so far together with `rest`, which gives the conditions, resizes,
    /// discards, durability and any further writes. Resizes and discards take effect before all of the
    /// writes.
    pub async fn finish(self, rest: Commit) -> Result<Version> {
        let (mut request, key) = rest.into_request(self.client.page_size());
        request.idempotency_key = key.unwrap_or_default();
        let buffered = self.client.buffered.clone();
        let run_id = self.client.info().run_id;
        let outcome = self.finish_with(&request).await.map_err(Failure::into_final_error);
        let version = outcome.map_err(|error| error.of_change(request.resend_after.is_some()))?;
        buffered.lock().note_reply(&request, run_id, version);
        Ok(version)
    }

    pub(super) async fn finish_with(mut self, rest: &CommitRequest) -> Attempt<Version> {
        for write in &rest.writes {
            self.add(write.clone(), |part| &mut part.writes).await?;
        }
        for condition in &rest.conditions {
            self.add(*condition, |part| &mut part.conditions).await?;
        }
        for condition in &rest.size_conditions {
            self.add(*condition, |part| &mut part.size_conditions).await?;
        }
        for resize in &rest.resizes {
            self.add(*resize, |part| &mut part.resizes).await?;
        }
        for discard in &rest.discards {
            self.add(*discard, |part| &mut part.discards).await?;
        }
        // Every other field goes with the last part, including any that the protocol gains.
        self.part = CommitRequest {
            writes: std::mem::take(&mut self.part.writes),
            conditions: std::mem::take(&mut self.part.conditions),
            size_conditions: std::mem::take(&mut self.part.size_conditions),
            resizes: std::mem::take(&mut self.part.resizes),
            discards: std::mem::take(&mut self.part.discards),
            ..rest.clone()
        };
        let reply = self.send_part(true).await?.finish(self.client.timeout).await?;
        self.client.manager.high_water.note_latest(Version(reply.version));
        Ok(Version(reply.version))
    }

    async fn add<M: Message>(
        &mut self,
        entry: M,
        list: fn(&mut CommitRequest) -> &mut Vec<M>,
    ) -> Attempt<()> {
        let entry_bytes = entry.encoded_len() + ENTRY_OVERHEAD_BYTES;
        if self.broken.is_some() || self.part_bytes + entry_bytes > self.max_part_bytes {
            self.upload = Some(self.send_part(false).await?);
        }
        list(&mut self.part).push(entry);
        self.part_bytes += entry_bytes;
        Ok(())
    }

    /// After a failure here the last part has not been sent, so nothing is written.
    async fn send_part(&mut self, last: bool) -> Attempt<Upload> {
        if let Some(failure) = &self.broken {
            return Err(failure.clone());
        }
        let cancelled = Error::InvalidArgument("a write to this commit was cancelled".into());
        self.broken = Some(Failure::permanent(cancelled));
        let message = CommitInPartsRequest { part: Some(std::mem::take(&mut self.part)), last };
        self.part_bytes = 0;
        let sent = async {
            if let Some(upload) = self.upload.take() {
                return upload.send(message, self.client.timeout).await;
            }
            let upload = Upload::start(self.client.retry_state().connection().await?);
            // A blocking client would otherwise open the stream at its next call, when the
            // connection may take no more.
            tokio::task::yield_now().await;
            upload.send(message, self.client.timeout).await
        };
        let sent = sent.await.map_err(|failure| Failure { in_doubt: false, ..failure });
        self.broken = sent.as_ref().err().cloned();
        sent
    }
}

/// A `CommitInParts` call. It has its own task, so that a part is sent while the next is built.
struct Upload {
    connection: Arc<Connection>,
    parts: mpsc::Sender<CommitInPartsRequest>,
    call: AbortOnDropHandle<Attempt<CommitInPartsResponse>>,
}

impl Upload {
    fn start(connection: Arc<Connection>) -> Self {
        let (parts, queue) = mpsc::channel(1);
        let shared = Arc::clone(&connection);
        let call = tokio::spawn(async move {
            shared.session.commit_in_parts(ReceiverStream::new(queue)).await
        });
        Self { connection, parts, call: AbortOnDropHandle::new(call) }
    }

    async fn send(self, part: CommitInPartsRequest, timeout: Duration) -> Attempt<Self> {
        let queued = async { Ok(self.parts.send(part).await.is_ok()) };
        if self.connection.session.wait(TimeLimit::from_now(timeout), PART_BYTES, queued).await? {
            return Ok(self);
        }
        // The call has ended early, and its status says why.
        self.finish(timeout).await?;
        Err(Failure::bad_reply("it came before the last part"))
    }

    async fn finish(self, timeout: Duration) -> Attempt<CommitInPartsResponse> {
        // The part before the last gets a time limit of its own. A closed queue shows in the reply.
        let taken = async { Ok(self.parts.reserve().await.is_ok()) };
        self.connection.session.wait(TimeLimit::from_now(timeout), PART_BYTES, taken).await?;
        drop(self.parts);
        let reply = async { self.call.await.map_err(Failure::lost)? };
        self.connection.session.wait(TimeLimit::from_now(timeout), PART_BYTES, reply).await
    }
}

impl std::fmt::Debug for CommitStream {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("CommitStream").field("broken", &self.broken).finish_non_exhaustive()
    }
}
