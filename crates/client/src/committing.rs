//! Applying a commit exactly once, over connections that may be lost.

use std::time::Duration;

use bytes::Bytes;
use eeva_proto::{
    CommitRequest, OpenSnapshotRequest, PipelineRequest, pipeline_request::Call,
    pipeline_response::Result as Reply,
};
use prost::Message;

use crate::{
    Client, Commit, CommitStream, Error, Result, Version,
    client::{proven_connection, wrong_reply},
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
        Self { least: Version(0), ..self.on_writer() }.commit_here(commit).await
    }

    async fn commit_here(&self, commit: Commit) -> Result<Version> {
        let Commit { mut request, key } = commit;
        request.idempotency_key = key
            .map_or_else(|| unique_id().map(|id| Bytes::copy_from_slice(&id.to_le_bytes())), Ok)?;
        let mut patience = Patience::new(self);
        let seen_before = match request.resend_after {
            _ if request.idempotency_key.is_empty() => None,
            None => Some(self.recent_version(&mut patience).await?.0),
            given => given,
        };
        patience.in_doubt = request.resend_after.is_some();
        match self.resend_until_answered(request, seen_before, &mut patience).await {
            Ok(version) => {
                self.link.seen.note_latest(version);
                Ok(version)
            }
            Err(error) => Err(error.of_commit(patience.in_doubt)),
        }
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

    /// Without `seen_before` the commit has no key, and is sent again only if it never arrived.
    async fn resend_until_answered(
        &self,
        mut request: CommitRequest,
        seen_before: Option<u64>,
        patience: &mut Patience<'_>,
    ) -> Result<Version> {
        let mut is_first_upload = true;
        loop {
            let connected = patience.connected().await?;
            let attempt =
                if request.encoded_len() + ENVELOPE_BYTES <= connected.info.max_message_bytes {
                    in_one_message(&connected, &mut request, patience.limit()).await
                } else {
                    let stream = CommitStream::new(self.clone(), Some(connected));
                    let attempt = Box::pin(stream.finish_with(&request)).await;
                    if std::mem::take(&mut is_first_upload) {
                        patience.restart();
                    }
                    attempt
                };
            let failure = match attempt {
                Ok(version) => return Ok(version),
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
    connected: &Connected,
    request: &mut CommitRequest,
    limit: TimeLimit,
) -> Attempt<Version> {
    // The commit is lent to the envelope, since another attempt may need it.
    let mut envelope = PipelineRequest { id: 0, call: Some(Call::Commit(std::mem::take(request))) };
    let reply = connected.session.call(&mut envelope, limit).await;
    if let Some(Call::Commit(lent)) = envelope.call {
        *request = lent;
    }
    match reply? {
        Reply::Commit(reply) => Ok(Version(reply.version)),
        _ => Err(Failure::unclear(wrong_reply())),
    }
}
