//! An LRU cache of pack indexes, so that reading a page costs one request.

use std::sync::Arc;

use hashlink::LruCache;
use tokio::sync::OnceCell;

use crate::{
    Result,
    format::{Frames, Id, Pack},
};

/// What each cached index is charged beyond its pages.
const ENTRY_BYTES: u64 = 256;

/// Concurrent readers of an index share one fetch and its outcome.
type Entry = Arc<OnceCell<Result<Arc<Frames>>>>;

pub(super) struct Indexes {
    /// By pack key, with each entry's charge in bytes.
    entries: LruCache<(Id, u64), (Entry, u64)>,
    bytes: u64,
    limit_bytes: u64,
}

impl Indexes {
    pub(super) fn new(limit_bytes: u64) -> Self {
        Self { entries: LruCache::new_unbounded(), bytes: 0, limit_bytes }
    }

    /// A fetch that has failed is forgotten, so that the caller tries again.
    pub(super) fn entry(&mut self, pack: &Pack) -> Entry {
        let key = pack.key();
        if let Some((entry, _)) = self.entries.get_mut(&key) {
            if matches!(entry.get(), Some(Err(_))) {
                *entry = Entry::default();
            }
            return entry.clone();
        }
        let entry = Entry::default();
        let charge = ENTRY_BYTES + pack.pages.min(1 << 32) * Frames::BYTES_PER_PAGE;
        self.bytes += charge;
        while self.bytes > self.limit_bytes
            && let Some((_, (_, freed))) = self.entries.remove_lru()
        {
            self.bytes -= freed;
        }
        self.entries.insert(key, (entry.clone(), charge));
        entry
    }
}
