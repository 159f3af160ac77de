//! The changes that lead from one state to the next.

use std::{num::NonZeroU64, ops::Range, sync::Arc, time::Duration};

use eeva_pool::Slot;

use super::Entry;
use crate::{PageId, PageNo, Stamp, TableEvent, TableId, Version};

pub(crate) const MAX_KEY_BYTES: usize = 32;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Change {
    /// Creates a table or renames it.
    Name { table: TableId, version: Version, name: Arc<str> },
    /// Removes a table.
    Drop { table: TableId },
    /// Sets a table's page count, and its length in bytes.
    Resize { table: TableId, version: Version, page_count: u64, length: Option<u64> },
    /// Makes pages unwritten.
    Discard { table: TableId, version: Version, pages: Range<u64> },
    /// Gives a page a new image.
    Put { page: PageId, entry: Entry },
    /// Records a commit's idempotency key. Formats 1 and 2 stored no digest.
    Key { version: Version, key: Key, digest: Option<Digest> },
    /// Creates a table in a family, or replaces the one with this id, as a copy of `origin` or else empty.
    Fork {
        table: TableId,
        version: Version,
        name: Arc<str>,
        family: TableId,
        origin: Option<Origin>,
        parent: Option<TableId>,
        /// The commit's version in a replacement. A new table takes its source's, so pages keep their versions.
        replaced_at: Version,
    },
    /// Gives a table that was just forked existing images, or makes pages unwritten. The pages are in
    /// order, and of one leaf.
    Inherit { table: TableId, pages: Vec<(PageNo, Entry)> },
    /// Makes a named snapshot of the tables as they are.
    Snapshot { version: Version, name: Arc<str>, unix_seconds: u64 },
    /// Makes a restore point of the tables as they are, before the commit of this version and time.
    RestorePoint { next: Stamp, is_before_removal: bool },
    /// Records the commit that has last changed a table, in a store that keeps restore points.
    Stamp(Stamp),
    /// Sets how many restore points the store keeps.
    Retain(RetainSettings),
    /// Records what has happened to a table.
    Event(Arc<TableEvent>),
    /// Removes a named snapshot or a restore point.
    DropSnapshot { version: Version },
    /// Reserves table ids, up to and including this one.
    ReserveIds { through: TableId },
    /// Records that recovery has skipped the versions between these two.
    Skip { from: Version, to: Version },
    /// Moves images to other slots, in every member of the family. `moves` are in page order.
    Move { family: TableId, moves: Vec<Move> },
}

impl Change {
    /// The table whose metadata or pages change.
    pub(crate) fn table(&self) -> Option<TableId> {
        match *self {
            Self::Name { table, .. }
            | Self::Drop { table }
            | Self::Resize { table, .. }
            | Self::Discard { table, .. }
            | Self::Fork { table, .. } => Some(table),
            Self::Put { page, .. } => Some(page.table),
            _ => None,
        }
    }

    /// The page and its new image, if this is a write.
    pub(crate) fn written(&self) -> Option<(PageId, Entry)> {
        if let Self::Put { page, entry } = *self { Some((page, entry)) } else { None }
    }
}

/// How many restore points a local store keeps. The default keeps none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct RetainSettings {
    pub(crate) period: Duration,
    pub(crate) max_bytes: u64,
}

/// A table in the latest state, or in the named snapshot of a version.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Origin {
    pub(crate) snapshot: Option<Version>,
    pub(crate) table: TableId,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Move {
    pub(crate) page: PageNo,
    pub(crate) from: Entry,
    pub(crate) to: Slot,
}

/// A hash of a commit's request, which tells a retry from another commit under the same key.
pub(crate) type Digest = NonZeroU64;

/// An idempotency key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Key {
    len: u8,
    bytes: [u8; MAX_KEY_BYTES],
}

impl Key {
    /// `None` if the key is too long.
    pub(crate) fn new(key: &[u8]) -> Option<Self> {
        let mut bytes = [0; MAX_KEY_BYTES];
        bytes.get_mut(..key.len())?.copy_from_slice(key);
        Some(Self { len: key.len() as u8, bytes })
    }

    pub(crate) fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.len.into()]
    }
}
