use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use eeva_client::{Error, Options, Result, TableId, blocking::Client};

use crate::{KeepAlive, LeaseClaim, OwnWrites, StaleSnapshot, lock};

/// A server allows 128, and may not yet have heard of the last few that were dropped.
const MAX_CLAIMS_PER_SOCKET: usize = 120;
const FLUSH_TIMEOUT: Duration = Duration::from_secs(1);

/// The connection to one server and its keepalive thread, shared by all users in the process.
pub struct SharedConnection {
    /// Has the timeout of the first user, so others should set their own.
    pub client: Client,
    /// Renews the users' leases and snapshots.
    pub keepalive: KeepAlive,
    /// Users must record their commits here, or a stale snapshot could hide them.
    pub own_writes: Arc<OwnWrites>,
    pub(crate) options: Options,
    /// The first is `client`. More are connected only for claims that exceed its limit.
    pub(crate) claim_clients: Mutex<Vec<Arc<Client>>>,
}

impl SharedConnection {
    /// A new claim, which has not asked for the lease yet. `timeout` limits each of its calls.
    pub fn claim(
        &self,
        table: TableId,
        timeout: Duration,
        lease_timeout: Duration,
    ) -> Result<Arc<LeaseClaim>> {
        let mut clients = lock(&self.claim_clients);
        let has_capacity = |client: &&Arc<_>| Arc::strong_count(client) <= MAX_CLAIMS_PER_SOCKET;
        let client = match clients.iter().find(has_capacity) {
            Some(client) => client.clone(),
            None => {
                let client = Arc::new(Client::connect(self.options.clone())?);
                if client.info().store_id != self.client.info().store_id {
                    return Err(Error::StoreChanged);
                }
                clients.push(client.clone());
                client
            }
        };
        let lease = client.with_timeout(timeout).lease(table, lease_timeout);
        Ok(Arc::new(LeaseClaim { lease, _client: client }))
    }

    /// The stale snapshot for this table and age. If it is new, `client` will renew it.
    pub fn stale_snapshot(
        &self,
        client: Client,
        table: TableId,
        max_staleness: Duration,
    ) -> Arc<StaleSnapshot> {
        let new = StaleSnapshot::new(client, self.own_writes.clone(), table, max_staleness);
        self.keepalive.find_or_register(new)
    }
}

impl Drop for SharedConnection {
    /// A socket that closes with replies unread is reset, and its last requests may be lost with it.
    fn drop(&mut self) {
        for client in lock(&self.claim_clients).iter() {
            client.with_timeout(FLUSH_TIMEOUT).flush();
        }
    }
}
