//! What `df` reports.

use std::time::Duration;

use tokio::time::timeout;

use super::Volume;
use crate::FileResult;

/// Stands for a remote's space, which has no limit, and for space that is not known.
const UNLIMITED_BYTES: u64 = 1 << 50;
/// `df` asks every mount, so it should not wait out an outage.
const STATS_TIMEOUT: Duration = Duration::from_secs(2);

/// A volume's use of space.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Space {
    /// The volume's written pages, whether or not a fork shares them.
    pub used_bytes: u64,
    /// What the store has left for all its tables.
    pub free_bytes: u64,
    /// Inodes of every kind.
    pub files: u64,
}

impl Volume {
    /// Asks the server for its free space.
    pub async fn space(&self) -> FileResult<Space> {
        let (totals, is_store_full) = {
            let state = self.shared.lock()?;
            (state.tree.totals(), state.commits.is_store_full())
        };
        let free_bytes = if is_store_full || self.is_read_only() {
            0
        } else {
            match timeout(STATS_TIMEOUT, self.shared.storage.client().stats()).await {
                Ok(Ok(stats)) => stats.available_bytes.unwrap_or(UNLIMITED_BYTES),
                _ => UNLIMITED_BYTES,
            }
        };
        let used_bytes = totals.pages * self.page_size() as u64;
        Ok(Space { used_bytes, free_bytes, files: totals.files })
    }
}
