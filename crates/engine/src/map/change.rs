//! The steps that lead from one state to the next.

use std::sync::Arc;

use super::Entry;
use crate::{PageId, TableId, Version};

pub(crate) const MAX_KEY_BYTES: usize = 32;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Change {
    /// Creates a table or renames it.
    Name {
        table: TableId,
        version: Version,
        name: Arc<str>,
    },
    Drop {
        table: TableId,
    },
    Resize {
        table: TableId,
        version: Version,
        page_count: u64,
    },
    Put {
        page: PageId,
        entry: Entry,
    },
    Key {
        version: Version,
        key: Key,
    },
}

/// An idempotency key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Key {
    len: u8,
    bytes: [u8; MAX_KEY_BYTES],
}

impl Key {
    /// `None` if it is too long.
    pub(crate) fn new(key: &[u8]) -> Option<Self> {
        let mut bytes = [0; MAX_KEY_BYTES];
        bytes.get_mut(..key.len())?.copy_from_slice(key);
        Some(Self { len: key.len() as u8, bytes })
    }

    pub(crate) fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.len.into()]
    }
}
