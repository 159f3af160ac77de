//! A snapshot that readers share until it reaches a maximum age.
//!
//! It is open on the server like any other, so a page that misses the cache is still of the same commit.
//! Its age counts from before it was requested, which needs no clock but this process's.

use std::{
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use eeva_client::{
    Begun, Lookup, Table, TableId, Version,
    blocking::{Client, Snapshot},
};
use foldhash::HashMap;

use crate::lock;

/// The snapshot is replaced in the background at half its maximum age, within these bounds.
const MIN_RENEWAL_AGE: Duration = Duration::from_millis(10);
const MAX_RENEWAL_AGE: Duration = Duration::from_secs(5);
/// Renewal stops once nobody has read for this long, and for the maximum age.
const IDLE_TIMEOUT: Duration = Duration::from_secs(5);
/// How often readers check whether the connection has ended, and the snapshot perhaps with it.
const CHECK_INTERVAL: Duration = Duration::from_millis(3);
const MAX_TABLES_PER_CALL: usize = 1024;

/// A table in a snapshot.
#[derive(Clone)]
pub struct TableSnapshot {
    /// Open on the server.
    pub snapshot: Arc<Snapshot>,
    /// The table as the snapshot shows it.
    pub table: Table,
    /// The run of the server that has the snapshot.
    pub run_id: u64,
}

/// The commits that this process has made to one store, through any address.
#[derive(Default)]
pub struct OwnWrites(Mutex<HashMap<TableId, TableWrites>>);

#[derive(Clone, Copy, Default)]
struct TableWrites {
    attempts: u64,
    newest: Version,
}

impl OwnWrites {
    /// Call after every attempt to commit, since a commit that failed may still have been applied.
    pub fn record(&self, table: TableId, version: Option<Version>) {
        let mut tables = lock(&self.0);
        let writes = tables.entry(table).or_default();
        writes.attempts += 1;
        writes.newest = writes.newest.max(version.unwrap_or_default());
    }
}

/// The time, and this process's writes to the table, before a snapshot is requested.
#[derive(Clone, Copy)]
pub struct Stamp {
    at: Instant,
    writes: TableWrites,
}

impl Stamp {
    /// The client to request the snapshot from. A replica is made to catch up with the stamp's writes.
    pub fn showing_writes(&self, client: &Client) -> Client {
        let may_lag = self.writes.newest > Version(0) && client.info().replica.is_some();
        if may_lag { client.at_least(self.writes.newest) } else { client.clone() }
    }
}

/// The newest known snapshot of one table, for readers that accept a bounded age.
pub struct StaleSnapshot {
    pub(crate) table: TableId,
    pub(crate) max_staleness: Duration,
    client: Client,
    own_writes: Arc<OwnWrites>,
    state: Mutex<State>,
}

struct State {
    current: Option<(TableSnapshot, Stamp)>,
    last_used: Instant,
    last_checked: Instant,
}

impl StaleSnapshot {
    pub(crate) fn new(
        client: Client,
        own_writes: Arc<OwnWrites>,
        table: TableId,
        max_staleness: Duration,
    ) -> Self {
        let now = Instant::now();
        let state = Mutex::new(State { current: None, last_used: now, last_checked: now });
        Self { table, max_staleness, client, own_writes, state }
    }

    /// The snapshot, if it is young enough and shows all of this process's writes to the table.
    pub fn get(&self) -> Option<TableSnapshot> {
        let now = self.stamp();
        let mut state = lock(&self.state);
        state.last_used = now.at;
        let (current, then) = state.current.as_ref()?;
        let is_young = now.at.saturating_duration_since(then.at) <= self.max_staleness;
        let has_own_writes = then.writes.attempts >= now.writes.attempts;
        let current = (is_young && has_own_writes).then(|| current.clone())?;
        if now.at < state.last_checked + CHECK_INTERVAL {
            return Some(current);
        }
        drop(state);
        if self.client.connected_run() != Some(current.run_id) {
            return None;
        }
        lock(&self.state).last_checked = now.at;
        Some(current)
    }

    /// Call before requesting a snapshot to [`put`](Self::put).
    pub fn stamp(&self) -> Stamp {
        let at = Instant::now();
        Stamp { at, writes: lock(&self.own_writes.0).get(&self.table).copied().unwrap_or_default() }
    }

    /// Stores `new`, unless a later snapshot is stored. Returns true if there was none: the keepalive
    /// thread then has no renewal planned, and must be [woken](crate::Registration::wake).
    pub fn put(&self, new: TableSnapshot, stamp: Stamp) -> bool {
        let mut state = lock(&self.state);
        if state.current.as_ref().is_some_and(|(_, known)| known.at > stamp.at) {
            return false;
        }
        let replaced = state.current.replace((new, stamp));
        // Closing a snapshot writes to the socket, so unlock first.
        drop(state);
        replaced.is_none()
    }

    /// Drops a snapshot that has turned out to be behind, or to have ended.
    pub fn discard(&self) {
        let discarded = lock(&self.state).current.take();
        drop(discarded);
    }

    pub(crate) fn renewal_due(&self) -> Option<Instant> {
        let age = (self.max_staleness / 2).clamp(MIN_RENEWAL_AGE, MAX_RENEWAL_AGE);
        lock(&self.state).current.as_ref().map(|(_, stamp)| stamp.at + age)
    }

    /// Gives all of `due`, which are of one server, the same new snapshot. Discards the idle ones.
    pub(crate) fn renew(mut due: Vec<&Self>) {
        let is_idle = |stale: &mut &Self| {
            lock(&stale.state).last_used.elapsed() > stale.max_staleness.max(IDLE_TIMEOUT)
        };
        for idle in due.extract_if(.., is_idle) {
            idle.discard();
        }
        for chunk in due.chunks(MAX_TABLES_PER_CALL) {
            let stamps = Vec::from_iter(chunk.iter().map(|stale| stale.stamp()));
            let lookups = Vec::from_iter(chunk.iter().map(|stale| Lookup::id(stale.table)));
            let newest = stamps.iter().max_by_key(|stamp| stamp.writes.newest);
            let client = newest.expect("no chunk is empty").showing_writes(&chunk[0].client);
            let Ok(Begun { snapshot, tables, run_id, .. }) = client.snapshot_of(&lookups) else {
                for stale in chunk {
                    stale.discard();
                }
                continue;
            };
            let snapshot = Arc::new(snapshot);
            for ((stale, stamp), table) in chunk.iter().zip(stamps).zip(tables) {
                if let Some(table) = table {
                    stale.put(TableSnapshot { snapshot: snapshot.clone(), table, run_id }, stamp);
                } else {
                    stale.discard();
                }
            }
        }
    }
}
