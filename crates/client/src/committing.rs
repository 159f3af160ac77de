//! Applying a commit exactly once, over connections that may be lost.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use eeva_proto::{
    CommitRequest, CommitResponse, OpenSnapshotRequest, PipelineRequest, pipeline_request::Call,
    pipeline_response::Result as Reply,
};
use prost::Message;

use crate::{
    Client, Commit, CommitStream, Error, Lease, Result, Snapshot, Version,
    cache::History,
    client::{proven_connection, wrong_reply},
    lease::Ending,
    link::Connected,
    patience::Patience,
    unique::unique_id,
    wire::{Attempt, Failure, TimeLimit},
};

/// What a pipeline request adds to the commit within it, generously.
const ENVELOPE_BYTES: usize = 64;
/// The server forgets old keys, so `resend_after` is of use only if it is recent.
const MAX_VERSION_AGE: Duration = Duration::from_secs(1);

impl Client {
    /// Applies a commit of any size up to the server's limit, and returns its version.
    ///
    /// If the connection is lost, the commit is resent under its idempotency key, so it is applied
    /// once. Only if the server stays away is the result [`Error::OutcomeUnknown`].
    pub async fn commit(&self, commit: Commit) -> Result<Version> {
        Ok(self.committer().commit_here(commit, None).await?.0)
    }

    /// Like [`commit`](Self::commit), and where it can, it ends the claim in the same round trip. Call
    /// [`Lease::release`] afterwards as ever, which then costs nothing.
    ///
    /// If the claim has ended, this may also return a snapshot from just before that, for reading on.
    pub async fn commit_releasing(
        &self,
        commit: Commit,
        lease: &Lease,
    ) -> Result<(Version, Option<Snapshot>)> {
        self.committer().commit_here(commit, Some(lease)).await
    }

    fn committer(&self) -> Self {
        Self { least: Version(0), ..self.on_writer() }
    }

    async fn commit_here(
        &self,
        commit: Commit,
        lease: Option<&Lease>,
    ) -> Result<(Version, Option<Snapshot>)> {
        let Commit { mut request, key } = commit;
        // Under a caller's key that a store of format 2 remembered, the original may have had other pages.
        let cache = self.cache().filter(|_| key.is_none());
        request.idempotency_key = key
            .map_or_else(|| unique_id().map(|id| Bytes::copy_from_slice(&id.to_le_bytes())), Ok)?;
        let mut patience = Patience::new(self);
        let seen_before = match request.resend_after {
            _ if request.idempotency_key.is_empty() => None,
            None => Some(self.recent_version(&mut patience).await?.0),
            given => given,
        };
        patience.in_doubt = request.resend_after.is_some();
        let answer = self.resend_until_answered(&mut request, lease, seen_before, &mut patience);
        let (reply, run_id) = answer.await.map_err(|error| error.of_commit(patience.in_doubt))?;
        let version = Version(reply.version);
        self.link.seen.note_latest(version);
        if let Some(cache) = cache {
            cache.add_commit(History { run_id, named: None }, version, &request.writes);
        }
        let opened = reply.snapshot;
        Ok((
            version,
            opened.map(|it| Snapshot::new(self.clone(), it.snapshot, Version(it.version))),
        ))
    }

    /// Starts a commit whose pages need not all be in memory at once.
    pub async fn commit_stream(&self) -> Result<CommitStream> {
        let writer = self.on_writer();
        proven_connection(&mut Patience::new(&writer)).await?;
        Ok(CommitStream::new(writer, None))
    }

    async fn recent_version(&self, patience: &mut Patience<'_>) -> Result<Version> {
        if let Some(version) = self.link.seen.recent(MAX_VERSION_AGE) {
            return Ok(version);
        }
        let snapshot = Box::pin(self.open_snapshot(OpenSnapshotRequest::default(), patience)).await;
        patience.begin_attempt();
        match snapshot {
            Ok(snapshot) => Ok(snapshot.version()),
            // An older version is still safe, and a server short of snapshots takes commits.
            Err(Error::ResourceExhausted(_)) => {
                Ok(self.link.seen.recent(Duration::MAX).unwrap_or_default())
            }
            Err(error) => Err(error),
        }
    }

    /// Without `seen_before` the commit has no key, and is sent again only if it never arrived. Also
    /// returns the run of the server that answered.
    async fn resend_until_answered(
        &self,
        request: &mut CommitRequest,
        lease: Option<&Lease>,
        seen_before: Option<u64>,
        patience: &mut Patience<'_>,
    ) -> Result<(CommitResponse, u64)> {
        let mut is_first_upload = true;
        loop {
            let connected = patience.connected().await?;
            let run_id = connected.info.run_id;
            let attempt =
                if request.encoded_len() + ENVELOPE_BYTES <= connected.info.max_message_bytes {
                    in_one_message(&connected, request, lease, patience.limit()).await
                } else {
                    let stream = CommitStream::new(self.clone(), Some(connected));
                    let attempt = Box::pin(stream.finish_with(request)).await;
                    if std::mem::take(&mut is_first_upload) {
                        patience.restart();
                    }
                    attempt.map(|it| CommitResponse { version: it.0, ..Default::default() })
                };
            let failure = match attempt {
                Ok(reply) => return Ok((reply, run_id)),
                Err(failure) => failure,
            };
            if failure.in_doubt && seen_before.is_none() {
                return Err(failure.without_resend());
            }
            if failure.in_doubt {
                request.resend_after = seen_before;
            }
            patience.endure(failure).await?;
        }
    }
}

async fn in_one_message(
    connected: &Arc<Connected>,
    request: &mut CommitRequest,
    lease: Option<&Lease>,
    limit: TimeLimit,
) -> Attempt<CommitResponse> {
    let ending = lease.and_then(|lease| lease.ending_on(connected));
    // The commit is lent to the envelope, since another attempt may need it.
    let lent = CommitRequest {
        release_leases: ending.iter().map(Ending::request).collect(),
        open_snapshot: ending.is_some(),
        ..std::mem::take(request)
    };
    let mut envelope = PipelineRequest { id: 0, call: Some(Call::Commit(lent)) };
    let reply = connected.session.call(&mut envelope, limit).await;
    if let Some(Call::Commit(lent)) = envelope.call {
        *request = CommitRequest { release_leases: Vec::new(), open_snapshot: false, ..lent };
    }
    let Reply::Commit(reply) = reply? else { return Err(Failure::unclear(wrong_reply())) };
    if let Some(ending) = ending {
        ending.confirm();
    }
    Ok(reply)
}
