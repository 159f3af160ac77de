//! Replicas: reading one's own writes from them, and promoting one.

use std::time::Duration;

use eeva_proto as proto;
use serde::Serialize;

use crate::{Client, Error, Result, Version, patience::Patience, search::Want};

/// How a replica stands to its writer.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ReplicaInfo {
    /// What the writer advertises, if that is known.
    pub writer_address: Option<String>,
    /// Whether the writer had just been heard from, and could commit.
    pub hears_writer: bool,
    /// How long ago the replica was last known to have all that the remote has.
    pub lag: Duration,
    /// That was longer than its `--max-lag`.
    pub is_too_far_behind: bool,
    /// It takes over by itself from a writer that is silent.
    pub is_standby: bool,
}

impl ReplicaInfo {
    pub(crate) fn from_wire(info: proto::ReplicaInfo) -> Self {
        Self {
            writer_address: Some(info.writer_address).filter(|address| !address.is_empty()),
            hears_writer: info.hears_writer,
            lag: Duration::from_millis(info.lag_ms),
            is_too_far_behind: info.is_too_far_behind,
            is_standby: info.is_standby,
        }
    }
}

/// What came of [`Client::promote`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Promotion {
    /// The address of the server that is now the writer.
    pub server: String,
    /// Its [epoch](crate::Info::epoch).
    pub epoch: u64,
    /// Its latest commit.
    pub version: Version,
    /// It was the writer already.
    pub was_writer: bool,
    /// The old writer had `--remote-lag` and did not hand over, so its newest commits may be lost.
    pub may_have_lost_commits: bool,
}

impl Client {
    /// A clone whose reads, scans and snapshots wait until the server shows this version or a later one.
    /// A client sees its own writes without this; it is for a version that another has told of.
    #[must_use]
    pub fn at_least(&self, version: Version) -> Self {
        Self { least: self.least.max(version), ..self.clone() }
    }

    /// Makes the server that this client reads from the writer. Of several, that is the first replica if
    /// it [prefers replicas](crate::Options::prefer_replicas).
    pub async fn promote(&self) -> Result<Promotion> {
        let request = proto::PromoteRequest {};
        let reply = self.once(|mut stub| async move { stub.promote(request).await }).await;
        let (reply, connected) = reply.map_err(|error| match error {
            // The server's FAILED_PRECONDITION is not about a snapshot here.
            Error::SnapshotExpired(reason) => Error::Unavailable(reason),
            other => other,
        })?;
        Ok(Promotion {
            server: connected.address.clone(),
            epoch: reply.epoch,
            version: Version(reply.version),
            was_writer: reply.was_writer,
            may_have_lost_commits: reply.may_have_lost_commits,
        })
    }

    /// For `eeva-server`, whose replicas ask their writer with it. It makes one attempt.
    #[doc(hidden)]
    pub async fn await_log(
        &self,
        request: proto::AwaitLogRequest,
    ) -> Result<proto::AwaitLogResponse> {
        let (connected, limit) = (self.link.current(), Patience::new(self).limit());
        let reply =
            connected.session.unary(limit, |mut stub| async move { stub.await_log(request).await });
        reply.await.map_err(|failure| failure.error)
    }

    /// A clone whose every call goes where changes do.
    pub(crate) fn on_writer(&self) -> Self {
        Self { link: self.writer.clone(), ..self.clone() }
    }

    /// What a call on the latest state has to show. A writer shows all that was ever seen of it.
    pub(crate) fn least_version(&self) -> u64 {
        match self.link.want() {
            Want::Writer => self.least.0,
            Want::Replica => self.least.max(self.link.seen.highest()).0,
        }
    }

    /// After a change whose reply has no version, so that replicas show that too.
    pub(crate) async fn note_writers_version(&self) {
        if self.link.want() == Want::Replica {
            let writer = self.on_writer();
            // The change has been made, whatever becomes of this.
            if let Ok(info) = writer.current_info().await {
                self.link.seen.raise(info.version);
            }
        }
    }
}
