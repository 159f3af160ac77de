//! A snapshot that read transactions share for as long as `max_staleness` allows.
//!
//! It is open on the server like any other, so a page that misses the cache is still of the same commit.
//! Its age counts from before it was asked for, which needs no clock but this process's.

use std::{
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use eeva_client::{
    Lookup, Table, TableId, Version,
    blocking::{Client, Snapshot},
};
use foldhash::HashMap;

use crate::keeper::lock;

/// It is renewed in the background at half its age, within these bounds.
const MIN_RENEWAL: Duration = Duration::from_millis(10);
const MAX_RENEWAL: Duration = Duration::from_secs(5);
/// That stops once nobody has read for this long, and for its whole age.
const IDLE: Duration = Duration::from_secs(5);
/// How often readers look whether the connection has ended, and the snapshot perhaps with it.
const CHECK_INTERVAL: Duration = Duration::from_millis(3);
const MAX_TABLES_PER_CALL: usize = 1024;

/// A table in a snapshot.
#[derive(Clone)]
pub(crate) struct Look {
    pub snapshot: Arc<Snapshot>,
    pub table: Table,
    pub run_id: u64,
}

/// The commits that this process has made to one store, through any address.
#[derive(Default)]
pub(crate) struct OwnWrites(Mutex<HashMap<TableId, Writes>>);

#[derive(Clone, Copy, Default)]
struct Writes {
    count: u64,
    newest: Version,
}

impl OwnWrites {
    /// Call after every attempt. One that has failed may have been applied all the same.
    pub fn note(&self, table: TableId, version: Option<Version>) {
        let mut tables = lock(&self.0);
        let writes = tables.entry(table).or_default();
        writes.count += 1;
        writes.newest = writes.newest.max(version.unwrap_or_default());
    }

    fn of(&self, table: TableId) -> Writes {
        lock(&self.0).get(&table).copied().unwrap_or_default()
    }
}

/// A client whose snapshots show a commit that was acknowledged. A writer's always do.
pub(crate) fn showing(client: &Client, commit: Version) -> Client {
    let may_lag = commit > Version(0) && client.info().replica.is_some();
    if may_lag { client.at_least(commit) } else { client.clone() }
}

/// Taken before a snapshot is asked for.
#[derive(Clone, Copy)]
pub(crate) struct Stamp {
    at: Instant,
    own_writes: u64,
}

pub(crate) struct Recent {
    pub table: TableId,
    pub max_staleness: Duration,
    client: Client,
    writes: Arc<OwnWrites>,
    state: Mutex<State>,
}

struct State {
    look: Option<(Look, Stamp)>,
    last_used: Instant,
    last_checked: Instant,
}

impl Recent {
    pub fn new(client: Client, writes: Arc<OwnWrites>, table: TableId, max: Duration) -> Self {
        let state =
            State { look: None, last_used: Instant::now(), last_checked: Instant::now() }.into();
        Self { table, max_staleness: max, client, writes, state }
    }

    /// `None` unless it is young enough, and shows all that this process has written to the table.
    pub fn get(&self) -> Option<Look> {
        let (now, mut state) = (self.stamp(), lock(&self.state));
        state.last_used = now.at;
        let (look, then) = state.look.as_ref()?;
        let is_young = now.at.saturating_duration_since(then.at) <= self.max_staleness;
        let look = (is_young && then.own_writes >= now.own_writes).then(|| look.clone())?;
        if now.at < state.last_checked + CHECK_INTERVAL {
            return Some(look);
        }
        drop(state);
        if self.client.connected_run() != Some(look.run_id) {
            return None;
        }
        lock(&self.state).last_checked = now.at;
        Some(look)
    }

    pub fn stamp(&self) -> Stamp {
        Stamp { at: Instant::now(), own_writes: self.writes.of(self.table).count }
    }

    pub fn last_own_write(&self) -> Version {
        self.writes.of(self.table).newest
    }

    /// Returns whether there was none, in which case the keeper has nothing planned for it.
    pub fn put(&self, look: Look, stamp: Stamp) -> bool {
        let mut state = lock(&self.state);
        if state.look.as_ref().is_some_and(|(_, known)| known.at > stamp.at) {
            return false;
        }
        let replaced = state.look.replace((look, stamp));
        // Closing a snapshot writes to the socket.
        drop(state);
        replaced.is_none()
    }

    /// For one that has turned out to be behind, or to have ended.
    pub fn discard(&self) {
        let discarded = lock(&self.state).look.take();
        drop(discarded);
    }

    pub fn renewal_due(&self) -> Option<Instant> {
        let age = (self.max_staleness / 2).clamp(MIN_RENEWAL, MAX_RENEWAL);
        lock(&self.state).look.as_ref().map(|(_, stamp)| stamp.at + age)
    }

    fn is_idle(&self) -> bool {
        lock(&self.state).last_used.elapsed() > self.max_staleness.max(IDLE)
    }

    /// Gives these, which are of one server, one new snapshot. A failure is left for the next reader to
    /// find and report.
    pub fn renew(due: Vec<&Self>) {
        let (idle, busy): (Vec<_>, Vec<_>) = due.into_iter().partition(|it| it.is_idle());
        idle.into_iter().for_each(Self::discard);
        for recents in busy.chunks(MAX_TABLES_PER_CALL) {
            let stamps = Vec::from_iter(recents.iter().map(|recent| recent.stamp()));
            let lookups = Vec::from_iter(recents.iter().map(|recent| Lookup::id(recent.table)));
            let own_writes = recents.iter().map(|recent| recent.last_own_write()).max();
            let client = showing(&recents[0].client, own_writes.unwrap_or_default());
            let Ok(begun) = client.snapshot_of(&lookups) else {
                recents.iter().for_each(|recent| recent.discard());
                continue;
            };
            let (snapshot, run_id) = (Arc::new(begun.snapshot), begun.run_id);
            for ((recent, stamp), table) in recents.iter().zip(stamps).zip(begun.tables) {
                let Some(table) = table else {
                    recent.discard();
                    continue;
                };
                recent.put(Look { snapshot: snapshot.clone(), table, run_id }, stamp);
            }
        }
    }
}
