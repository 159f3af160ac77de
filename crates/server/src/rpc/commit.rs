//! `Commit` and `CommitInParts`.

use std::{mem::take, sync::Arc, time::Duration};

use eeva_engine::Version;
use eeva_proto::{
    CommitInPartsRequest, CommitInPartsResponse, CommitRequest, CommitResponse, MEMORY_BUDGET,
};
use tokio::time::timeout;
use tonic::{Result, Status, Streaming};

use super::{Call, convert, lease::needs_pipeline, status};
use crate::{grpc::DecodeLimiter, store::Claimant};

/// What the engine keeps for each write, condition, resize and discard until the last part comes.
const ENTRY_BYTES: usize = 32;
/// An unfinished commit holds memory and disk space, so it may not wait for ever.
const PART_TIMEOUT: Duration = Duration::from_secs(600);

impl Call {
    pub(super) async fn commit(
        &self,
        mut request: CommitRequest,
        claimant: Option<&Claimant<'_>>,
    ) -> Result<CommitResponse> {
        let claims = take(&mut request.release_leases);
        let wants_snapshot = request.open_snapshot;
        if claimant.is_none() && !claims.is_empty() {
            return Err(needs_pipeline());
        }
        let outcome = self.apply(request).await;
        let mut snapshot = None;
        if wants_snapshot && outcome.is_ok() && self.has_read_lease() {
            snapshot = self.store().open_snapshot().ok().map(convert::opened);
        }
        if let Some(claimant) = claimant {
            for claim in claims {
                claimant.release(claim);
            }
        }
        Ok(CommitResponse { version: outcome?, snapshot })
    }

    /// The snapshot that a commit closes is where its transaction began, unless the request says otherwise.
    fn close_snapshot_of(&self, request: &mut CommitRequest) {
        if let Some(snapshot) = convert::snapshot(request.close_snapshot) {
            // A resend finds the snapshot closed, and must not pass where its first attempt failed.
            let seen = Version(request.resend_after.unwrap_or(0));
            let began_at = self.store().end_transaction(snapshot, seen);
            request.began_at = request.began_at.or(began_at.map(|version| version.0));
        }
    }

    async fn apply(&self, mut request: CommitRequest) -> Result<u64> {
        self.close_snapshot_of(&mut request);

        self.admit_commit().await?;
        let _timer = self.service.latencies.commit.start_timer();
        let is_resend = request.resend_after.is_some();
        let outcome = self.store().commit(convert::commit(request)?).await;
        Ok(self.answer(outcome, is_resend).await?.0)
    }

    /// A client takes the refusal of a resend as proof that no attempt was applied. But a writer
    /// that is fenced without knowing lacks its successor's idempotency keys, and only a successful
    /// commit goes through the remote. So a resend is refused only by a confirmed writer.
    pub(super) async fn answer<T>(
        &self,
        outcome: eeva_engine::Result<T>,
        is_resend: bool,
    ) -> Result<T> {
        let error = match outcome {
            Ok(answer) => return Ok(answer),
            Err(error) => error,
        };
        if is_resend && let Some(remote) = &self.service.remote {
            let confirmed = Box::pin(remote.confirm_writer()).await;
            confirmed.map_err(|error| Status::unavailable(error.to_string()))?;
        }
        // A refusal reveals the latest state, and a commit may be admitted without the read lease.
        self.admit_read(0, 0).await?;
        Err(status(error))
    }

    pub(super) async fn commit_in_parts(
        &self,
        mut parts: Streaming<CommitInPartsRequest>,
        limiter: &Arc<DecodeLimiter>,
    ) -> Result<CommitInPartsResponse> {
        self.admit_commit().await?;
        let mut commit = self.store().commit_in_parts();
        loop {
            let next = self.auth.while_valid(timeout(PART_TIMEOUT, parts.message())).await?;
            let next = next.map_err(|_| {
                Status::deadline_exceeded(format!(
                    "no part came for {PART_TIMEOUT:?}, so nothing was written"
                ))
            })?;
            let next = next.map_err(|unreadable| limiter.translate_error(unreadable))?;
            let Some(CommitInPartsRequest { part, last }) = next else {
                return Err(Status::invalid_argument(
                    "the stream ended without a part marked `last`, so nothing was written",
                ));
            };
            let mut part = part.unwrap_or_default();
            if part.open_snapshot || !part.release_leases.is_empty() {
                return Err(Status::invalid_argument(
                    "a commit in parts can neither release a lease nor open a snapshot",
                ));
            }
            self.close_snapshot_of(&mut part);
            let entries = part.writes.len()
                + part.conditions.len()
                + part.size_conditions.len()
                + part.resizes.len()
                + part.discards.len();
            let is_resend = part.resend_after.is_some();
            let part = convert::commit(part)?;
            if last {
                self.admit_commit().await?;
                let Version(version) = self.answer(commit.finish(part).await, is_resend).await?;
                return Ok(CommitInPartsResponse { version });
            }
            if !limiter.try_retain(entries * ENTRY_BYTES) {
                return Err(Status::resource_exhausted(format!(
                    "the commits in progress have used up the server's {MEMORY_BUDGET}; retry later, \
                     or raise --message-memory"
                )));
            }
            commit.add(part).await.map_err(status)?;
            parts = limiter.next_decoder().await;
        }
    }
}
