//! Subscriptions to tables. A commit pays only for the subscribers of its own tables.

use std::sync::Arc;

use eeva_sync::{Mutex, Rank};
use event_listener::Event;
use foldhash::HashMap;

use crate::{TableId, Version};

pub(crate) struct Subscriber {
    /// The last commit to each table that has yet to be reported. It may not be visible yet.
    changed: Mutex<HashMap<TableId, Version>>,
    first_change: Event,
}

impl Subscriber {
    fn note(&self, table: TableId, version: Version) {
        let mut changed = self.changed.lock();
        if changed.is_empty() {
            self.first_change.notify(1);
        }
        changed.insert(table, version);
    }

    /// Waits until some table has a commit to report.
    pub(crate) async fn until_changed(&self) {
        loop {
            let change = self.first_change.listen();
            if !self.changed.lock().is_empty() {
                return;
            }
            change.await;
        }
    }

    /// The tables that may have changed up to `version`, in id order. Later commits stay recorded.
    pub(crate) fn take_through(&self, version: Version) -> Vec<TableId> {
        let mut changed = self.changed.lock();
        let mut tables = Vec::from_iter(changed.keys().copied());
        changed.retain(|_, last| *last > version);
        changed.shrink_to_fit();
        tables.sort_unstable();
        tables
    }
}

/// Each table's subscribers, by their addresses.
#[derive(Default)]
pub(super) struct Subscribers(HashMap<TableId, HashMap<usize, Arc<Subscriber>>>);

impl Subscribers {
    /// All of `tables` count as changed at `latest`.
    pub(super) fn add(&mut self, tables: &[TableId], latest: Version) -> Arc<Subscriber> {
        let changed = Mutex::new(Rank::Innermost, HashMap::default());
        let subscriber = Arc::new(Subscriber { changed, first_change: Event::new() });
        for &table in tables {
            let address = Arc::as_ptr(&subscriber).addr();
            self.0.entry(table).or_default().insert(address, subscriber.clone());
            subscriber.note(table, latest);
        }
        subscriber
    }

    pub(super) fn remove(&mut self, tables: &[TableId], subscriber: &Arc<Subscriber>) {
        for table in tables {
            let Some(subscribers) = self.0.get_mut(table) else { continue };
            subscribers.remove(&Arc::as_ptr(subscriber).addr());
            if subscribers.is_empty() {
                self.0.remove(table);
            }
        }
    }

    pub(super) fn notify(&self, tables: impl Iterator<Item = TableId>, version: Version) {
        if self.0.is_empty() {
            return;
        }
        let mut watched = Vec::from_iter(tables.filter(|table| self.0.contains_key(table)));
        watched.sort_unstable();
        watched.dedup();
        for table in watched {
            for subscriber in self.0[&table].values() {
                subscriber.note(table, version);
            }
        }
    }
}
