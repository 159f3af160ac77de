//! `Commit` and `CommitInParts`.

use std::{sync::Arc, time::Duration};

use eeva_proto::{CommitInPartsRequest, CommitInPartsResponse, CommitRequest, CommitResponse};
use tokio::time::timeout;
use tonic::{Status, Streaming};

use super::{
    Call,
    convert::{self, status},
};
use crate::grpc::Meter;

/// What the engine keeps for each write, condition and resize until the last part comes.
const ENTRY_BYTES: usize = 32;
/// An unfinished commit holds memory and disk space, so it may not wait for ever.
const PART_TIMEOUT: Duration = Duration::from_secs(600);

impl Call {
    pub(super) async fn commit(&self, request: CommitRequest) -> Result<CommitResponse, Status> {
        self.require_write()?;
        let _timer = self.service.latencies.commit.start_timer();
        let version = self.store().commit(convert::commit(request)?).await.map_err(status)?;
        Ok(CommitResponse { version: version.0 })
    }

    pub(super) async fn commit_in_parts(
        &self,
        mut parts: Streaming<CommitInPartsRequest>,
        meter: &Arc<Meter>,
    ) -> Result<CommitInPartsResponse, Status> {
        self.require_write()?;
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
            let entries = part.writes.len()
                + part.conditions.len()
                + part.size_conditions.len()
                + part.resizes.len();
            let part = convert::commit(part)?;
            if last {
                let version = commit.finish(part).await.map_err(status)?;
                return Ok(CommitInPartsResponse { version: version.0 });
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
