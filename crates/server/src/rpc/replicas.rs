//! `Promote`, `AwaitLog`, and a replica's refusal of writes.

use std::time::Duration;

use eeva_proto::{AwaitLogRequest, AwaitLogResponse, PromoteResponse, ReplicaInfo};
use eeva_remote::{Promotion, Remote, Role, peer::LogQuery};
use tonic::Status;

use super::{Call, Service, admission::LONGEST_WAIT};

#[derive(Clone, Copy, Default)]
pub(crate) struct Failover {
    pub(crate) max_lag: Option<Duration>,
    pub(crate) is_standby: bool,
}

impl Service {
    /// `None` without a remote.
    pub(crate) fn role(&self) -> Option<Role> {
        self.remote.as_ref().map(Remote::role)
    }

    /// `None` on the writer.
    pub(crate) fn as_replica(&self) -> Option<ReplicaInfo> {
        let Role { writer_address, hears_writer, lag, .. } =
            self.role().filter(|role| !role.is_writer)?;
        Some(ReplicaInfo {
            writer_address: writer_address.unwrap_or_default(),
            hears_writer,
            lag_ms: lag.as_millis() as u64,
            is_too_far_behind: self.failover.max_lag.is_some_and(|most| lag > most),
            is_standby: self.failover.is_standby,
        })
    }
}

impl Call {
    pub(super) fn require_write(&self) -> Result<(), Status> {
        self.pass.require_write()?;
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

    pub(super) async fn promote(&self) -> Result<PromoteResponse, Status> {
        self.pass.require_write()?;
        let promotion = match &self.service.remote {
            Some(remote) => remote.promote().await,
            None => Ok(Promotion::Needless),
        };
        let promotion =
            promotion.map_err(|error| Status::failed_precondition(error.to_string()))?;
        // Fails on a fenced writer, which must not report itself as the writer.
        let info = self.get_info()?;
        Ok(PromoteResponse {
            epoch: info.epoch,
            version: info.version,
            was_writer: promotion == Promotion::Needless,
            may_have_lost_commits: promotion == Promotion::Doubtful,
        })
    }

    pub(super) async fn await_log(
        &self,
        request: AwaitLogRequest,
    ) -> Result<AwaitLogResponse, Status> {
        let mut question = LogQuery::default();
        question.secret = request.secret;
        question.after = request.after;
        question.wait = Duration::from_millis(request.wait_ms.into()).min(LONGEST_WAIT);
        question.is_succeeding = request.is_succeeding;
        question.is_hurried = request.is_hurried;
        let answer = async { self.service.remote.as_ref()?.answer(&question).await };
        let notice = self.pass.while_valid(answer).await?;
        let notice = notice
            .ok_or_else(|| Status::failed_precondition("the server there is not that writer"))?;
        Ok(AwaitLogResponse {
            number: notice.number,
            version: notice.version,
            is_closed: notice.is_closed,
            is_remote_down: notice.is_cut_off,
            latest_version: notice.latest_version,
            unconfirmed_ms: notice.unconfirmed_for.as_millis() as u64,
        })
    }
}
