//! The indexes of the packs that were read last, so that a page costs one request.

use std::sync::Arc;

use hashlink::LruCache;
use parking_lot::Mutex;
use tokio::sync::OnceCell;

use crate::{
    Result,
    format::{Id, Pack, pack::Frames},
};

/// Enough for five million pages.
const ENTRY_BYTES: u64 = 256;

/// All who wait for one index share its outcome.
type Entry = Arc<OnceCell<Result<Arc<Frames>>>>;

struct Kept {
    /// By the keys of their packs, with what each is charged.
    entries: LruCache<(Id, u64), (Entry, u64)>,
    bytes: u64,
    limit_bytes: u64,
}

pub(super) struct Indexes(Mutex<Kept>);

impl Indexes {
    pub(super) fn new(limit_bytes: u64) -> Self {
        Self(Mutex::new(Kept { entries: LruCache::new_unbounded(), bytes: 0, limit_bytes }))
    }

    pub(super) async fn get<F: Future<Output = Result<Frames>>>(
        &self,
        pack: &Pack,
        read: impl FnOnce() -> F,
    ) -> Result<Arc<Frames>> {
        self.entry(pack).get_or_init(|| async { read().await.map(Arc::new) }).await.clone()
    }

    fn entry(&self, pack: &Pack) -> Entry {
        let (mut kept, key) = (self.0.lock(), pack.key());
        if let Some((entry, _)) = kept.entries.get_mut(&key) {
            if matches!(entry.get(), Some(Err(_))) {
                *entry = Entry::default();
            }
            return entry.clone();
        }
        let (entry, charge) =
            (Entry::default(), ENTRY_BYTES + pack.pages.min(1 << 32) * Frames::BYTES_PER_PAGE);
        kept.bytes += charge;
        while kept.bytes > kept.limit_bytes
            && let Some((_, (_, freed))) = kept.entries.remove_lru()
        {
            kept.bytes -= freed;
        }
        kept.entries.insert(key, (entry.clone(), charge));
        entry
    }
}
