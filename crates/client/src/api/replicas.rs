//! Replicas: reading one's own writes from them, and promoting one.

use eeva_proto as proto;
use serde::Serialize;

use crate::{
    Client, Error, Result, Version,
    connection::{Role, unary_rpc},
    transport::Stub,
};

/// The result of [`Client::promote`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Promotion {
    /// The address of the server that is now the writer.
    pub server: String,
    /// The writer's [epoch](crate::Info::epoch).
    pub epoch: u64,
    /// The writer's latest commit.
    pub version: Version,
    /// The server was the writer already.
    pub was_writer: bool,
    /// The old writer had `--remote-lag` and did not hand over, so its newest commits may be lost.
    pub may_have_lost_commits: bool,
}

impl Client {
    /// A clone whose reads, scans and snapshots wait until the server shows at least `version`. Use
    /// it for a version learned from another client: a client always sees its own writes.
    #[must_use]
    pub fn at_least(&self, version: Version) -> Self {
        Self { at_least: self.at_least.max(version), ..self.clone() }
    }

    /// Promotes the server that this client reads from to writer. Of several servers, that is the
    /// first replica if the client [prefers replicas](crate::Options::prefer_replicas).
    pub async fn promote(&self) -> Result<Promotion> {
        let rpc = unary_rpc!(promote, proto::PromoteRequest {}).at_most_once();
        let reply = rpc.send(&mut self.retry_state()).await;
        let (reply, connection) = reply.map_err(|error| match error {
            // The server's FAILED_PRECONDITION is not about a snapshot here.
            Error::SnapshotExpired(reason) => Error::Unavailable(reason),
            other => other,
        })?;
        Ok(Promotion {
            server: connection.address.clone(),
            epoch: reply.epoch,
            version: Version(reply.version),
            was_writer: reply.was_writer,
            may_have_lost_commits: reply.may_have_lost_commits,
        })
    }

    /// The call by which a replica in `eeva-server` polls its writer. It is not retried.
    #[doc(hidden)]
    pub async fn await_log(
        &self,
        request: proto::AwaitLogRequest,
    ) -> Result<proto::AwaitLogResponse> {
        let connection = self.manager.current();
        let limit = self.retry_state().limit();
        let call = |mut stub: Stub| async move { stub.await_log(request).await };
        connection.session.unary(limit, call).await.map_err(|failure| failure.error)
    }

    /// A clone that sends every call to the writer.
    pub(super) fn on_writer(&self) -> Self {
        Self { manager: self.writer.clone(), ..self.clone() }
    }

    /// The oldest version that a read of the latest state may show. A writer has every version that
    /// the client has seen, so only a replica needs the high-water mark.
    pub(super) fn least_version(&self) -> u64 {
        match self.manager.role {
            Role::Writer => self.at_least.0,
            Role::Replica => self.at_least.max(self.manager.high_water.highest()).0,
        }
    }
}
