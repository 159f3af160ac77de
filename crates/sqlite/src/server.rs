//! The server that a database is on.

use std::time::Duration;

use eeva_client::blocking::Client;

use crate::{error::Result, settings::Settings};

/// A commit may have to wait for the server's write-back, and giving up leaves it in doubt.
const MIN_COMMIT_TIMEOUT: Duration = Duration::from_secs(60);

pub(crate) struct Server {
    pub client: Client,
    address: String,
    commit_timeout: Duration,
}

impl Server {
    pub fn connect(settings: &Settings) -> Result<Self> {
        Ok(Self {
            client: Client::connect(settings.options.clone())?,
            address: settings.address.clone(),
            commit_timeout: settings.timeout.max(MIN_COMMIT_TIMEOUT),
        })
    }

    pub fn committer(&self) -> Client {
        self.client.with_timeout(self.commit_timeout)
    }

    /// One server may have two addresses, and two servers copies of one store.
    pub fn is(&self, other: &Self) -> Result<bool> {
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
