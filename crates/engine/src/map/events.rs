//! The latest events of a store's tables: when each was created, forked, replaced, renamed or dropped.

use std::sync::Arc;

use imbl::Vector;

use crate::TableEvent;

/// With the longest names, this many still fit one reply.
const MAX_EVENTS: usize = 5000;
/// The [`weight`] of an event with the longest names.
pub(crate) const EVENT_WEIGHT: u64 = 31;

/// Oldest first. Cloning takes constant time.
#[derive(Clone, Default)]
pub(crate) struct Events(Arc<Vector<Arc<TableEvent>>>);

impl Events {
    pub(super) fn push(&mut self, event: Arc<TableEvent>) {
        let events = Arc::make_mut(&mut self.0);
        events.push_back(event);
        if events.len() > MAX_EVENTS {
            events.pop_front();
        }
    }

    pub(crate) fn iter(&self) -> impl DoubleEndedIterator<Item = &Arc<TableEvent>> {
        self.0.iter()
    }
}

/// What an event adds to the stored map, in entries of 18 bytes.
pub(super) fn weight(event: &TableEvent) -> u64 {
    let names = event.name.len() + event.source.as_ref().map_or(0, String::len);
    2 + names.div_ceil(18) as u64
}
