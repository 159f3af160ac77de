//! Sending a commit, in one message or in parts.

use std::sync::Arc;

use eeva_proto::{CommitRequest, CommitResponse, PipelineRequest};
use prost::Message;

use super::{
    idempotency::{Change, Idempotency},
    lease::PendingRelease,
};
use crate::{
    Client, Commit, CommitStream, Error, Lease, Result, Snapshot, Version,
    cache::Timeline,
    connection::{Connection, RetryState},
    transport::{Attempt, Call, Failure, Reply, TimeLimit, no_op},
};

/// An upper bound on what a pipeline request adds to the size of the commit within it.
const ENVELOPE_BYTES: usize = 64;

impl Client {
    /// Applies a commit of any size up to the server's limit, and returns its version.
    ///
    /// If the connection is lost, the commit is resent under its idempotency key, so it is applied
    /// once. Only if the server stays away is the result [`Error::OutcomeUnknown`].
    pub async fn commit(&self, commit: Commit) -> Result<Version> {
        Ok(self.committer().send_commit(commit, None).await?.0)
    }

    /// Like [`commit`](Self::commit), and if possible releases the lease in the same round trip.
    /// Still call [`Lease::release`] afterwards, which then costs nothing.
    ///
    /// If the lease was released, this may also return a snapshot from just before the release.
    pub async fn commit_releasing(
        &self,
        commit: Commit,
        lease: &Lease,
    ) -> Result<(Version, Option<Snapshot>)> {
        self.committer().send_commit(commit, Some(lease)).await
    }

    async fn send_commit(
        &self,
        commit: Commit,
        lease: Option<&Lease>,
    ) -> Result<(Version, Option<Snapshot>)> {
        let (request, key) = commit.into_request(self.page_size());
        // Under a caller's key that a store of format 2 remembered, the original commit may have
        // written other pages, so these pages must not be cached.
        let cache = if key.is_none() { self.cache() } else { None };
        let key = match key {
            Some(key) => key,
            None => Idempotency::random()?.key,
        };
        let id = Idempotency { key, resend_after: request.resend_after };
        let mut call = CommitCall { client: self, request, lease, is_first_upload: true };
        let (reply, run_id) = self.apply_once(&mut call, id).await?;
        let version = Version(reply.version);
        self.manager.high_water.note_latest(version);
        self.buffered.lock().note_reply(&call.request, run_id, version);
        if let Some(cache) = cache {
            cache.add_commit(Timeline { run_id, fixed: None }, version, &call.request.writes);
        }
        let Some(opened) = reply.snapshot else { return Ok((version, None)) };
        Ok((version, Some(Snapshot::new(self.clone(), opened.snapshot, Version(opened.version)))))
    }

    /// Starts a commit whose pages need not all be in memory at once.
    pub async fn commit_stream(&self) -> Result<CommitStream> {
        let writer = self.on_writer();
        // A streamed commit can't be resent, so first make sure that the connection works.
        writer.retry_state().call(no_op()).await?;
        Ok(CommitStream::new(writer, None))
    }
}

/// One commit, across its attempts.
struct CommitCall<'a> {
    client: &'a Client,
    request: CommitRequest,
    lease: Option<&'a Lease>,
    is_first_upload: bool,
}

impl Change for CommitCall<'_> {
    /// The reply, and the run id of the server that gave it.
    type Output = (CommitResponse, u64);

    async fn send(&mut self, id: Idempotency, retry: &mut RetryState<'_>) -> Attempt<Self::Output> {
        self.request.idempotency_key = id.key;
        self.request.resend_after = id.resend_after;
        let connection = retry.connection().await?;
        let bytes = self.request.encoded_len() + ENVELOPE_BYTES;
        let outcome = if bytes <= connection.info.max_message_bytes {
            send_in_one_message(&connection, &mut self.request, self.lease, retry.limit()).await
        } else {
            let stream = CommitStream::new(self.client.clone(), Some(Arc::clone(&connection)));
            let outcome = Box::pin(stream.finish_with(&self.request)).await;
            if std::mem::take(&mut self.is_first_upload) {
                retry.restart_deadline();
            }
            outcome.map(|version| CommitResponse { version: version.0, ..Default::default() })
        };
        Ok((outcome?, connection.info.run_id))
    }
}

async fn send_in_one_message(
    connection: &Arc<Connection>,
    request: &mut CommitRequest,
    lease: Option<&Lease>,
    limit: TimeLimit,
) -> Attempt<CommitResponse> {
    let release = lease.and_then(|lease| lease.release_on(connection));
    // The commit moves into the envelope and back, since another attempt may need it.
    let commit = CommitRequest {
        release_leases: release.iter().map(PendingRelease::request).collect(),
        open_snapshot: release.is_some(),
        ..std::mem::take(request)
    };
    let mut envelope = PipelineRequest { id: 0, call: Some(Call::Commit(commit)) };
    let reply = connection.session.call(&mut envelope, limit).await;
    if let Some(Call::Commit(commit)) = envelope.call {
        *request = CommitRequest { release_leases: Vec::new(), open_snapshot: false, ..commit };
    }
    let Reply::Commit(reply) = reply? else {
        return Err(Failure::indeterminate(Error::wrong_reply()));
    };
    if let Some(release) = release {
        release.confirm();
    }
    Ok(reply)
}
