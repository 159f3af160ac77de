//! The server that a database is on.

use std::{sync::Arc, time::Duration};

use eeva_client::{TableId, blocking::Client};

use crate::{
    error::Result,
    hub::{Claim, Hub},
    recent::Recent,
    settings::Settings,
};

/// A commit may have to wait for the server's write-back, and giving up leaves it in doubt.
const MIN_COMMIT_TIMEOUT: Duration = Duration::from_secs(60);

/// A hub, with one database's settings.
#[derive(Clone)]
pub(crate) struct Server {
    pub client: Client,
    pub hub: Arc<Hub>,
    pub prefers_replicas: bool,
    address: String,
    timeout: Duration,
    lease_timeout: Duration,
}

impl Server {
    pub fn new(hub: Arc<Hub>, settings: &Settings) -> Self {
        Self {
            client: hub.client.with_timeout(settings.timeout),
            hub,
            prefers_replicas: settings.prefers_replicas,
            address: settings.address.clone(),
            timeout: settings.timeout,
            lease_timeout: settings.lease_timeout,
        }
    }

    pub fn recent(&self, table: TableId, max_staleness: Duration) -> Arc<Recent> {
        let recent =
            Recent::new(self.client.clone(), self.hub.writes.clone(), table, max_staleness);
        self.hub.keeper.share(recent)
    }

    pub fn claim(&self, table: TableId) -> Result<Arc<Claim>> {
        self.hub.claim(table, self.timeout, self.lease_timeout).map(Arc::new)
    }

    pub fn committer(&self) -> Client {
        self.client.with_timeout(self.timeout.max(MIN_COMMIT_TIMEOUT))
    }

    /// One server may have two addresses, and two servers copies of one store.
    pub fn is(&self, other: &Self) -> Result<bool> {
        if Arc::ptr_eq(&self.hub, &other.hub) {
            return Ok(true);
        }
        let is_same_run = || self.client.info().run_id == other.client.info().run_id;
        if self.client.info().store_id != other.client.info().store_id {
            return Ok(false);
        }
        if self.address == other.address || is_same_run() {
            return Ok(true);
        }
        // One of the two may not have heard of a restart yet.
        self.client.stats().and(other.client.stats())?;
        Ok(is_same_run())
    }
}
