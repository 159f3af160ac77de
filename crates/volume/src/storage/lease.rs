//! The table's lease, which keeps a second mount from taking over by mistake. Safety does not rest
//! on it, but on the header.

use std::time::Duration;

use eeva_client::{Client, Lease, Lookup, Table};

use super::table::read_header;
use crate::Error;

pub(crate) const RENEWAL_INTERVAL: Duration = Duration::from_millis(500);
/// How long the lease outlives a mount that has fallen silent without closing its connection.
const LEASE_TIMEOUT: Duration = Duration::from_secs(10);
/// Enough for a mount that was just unmounted to make its last commit.
const LEASE_WAIT: Duration = Duration::from_secs(3);
/// Enough for a live mount to reconnect to a new server, and to take its lease again.
const RECONNECT_WAIT: Duration = Duration::from_secs(3);

pub(super) fn new_lease(client: &Client, table: &Table) -> Lease {
    client.lease(table.id, LEASE_TIMEOUT)
}

/// Takes the lease of a volume's table, or fails with [`Error::Mounted`]. No mount starts without
/// taking over for ten seconds, or until the lease is dropped.
pub async fn lock_out_mounts(client: &Client, table: &Table) -> Result<Lease, Error> {
    if may_be_reconnecting(client, table).await? {
        tokio::time::sleep(RECONNECT_WAIT).await;
    }
    let lease = new_lease(client, table);
    lease.acquire(LEASE_WAIT).await?.ok_or(Error::Mounted)?;
    Ok(lease)
}

/// A server forgets its leases when it stops, so a free lease proves nothing right after a start.
async fn may_be_reconnecting(client: &Client, table: &Table) -> Result<bool, Error> {
    let begun = client.snapshot_of(&[Lookup::id(table.id)]).await?;
    // Without a header, there is no mount to wait for.
    let Ok((header, _)) = read_header(&begun.snapshot, table).await else { return Ok(false) };
    Ok(header.table == table.id && ![0, begun.run_id].contains(&header.run_id))
}
