//! Small values that every layer uses.

use eeva_pool::Slot;

/// When a commit is acknowledged.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Durability {
    /// Once the commit, and every earlier one, would survive a power cut.
    #[default]
    Synced,
    /// Once the commit is in memory, and the synced commits before it are durable. A crash may lose the
    /// newest buffered commits: whole, and newest first.
    Buffered,
}

/// A page image's slot and checksum.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct PageKey {
    pub(crate) slot: Slot,
    pub(crate) checksum: u32,
}

impl PageKey {
    /// In a store with a remote, a slot is a serial number that no other image ever gets.
    pub fn slot(self) -> Slot {
        self.slot
    }
}
