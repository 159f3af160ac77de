//! What a call waits for before it looks at the store: the writer's read lease, and its least version.

use std::time::Duration;

use eeva_engine::Version;
use eeva_remote::{Purpose, Remote};
use tokio::time::sleep;
use tonic::Status;

use super::{Call, convert::status};

/// For a call on a `Pipeline`, which may have been given up and would keep its place for ever.
pub(super) const LONGEST_WAIT: Duration = Duration::from_secs(60);

impl Call {
    /// Waits until this server is known to be the one to carry the call out.
    pub(super) async fn admit(&self, purpose: Purpose) -> Result<(), Status> {
        let Some(remote) = &self.service.remote else { return Ok(()) };
        if purpose != Purpose::Copy && remote.may_read() {
            return Ok(());
        }
        // Boxed, so that no other call allocates room for this.
        let admitted = Box::pin(self.pass.while_valid(remote.admit(purpose))).await?;
        admitted.map_err(|error| Status::unavailable(error.to_string()))
    }

    /// The first step of every call that changes the store, but for commits.
    pub(super) async fn admit_change(&self) -> Result<(), Status> {
        self.require_write()?;
        self.admit(Purpose::Change).await
    }

    pub(super) async fn admit_commit(&self) -> Result<(), Status> {
        self.require_write()?;
        self.admit(Purpose::Commit).await
    }

    /// The first step of every call that reads the store. A snapshot's contents are the same on any server,
    /// so reading one needs no lease.
    pub(super) async fn admit_read(&self, snapshot: u64, least_version: u64) -> Result<(), Status> {
        if snapshot == 0 {
            self.admit(Purpose::Read).await?;
        }
        if self.shows(least_version) {
            return Ok(());
        }
        Box::pin(self.pass.while_valid(self.wait_for(least_version))).await?
    }

    /// Whether reads that have just arrived need not wait for the lease.
    pub(super) fn has_lease(&self) -> bool {
        self.service.remote.as_ref().is_none_or(Remote::may_read)
    }

    pub(super) fn shows(&self, least_version: u64) -> bool {
        least_version == 0 || self.store().version().0 >= least_version
    }

    async fn wait_for(&self, least_version: u64) -> Result<(), Status> {
        let hasten = async { Some(self.service.remote.as_ref()?.hasten().await) };
        tokio::select! {
            reached = self.store().until_version(Version(least_version)) => reached.map_err(status),
            Some(never) = hasten => match never {},
            () = sleep(LONGEST_WAIT), if !self.has_deadline => Err(Status::unavailable(format!(
                "the server is at version {}, and has not reached {least_version} within {LONGEST_WAIT:?}",
                self.store().version()
            ))),
        }
    }
}
