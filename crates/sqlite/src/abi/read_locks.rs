//! Which tables each connection has locked. Before 3.39, SQLite does not tell.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex, Weak},
};

use crate::{
    database::{Database, Shared},
    keeper::lock,
};

/// The addresses of a connection and of one of its databases.
type Key = (usize, usize);

#[derive(Default)]
pub struct ReadLocks(Mutex<BTreeMap<Key, Weak<Mutex<Database>>>>);

/// Lists a database for as long as it lives.
pub struct ReadLock {
    locks: Arc<ReadLocks>,
    key: Key,
}

impl ReadLocks {
    pub fn insert(self: Arc<Self>, connection: usize, database: &Shared) -> ReadLock {
        let key = (connection, Arc::as_ptr(database).addr());
        lock(&self.0).insert(key, Arc::downgrade(database));
        ReadLock { locks: self, key }
    }

    pub fn held_by(&self, connection: usize) -> Vec<Shared> {
        let locks = lock(&self.0);
        let held = locks.range((connection, 0)..=(connection, usize::MAX));
        held.filter_map(|(_, database)| database.upgrade()).collect()
    }
}

impl Drop for ReadLock {
    fn drop(&mut self) {
        lock(&self.locks.0).remove(&self.key);
    }
}
