//! What a policy remembers of the pages that it evicted last.

use foldhash::fast::RandomState;
use hashlink::LinkedHashMap;

use crate::PageId;

pub(crate) struct History<V> {
    pages: LinkedHashMap<PageId, V, RandomState>,
    capacity: usize,
}

impl<V> History<V> {
    pub(crate) fn new(capacity: usize) -> Self {
        let pages = LinkedHashMap::with_capacity_and_hasher(capacity + 1, RandomState::default());
        Self { pages, capacity }
    }

    /// Returns the value that was dropped: the oldest, to make room, or else the page's previous value.
    pub(crate) fn remember(&mut self, page: PageId, value: V) -> Option<V> {
        let replaced = self.pages.insert(page, value);
        if self.pages.len() > self.capacity {
            return self.pages.pop_front().map(|(_, oldest)| oldest);
        }
        replaced
    }

    pub(crate) fn take(&mut self, page: PageId) -> Option<V> {
        self.pages.remove(&page)
    }
}
