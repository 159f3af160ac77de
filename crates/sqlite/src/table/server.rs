use std::sync::Arc;

use eeva_client::{TableId, blocking::Client};
use eeva_connections::{LeaseClaim, SharedConnection, connect};

use crate::{Result, config::Settings};

/// The process's connection to a server, with one database's settings.
pub(crate) struct Server {
    pub client: Client,
    pub connection: Arc<SharedConnection>,
    pub settings: Arc<Settings>,
}

impl Server {
    /// Shares the process's connection, unless that is the one that `unusable` has.
    pub fn connect(settings: &Arc<Settings>, unusable: Option<&Self>) -> Result<Self> {
        let connection = connect(&settings.connection, unusable.map(|old| &old.connection))?;
        let client = connection.client.with_timeout(settings.timeout);
        Ok(Self { client, connection, settings: settings.clone() })
    }

    pub fn claim(&self, table: TableId) -> Result<Arc<LeaseClaim>> {
        Ok(self.connection.claim(table, self.settings.timeout, self.settings.lease_timeout)?)
    }

    /// One server may have two addresses, and two servers may have copies of one store.
    pub fn is_same(&self, other: &Self) -> Result<bool> {
        if Arc::ptr_eq(&self.connection, &other.connection) {
            return Ok(true);
        }
        let is_same_run = || self.client.info().run_id == other.client.info().run_id;
        if self.client.info().store_id != other.client.info().store_id {
            return Ok(false);
        }
        if self.settings.address == other.settings.address || is_same_run() {
            return Ok(true);
        }
        // One of the clients may not have heard of a restart yet.
        self.client.stats().and(other.client.stats())?;
        Ok(is_same_run())
    }
}
