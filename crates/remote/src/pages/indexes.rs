//! An LRU cache of pack indexes, so that reading a page costs one request.

use std::sync::Arc;

use hashlink::LruCache;
use parking_lot::Mutex;
use tokio::sync::OnceCell;

use crate::{
    Result,
    format::{Frames, Id, Pack},
};

/// What each cached index is charged beyond its pages.
const ENTRY_BYTES: u64 = 256;

/// Concurrent readers of an index share one fetch and its outcome.
type Entry = Arc<OnceCell<Result<Arc<Frames>>>>;

struct Cache {
    /// By pack key, with each entry's charge in bytes.
    entries: LruCache<(Id, u64), (Entry, u64)>,
    bytes: u64,
    limit_bytes: u64,
}

pub(super) struct Indexes(Mutex<Cache>);

impl Indexes {
    pub(super) fn new(limit_bytes: u64) -> Self {
        Self(Mutex::new(Cache { entries: LruCache::new_unbounded(), bytes: 0, limit_bytes }))
    }

    pub(super) async fn get<F: Future<Output = Result<Frames>>>(
        &self,
        pack: &Pack,
        read: impl FnOnce() -> F,
    ) -> Result<Arc<Frames>> {
        self.entry(pack).get_or_init(|| async { read().await.map(Arc::new) }).await.clone()
    }

    fn entry(&self, pack: &Pack) -> Entry {
        let mut cached = self.0.lock();
        let key = pack.key();
        if let Some((entry, _)) = cached.entries.get_mut(&key) {
            if matches!(entry.get(), Some(Err(_))) {
                *entry = Entry::default();
            }
            return entry.clone();
        }
        let entry = Entry::default();
        let charge = ENTRY_BYTES + pack.pages.min(1 << 32) * Frames::BYTES_PER_PAGE;
        cached.bytes += charge;
        while cached.bytes > cached.limit_bytes
            && let Some((_, (_, freed))) = cached.entries.remove_lru()
        {
            cached.bytes -= freed;
        }
        cached.entries.insert(key, (entry.clone(), charge));
        entry
    }
}
