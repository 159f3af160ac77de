//! The process's page caches, and its connection to each server.

use std::{
    sync::{Arc, Mutex, Weak},
    time::Instant,
};

use bytes::Bytes;
use eeva_client::{Cache, Error, Options, Result, blocking::Client};
use foldhash::HashMap;

use crate::{KeepAlive, OwnWrites, SharedConnection, fork::ProcessHooks, lock, process_local};

/// What to connect to. Users with the same servers, credentials and cache size share a connection.
#[derive(Clone)]
pub struct Config {
    /// The pool sets the cache and the hooks.
    pub options: Options,
    /// Must agree with `options`.
    pub prefers_replicas: bool,
    /// The process has one page cache for each size.
    pub cache_bytes: u64,
}

#[derive(Default)]
struct ConnectionPool {
    /// By size. They outlast the connections, so that a new connection starts warm.
    caches: Mutex<HashMap<u64, Cache>>,
    entries: Mutex<Vec<Arc<PoolEntry>>>,
    /// By store id.
    own_writes: Mutex<HashMap<Bytes, Arc<OwnWrites>>>,
}

struct PoolEntry {
    config: Config,
    /// Locked while connecting, so that concurrent callers share the attempt.
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    connection: Weak<SharedConnection>,
    last_failure: Option<(Instant, Error)>,
}

/// The process's connection for `config`. Connects if there is none, or if that one is `unusable`.
pub fn connect(
    config: &Config,
    unusable: Option<&Arc<SharedConnection>>,
) -> Result<Arc<SharedConnection>> {
    let pool = process_local::<ConnectionPool>();
    let asked_at = Instant::now();
    let entry = pool.entry(config);
    let mut state = lock(&entry.state);
    if let Some(connection) = state.connection.upgrade()
        && unusable.is_none_or(|unusable| !Arc::ptr_eq(unusable, &connection))
    {
        return Ok(connection);
    }
    if let Some((_, error)) = state.last_failure.as_ref().filter(|(at, _)| *at > asked_at) {
        return Err(error.clone());
    }
    let bytes = config.cache_bytes;
    let cache = lock(&pool.caches).entry(bytes).or_insert_with(|| Cache::new(bytes)).clone();
    let options = config.options.clone().hooks(&ProcessHooks).cache(cache);
    let client = Client::connect(options.clone())
        .inspect_err(|error| state.last_failure = Some((Instant::now(), error.clone())))?;
    let own_writes = lock(&pool.own_writes).entry(client.info().store_id).or_default().clone();
    let keepalive = KeepAlive::start(config.prefers_replicas)?;
    let claim_clients = Mutex::new(vec![Arc::new(client.clone())]);
    let connection =
        Arc::new(SharedConnection { client, keepalive, own_writes, options, claim_clients });
    state.connection = Arc::downgrade(&connection);
    Ok(connection)
}

impl ConnectionPool {
    fn entry(&self, config: &Config) -> Arc<PoolEntry> {
        let mut entries = lock(&self.entries);
        // This never waits: no other thread can have locked an entry that only the list holds.
        entries.retain(|entry| {
            Arc::strong_count(entry) > 1 || lock(&entry.state).connection.strong_count() > 0
        });
        let matches = |known: &Config| {
            known.cache_bytes == config.cache_bytes && known.options.connects_like(&config.options)
        };
        entries.iter().find(|entry| matches(&entry.config)).cloned().unwrap_or_else(|| {
            let entry = Arc::new(PoolEntry { config: config.clone(), state: Mutex::default() });
            entries.push(entry.clone());
            entry
        })
    }
}
