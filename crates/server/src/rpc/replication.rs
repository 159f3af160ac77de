//! `Promote`, `AwaitLog`, and a replica's refusal of writes.

use std::time::Duration;

use eeva_proto::*;
use eeva_remote::{Promotion, peer::LogQuery};
use tonic::{Result, Status};

use super::{Call, admission::MAX_WAIT};

impl Call {
    pub(super) fn require_write(&self) -> Result<()> {
        self.auth.require_write()?;
        match self.service.as_replica().map(|replica| replica.writer_address).as_deref() {
            None => Ok(()),
            Some("") => Err(Status::permission_denied(
                "this server is a replica, and does not know where its writer is",
            )),
            Some(writer) => Err(Status::permission_denied(format!(
                "this server is a replica; the writer is at {writer:.255}"
            ))),
        }
    }

    pub(super) async fn promote(&self, _: PromoteRequest) -> Result<PromoteResponse> {
        self.auth.require_write()?;
        let promotion = match &self.service.remote {
            Some(remote) => remote.promote().await,
            None => Ok(Promotion::AlreadyWriter),
        };
        let promotion =
            promotion.map_err(|error| Status::failed_precondition(error.to_string()))?;
        // Fails on a fenced writer, which must not report itself as the writer.
        let info = self.get_info(GetInfoRequest {}).await?;
        Ok(PromoteResponse {
            epoch: info.epoch,
            version: info.version,
            was_writer: promotion == Promotion::AlreadyWriter,
            may_have_lost_commits: promotion == Promotion::MayHaveLostCommits,
        })
    }

    pub(super) async fn await_log(&self, request: AwaitLogRequest) -> Result<AwaitLogResponse> {
        let mut query = LogQuery::default();
        query.secret = request.secret;
        query.after = request.after;
        query.wait = Duration::from_millis(request.wait_ms.into()).min(MAX_WAIT);
        query.is_succeeding = request.is_succeeding;
        query.is_hurried = request.is_hurried;
        let answer = async { self.service.remote.as_ref()?.answer(&query).await };
        let status = self.auth.while_valid(answer).await?;
        let status = status
            .ok_or_else(|| Status::failed_precondition("the server there is not that writer"))?;
        Ok(AwaitLogResponse {
            number: status.number,
            version: status.version,
            is_closed: status.is_closed,
            is_remote_down: status.is_cut_off,
            latest_version: status.latest_version,
            unconfirmed_ms: status.unconfirmed_for.as_millis() as u64,
        })
    }
}
