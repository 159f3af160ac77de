//! Applying a commit exactly once, over connections that may be lost.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use eeva_proto::{CommitRequest, CommitResponse, OpenSnapshotRequest, PipelineRequest};
use prost::Message;

use super::lease::PendingRelease;
use crate::{
    Client, Commit, CommitStream, Error, Lease, Result, Snapshot, Version,
    cache::Timeline,
    connection::{Connection, RetryState, Retryable},
    transport::{Attempt, Call, Failure, Reply, TimeLimit, no_op},
    unique_id::unique_id,
};

/// An upper bound on what a pipeline request adds to the size of the commit within it.
const ENVELOPE_BYTES: usize = 64;
/// The server forgets old keys, so `resend_after` is of use only if it is recent.
const MAX_VERSION_AGE: Duration = Duration::from_secs(1);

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

    /// A clone for the writer that does not wait for the version given to `at_least`.
    fn committer(&self) -> Self {
        Self { at_least: Version(0), ..self.on_writer() }
    }

    async fn send_commit(
        &self,
        commit: Commit,
        lease: Option<&Lease>,
    ) -> Result<(Version, Option<Snapshot>)> {
        let Commit { mut request, key } = commit;
        // Under a caller's key that a store of format 2 remembered, the original commit may have
        // written other pages, so these pages must not be cached.
        let cache = if key.is_none() { self.cache() } else { None };
        request.idempotency_key = match key {
            Some(key) => key,
            None => Bytes::copy_from_slice(&unique_id()?.to_le_bytes()),
        };
        let mut retry = self.retry_state();
        let seen_before = match request.resend_after {
            _ if request.idempotency_key.is_empty() => None,
            None => Some(self.recent_version(&mut retry).await?.0),
            given => given,
        };
        retry.in_doubt = request.resend_after.is_some();
        let mut call =
            CommitCall { client: self, request, lease, seen_before, is_first_upload: true };
        let outcome = retry.run(&mut call).await;
        let (reply, run_id) = outcome.map_err(|error| error.of_commit(retry.in_doubt))?;
        let version = Version(reply.version);
        self.manager.high_water.note_latest(version);
        if let Some(cache) = cache {
            cache.add_commit(Timeline { run_id, named: None }, version, &call.request.writes);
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

    /// A recent version of the store, for `resend_after`.
    async fn recent_version(&self, retry: &mut RetryState<'_>) -> Result<Version> {
        if let Some(version) = self.manager.high_water.recent(MAX_VERSION_AGE) {
            return Ok(version);
        }
        let snapshot = Box::pin(self.open_snapshot(OpenSnapshotRequest::default(), retry)).await;
        retry.begin_attempt();
        match snapshot {
            Ok(snapshot) => Ok(snapshot.version()),
            // If no snapshot can be opened, an older version is still safe, and the commit may succeed.
            Err(Error::ResourceExhausted(_)) => {
                Ok(self.manager.high_water.recent(Duration::MAX).unwrap_or_default())
            }
            Err(error) => Err(error),
        }
    }
}

/// One commit, across its attempts.
struct CommitCall<'a> {
    client: &'a Client,
    request: CommitRequest,
    lease: Option<&'a Lease>,
    /// A version that was seen before the first attempt. `None` if the commit has no idempotency
    /// key, and so may be resent only if the server is known to have done nothing.
    seen_before: Option<u64>,
    is_first_upload: bool,
}

impl Retryable for CommitCall<'_> {
    /// The reply, and the run id of the server that gave it.
    type Output = (CommitResponse, u64);

    async fn attempt(&mut self, retry: &mut RetryState<'_>) -> Attempt<Self::Output> {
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
        match outcome {
            Ok(reply) => Ok((reply, connection.info.run_id)),
            Err(failure) if self.seen_before.is_none() => Err(failure.permanent_if_in_doubt()),
            Err(failure) => {
                if failure.in_doubt {
                    self.request.resend_after = self.seen_before;
                }
                Err(failure)
            }
        }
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
