//! The process's page caches, and its connection to each server.

use std::{
    sync::{Arc, Mutex, Once, Weak},
    time::{Duration, Instant},
};

use bytes::Bytes;
use eeva_client::{Cache, Error, Options, Result, TableId, blocking::Client};
use foldhash::HashMap;

use crate::{
    KeepAlive, LeaseClaim, OwnWrites, StaleSnapshot,
    fork::{ProcessHooks, at_exit},
    lock, process_local,
};

/// A server allows 128, and may not yet have heard of the last few that were dropped.
const MAX_CLAIMS_PER_SOCKET: usize = 120;
const FLUSH_TIMEOUT: Duration = Duration::from_secs(1);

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
    if let Some(connection) = state.connection.upgrade() {
        let is_unusable = unusable.is_some_and(|unusable| Arc::ptr_eq(unusable, &connection));
        // A new connection fails at once where an old one would retry, and accepts any store.
        let is_lost =
            || !connection.keepalive.has_users() && connection.client.connected_run().is_none();
        if !is_unusable && !is_lost() {
            connection.keepalive.keep_open(Some(connection.clone()));
            return Ok(connection);
        }
        connection.keepalive.keep_open(None);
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
    connection.keepalive.keep_open(Some(connection.clone()));
    static AT_EXIT: Once = Once::new();
    AT_EXIT.call_once(|| at_exit(flush_idle_connections));
    Ok(connection)
}

/// The run id of the server that the process is connected to for `config`, if it is. This takes no
/// round trip.
pub fn connected_run(config: &Config) -> Option<u64> {
    let entry = process_local::<ConnectionPool>().entry(config);
    let connection = entry.state.try_lock().ok()?.connection.upgrade()?;
    connection.client.connected_run()
}

extern "C" fn flush_idle_connections() {
    let entries = lock(&process_local::<ConnectionPool>().entries).clone();
    let connections =
        entries.iter().filter_map(|entry| entry.state.try_lock().ok()?.connection.upgrade());
    for connection in connections.filter(|connection| !connection.keepalive.has_users()) {
        connection.flush();
    }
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

/// The connection to one server and its keepalive thread, shared by all users in the process.
pub struct SharedConnection {
    /// Has the timeout of the first user, so others should set their own.
    pub client: Client,
    /// Renews the users' leases and snapshots.
    pub keepalive: KeepAlive,
    /// Users must record their commits here, or a stale snapshot could hide them.
    pub own_writes: Arc<OwnWrites>,
    options: Options,
    /// The first is `client`. More are connected only for claims that exceed its limit.
    claim_clients: Mutex<Vec<Arc<Client>>>,
}

impl SharedConnection {
    /// A new claim, which has not asked for the lease yet. `timeout` limits each of its calls.
    pub fn claim(
        &self,
        table: TableId,
        timeout: Duration,
        lease_timeout: Duration,
    ) -> Result<Arc<LeaseClaim>> {
        let mut clients = lock(&self.claim_clients);
        let has_capacity = |client: &&Arc<_>| Arc::strong_count(client) <= MAX_CLAIMS_PER_SOCKET;
        let client = match clients.iter().find(has_capacity) {
            Some(client) => client.clone(),
            None => {
                let client = Arc::new(Client::connect(self.options.clone())?);
                if client.info().store_id != self.client.info().store_id {
                    return Err(Error::StoreChanged);
                }
                clients.push(client.clone());
                client
            }
        };
        let lease = client.with_timeout(timeout).lease(table, lease_timeout);
        Ok(Arc::new(LeaseClaim { lease, _client: client }))
    }

    /// The stale snapshot for this table and age. If it is new, `client` will renew it.
    pub fn stale_snapshot(
        &self,
        client: Client,
        table: TableId,
        max_staleness: Duration,
    ) -> Arc<StaleSnapshot> {
        let new = StaleSnapshot::new(client, self.own_writes.clone(), table, max_staleness);
        self.keepalive.find_or_register(new)
    }

    /// A socket that closes with replies unread is reset, and its last requests may be lost with it.
    fn flush(&self) {
        for client in lock(&self.claim_clients).iter() {
            client.with_timeout(FLUSH_TIMEOUT).flush();
        }
    }
}

impl Drop for SharedConnection {
    fn drop(&mut self) {
        self.flush();
    }
}
