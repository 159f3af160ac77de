//! A volume's table on the server: claiming it, reading it and committing to it.
//!
//! A read returns this mount's own data or fails, even if another mount has taken over meanwhile or
//! the server has gone back in time. Page versions and the server's run id tell such cases apart.

mod claim;
mod lease;
mod snapshot;
mod table;

use std::time::Duration;

use eeva_client::{Access, Client, Page};

pub use self::lease::lock_out_mounts;
pub(crate) use self::{claim::Claim, lease::RENEWAL_INTERVAL, snapshot::SnapshotReader};
use crate::Error;

/// The pause after a transient error, beside the client's own backoff.
pub(crate) const RETRY_DELAY: Duration = Duration::from_millis(50);

pub(crate) enum Storage {
    Writable(Claim),
    ReadOnly(SnapshotReader),
}

impl Storage {
    pub fn client(&self) -> &Client {
        match self {
            Self::Writable(claim) => &claim.client,
            Self::ReadOnly(reader) => &reader.client,
        }
    }

    /// Reads pages that are written and not dirty.
    pub async fn read(&self, addresses: &[u64], access: Access) -> Result<Vec<Page>, Error> {
        match self {
            Self::Writable(claim) => claim.read(addresses, access).await,
            Self::ReadOnly(reader) => reader.read(addresses, access).await,
        }
    }

    /// Keeps the lease or the snapshot from expiring.
    pub async fn renew(&self) -> Result<(), Error> {
        match self {
            Self::Writable(claim) => claim.renew().await,
            Self::ReadOnly(reader) => reader.read(&[], Access::Get).await.map(drop),
        }
    }
}
