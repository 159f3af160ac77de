//! One server's connection and thread, for all the databases that are open on it.

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use eeva_client::{
    Options, TableId,
    blocking::{Client, Lease},
};

use crate::{
    error::Result,
    keeper::{Keeper, lock},
    recent::OwnWrites,
};

/// A server allows 128, and may not yet have heard of the last few that were dropped.
const MAX_CLAIMS_PER_CONNECTION: usize = 120;
const LEAVE_TIMEOUT: Duration = Duration::from_secs(1);

pub(crate) struct Hub {
    pub client: Client,
    pub keeper: Keeper,
    pub writes: Arc<OwnWrites>,
    options: Options,
    /// The first is `client`. Others are made only for claims that it has no room for.
    claimants: Mutex<Vec<Arc<Client>>>,
}

/// A claim on a writer lease.
pub(crate) struct Claim {
    pub lease: Lease,
    /// Its holders are the connection's claims.
    _claimant: Arc<Client>,
}

impl Hub {
    pub fn new(client: Client, keeper: Keeper, options: Options, writes: Arc<OwnWrites>) -> Self {
        let claimants = vec![Arc::new(client.clone())].into();
        Self { client, keeper, writes, options, claimants }
    }

    /// `timeout` is for its calls.
    pub fn claim(
        &self,
        table: TableId,
        timeout: Duration,
        lease_timeout: Duration,
    ) -> Result<Claim> {
        let mut claimants = lock(&self.claimants);
        let has_room = |it: &&Arc<Client>| Arc::strong_count(it) <= MAX_CLAIMS_PER_CONNECTION;
        let claimant = match claimants.iter().find(has_room) {
            Some(claimant) => claimant.clone(),
            None => {
                let claimant = Arc::new(self.connect_again()?);
                claimants.push(claimant.clone());
                claimant
            }
        };
        let lease = claimant.with_timeout(timeout).lease(table, lease_timeout);
        Ok(Claim { lease, _claimant: claimant })
    }

    fn connect_again(&self) -> eeva_client::Result<Client> {
        let client = Client::connect(self.options.clone())?;
        let is_same_store = client.info().store_id == self.client.info().store_id;
        if is_same_store { Ok(client) } else { Err(eeva_client::Error::StoreChanged) }
    }
}

impl Drop for Hub {
    /// A socket that closes with replies unread is reset, and its last requests may be lost with it.
    fn drop(&mut self) {
        lock(&self.claimants).iter().for_each(|client| client.with_timeout(LEAVE_TIMEOUT).flush());
    }
}
