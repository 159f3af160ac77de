//! `Commit` and `CommitInParts`.

use std::{mem::take, sync::Arc, time::Duration};

use eeva_engine::Version;
use eeva_proto::{CommitInPartsRequest, CommitInPartsResponse, CommitRequest, CommitResponse};
use tokio::time::timeout;
use tonic::{Status, Streaming};

use super::{
    Call,
    convert::{self, status},
    lease::{Claimant, needs_pipeline},
};
use crate::grpc::Meter;

/// What the engine keeps for each write, condition and resize until the last part comes.
const ENTRY_BYTES: usize = 32;
/// An unfinished commit holds memory and disk space, so it may not wait for ever.
const PART_TIMEOUT: Duration = Duration::from_secs(600);

impl Call {
    pub(super) async fn commit(
        &self,
        mut request: CommitRequest,
        claimant: Option<&Claimant<'_>>,
    ) -> Result<CommitResponse, Status> {
        let (claims, wants_snapshot) = (take(&mut request.release_leases), request.open_snapshot);
        if claimant.is_none() && !claims.is_empty() {
            return Err(needs_pipeline());
        }
        let outcome = self.apply(request).await;
        let may_open = wants_snapshot && outcome.is_ok() && self.has_lease();
        let snapshot = may_open.then(|| self.store().open_snapshot());
        let snapshot = snapshot.and_then(Result::ok).map(convert::opened);
        if let Some(claimant) = claimant {
            claims.iter().for_each(|claim| _ = claimant.release(*claim));
        }
        Ok(CommitResponse { version: outcome?, snapshot })
    }

    fn close_snapshot_of(&self, request: &CommitRequest) {
        if let Some(snapshot) = convert::snapshot(request.close_snapshot) {
            self.store().close_snapshot(snapshot);
        }
    }

    async fn apply(&self, request: CommitRequest) -> Result<u64, Status> {
        self.close_snapshot_of(&request);
        self.admit_commit().await?;
        let _timer = self.service.latencies.commit.start_timer();
        let is_resend = request.resend_after.is_some();
        let outcome = self.store().commit(convert::commit(request)?).await;
        self.answer(outcome, is_resend).await
    }

    /// A client takes the refusal of a resend as proof that no attempt was applied. But a writer that
    /// has been replaced without knowing lacks its successor's keys, and success alone asks the remote.
    async fn answer(
        &self,
        outcome: eeva_engine::Result<Version>,
        is_resend: bool,
    ) -> Result<u64, Status> {
        if let Some(remote) = self.service.remote.as_ref().filter(|_| is_resend && outcome.is_err())
        {
            let confirmed = Box::pin(remote.confirm_writer()).await;
            confirmed.map_err(|error| Status::unavailable(error.to_string()))?;
        }
        // A refusal tells of the latest state, and a commit may have been admitted without the lease.
        if outcome.is_err() {
            self.admit_read(0, 0).await?;
        }
        outcome.map(|version| version.0).map_err(status)
    }

    pub(super) async fn commit_in_parts(
        &self,
        mut parts: Streaming<CommitInPartsRequest>,
        meter: &Arc<Meter>,
    ) -> Result<CommitInPartsResponse, Status> {
        self.admit_commit().await?;
        let mut commit = self.store().commit_in_parts();
        loop {
            let next = self.pass.while_valid(timeout(PART_TIMEOUT, parts.message())).await?;
            let next = next.map_err(|_| {
                Status::deadline_exceeded(format!(
                    "no part came for {PART_TIMEOUT:?}, so nothing was written"
                ))
            })?;
            let next = next.map_err(|unreadable| meter.explain(unreadable))?;
            let Some(CommitInPartsRequest { part, last }) = next else {
                return Err(Status::invalid_argument(
                    "the stream ended without a part marked `last`, so nothing was written",
                ));
            };
            let part = part.unwrap_or_default();
            if part.open_snapshot || !part.release_leases.is_empty() {
                return Err(Status::invalid_argument(
                    "a commit in parts can neither release a lease nor open a snapshot",
                ));
            }
            self.close_snapshot_of(&part);
            let entries = part.writes.len()
                + part.conditions.len()
                + part.size_conditions.len()
                + part.resizes.len();
            let is_resend = part.resend_after.is_some();
            let part = convert::commit(part)?;
            if last {
                self.admit_commit().await?;
                let version = self.answer(commit.finish(part).await, is_resend).await?;
                return Ok(CommitInPartsResponse { version });
            }
            if !meter.try_keep(entries * ENTRY_BYTES) {
                return Err(Status::resource_exhausted(
                    "the commits in progress have used up the server's memory budget; retry later, \
                     or raise --message-memory",
                ));
            }
            commit.add(part).await.map_err(status)?;
            parts = meter.next_decoder().await;
        }
    }
}
