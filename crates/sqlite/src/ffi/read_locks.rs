//! Which tables each connection has locked. Before 3.39, SQLite does not say.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex, MutexGuard, PoisonError, Weak},
};

use crate::database::{Database, SharedDatabase};

/// The addresses of a connection and of one of its databases.
type Key = (usize, usize);

#[derive(Default)]
pub struct ReadLocks(Mutex<BTreeMap<Key, Weak<Mutex<Database>>>>);

/// An entry in [`ReadLocks`], which is removed when this is dropped.
pub struct ReadLock {
    locks: Arc<ReadLocks>,
    key: Key,
}

impl ReadLocks {
    fn lock(&self) -> MutexGuard<'_, BTreeMap<Key, Weak<Mutex<Database>>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn insert(self: Arc<Self>, connection: usize, database: &SharedDatabase) -> ReadLock {
        let key = (connection, Arc::as_ptr(database).addr());
        self.lock().insert(key, Arc::downgrade(database));
        ReadLock { locks: self, key }
    }

    pub fn held_by(&self, connection: usize) -> Vec<SharedDatabase> {
        let locks = self.lock();
        let held = locks.range((connection, 0)..=(connection, usize::MAX));
        held.filter_map(|(_, database)| database.upgrade()).collect()
    }
}

impl Drop for ReadLock {
    fn drop(&mut self) {
        self.locks.lock().remove(&self.key);
    }
}
