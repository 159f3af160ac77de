//! What a call waits for before it uses the store: the writer's read lease, and `least_version`.

use std::time::Duration;

use eeva_engine::Version;
use eeva_remote::{Purpose, Remote};
use tokio::time::sleep;
use tonic::{Result, Status};

use super::{Call, status};

/// Bounds a wait with no deadline. An abandoned call on a `Pipeline` would stay in flight for ever.
pub(super) const MAX_WAIT: Duration = Duration::from_secs(60);

impl Call {
    /// Waits until this server is known not to have been fenced, as far as `purpose` requires.
    pub(super) async fn admit(&self, purpose: Purpose) -> Result<()> {
        let Some(remote) = &self.service.remote else { return Ok(()) };
        if purpose != Purpose::Copy && remote.may_read() {
            return Ok(());
        }
        // Boxed, to keep this rare wait out of every call's future.
        let admitted = Box::pin(self.auth.while_valid(remote.admit(purpose))).await?;
        admitted.map_err(|error| Status::unavailable(error.to_string()))
    }

    /// The first step of every call that changes the store, except commits.
    pub(super) async fn admit_change(&self) -> Result<()> {
        self.require_write()?;
        self.admit(Purpose::Change).await
    }

    pub(super) async fn admit_commit(&self) -> Result<()> {
        self.require_write()?;
        self.admit(Purpose::Commit).await
    }

    /// The first step of every call that reads the store. A snapshot's contents are the same on any
    /// server, so reading a snapshot needs no read lease.
    pub(super) async fn admit_read(&self, snapshot: u64, least_version: u64) -> Result<()> {
        if snapshot == 0 {
            self.admit(Purpose::Read).await?;
        }
        if self.shows(least_version) {
            return Ok(());
        }
        Box::pin(self.auth.while_valid(self.wait_for(least_version))).await?
    }

    /// Whether new reads can proceed without waiting for the read lease.
    pub(super) fn has_read_lease(&self) -> bool {
        self.service.remote.as_ref().is_none_or(Remote::may_read)
    }

    pub(super) fn shows(&self, least_version: u64) -> bool {
        least_version == 0 || self.store().version().0 >= least_version
    }

    async fn wait_for(&self, least_version: u64) -> Result<()> {
        let poll_faster = async { Some(self.service.remote.as_ref()?.poll_faster().await) };
        tokio::select! {
            reached = self.store().until_version(Version(least_version)) => reached.map_err(status),
            Some(never) = poll_faster => match never {},
            () = sleep(MAX_WAIT), if self.deadline.is_none() => Err(Status::unavailable(format!(
                "the server is at version {}, and has not reached {least_version} within {MAX_WAIT:?}",
                self.store().version()
            ))),
        }
    }
}
