//! The thread that renews snapshots and leases while the host program makes no call.

use std::{
    any::Any,
    sync::{
        Arc, Mutex, Weak,
        mpsc::{self, Receiver, RecvTimeoutError, SyncSender},
    },
    thread,
    time::{Duration, Instant},
};

use eeva_client::{
    Access, Error, Result, TableId,
    blocking::{Client, Lease, Snapshot, StartedRead},
};

use crate::{StaleSnapshot, lock, signals};

/// A lease survives the loss or delay of a few renewals.
pub const RENEWALS_PER_TIMEOUT: u32 = 4;
/// The most that a server allows.
pub const MAX_LEASE_TIMEOUT: Duration = Duration::from_secs(600);
const MAX_INTERVAL: Duration = Duration::from_secs(5);
const IDLE_TIMEOUT: Duration = Duration::from_secs(60);

/// A connection's keepalive threads. They end once this and all its registrations are dropped.
pub struct KeepAlive {
    registry: Arc<Registry>,
    wakers: Vec<SyncSender<()>>,
}

#[derive(Default)]
struct Registry {
    registrations: Mutex<Vec<Weak<Registration>>>,
    stale_snapshots: Mutex<Vec<Weak<StaleSnapshot>>>,
    kept_open: Mutex<Option<KeptOpen>>,
}

/// A reference to the connection that owns the keepalive threads.
struct KeptOpen {
    _connection: Arc<dyn Any + Send + Sync>,
    last_used: Instant,
}

/// The snapshot and the lease claim that are renewed for one user of a table.
pub struct Registration {
    table: TableId,
    interval: Duration,
    wakers: Vec<SyncSender<()>>,
    snapshot: Mutex<Option<Arc<Snapshot>>>,
    /// Locked during a renewal, which would claim the lease anew if it came after the release.
    claim: Mutex<Option<RegisteredClaim>>,
}

/// A claim on a table's lease, which counts against its socket's limit until it is dropped.
pub struct LeaseClaim {
    /// Acquires the lease.
    pub lease: Lease,
    /// Each claim on a socket holds one reference to its client.
    pub(crate) _client: Arc<Client>,
}

struct RegisteredClaim {
    claim: Arc<LeaseClaim>,
    deadline: Option<Instant>,
}

/// Does the work that is due, and returns when more will be. The flag is set once in each interval,
/// when all registrations are to be renewed.
type Job = fn(&Registry, &[Arc<Registration>], bool) -> Option<Instant>;

/// Removes the dead entries, and returns the others.
fn live<T>(entries: &mut Vec<Weak<T>>) -> Vec<Arc<T>> {
    entries.retain(|entry| entry.strong_count() > 0);
    entries.iter().filter_map(Weak::upgrade).collect()
}

impl KeepAlive {
    /// If reads may go to another server than leases do, each gets a thread, since either may stall.
    pub(crate) fn start(has_two_servers: bool) -> Result<Self> {
        let threads: &[&[Job]] = if has_two_servers {
            &[&[Registry::renew_leases], &[Registry::renew_snapshots, Registry::close_if_idle]]
        } else {
            &[&[Registry::renew_leases, Registry::renew_snapshots, Registry::close_if_idle]]
        };
        let mut keepalive = Self { registry: Arc::default(), wakers: Vec::new() };
        for &jobs in threads {
            let registry = keepalive.registry.clone();
            let (waker, wakeups) = mpsc::sync_channel(1);
            let thread = thread::Builder::new().name("eeva-keeper".into());
            signals::without_signals(|| thread.spawn(move || registry.run(jobs, &wakeups)))
                .map_err(|error| Error::Config(format!("cannot start a thread: {error}")))?;
            keepalive.wakers.push(waker);
        }
        Ok(keepalive)
    }

    /// Adds a user of `table`. The connection must outlive the registration.
    pub fn register(&self, table: TableId, lease_timeout: Duration) -> Arc<Registration> {
        let registration = Arc::new(Registration {
            table,
            interval: MAX_INTERVAL.min(lease_timeout / RENEWALS_PER_TIMEOUT),
            wakers: self.wakers.clone(),
            snapshot: Mutex::default(),
            claim: Mutex::default(),
        });
        lock(&self.registry.registrations).push(Arc::downgrade(&registration));
        registration.wake();
        registration
    }

    /// Holds `connection` until it has had no registration for a minute. `None` drops it now.
    pub(crate) fn keep_open(&self, connection: Option<Arc<dyn Any + Send + Sync>>) {
        let kept =
            connection.map(|_connection| KeptOpen { _connection, last_used: Instant::now() });
        *lock(&self.registry.kept_open) = kept;
    }

    pub(crate) fn has_users(&self) -> bool {
        lock(&self.registry.registrations).iter().any(|entry| entry.strong_count() > 0)
    }

    /// The registered stale snapshot with the same table and maximum age, or else `new`.
    pub(crate) fn find_or_register(&self, new: StaleSnapshot) -> Arc<StaleSnapshot> {
        let mut known = lock(&self.registry.stale_snapshots);
        let key = |stale: &StaleSnapshot| (stale.table, stale.max_staleness);
        live(&mut known).into_iter().find(|stale| key(stale) == key(&new)).unwrap_or_else(|| {
            let new = Arc::new(new);
            known.push(Arc::downgrade(&new));
            new
        })
    }
}

impl Registry {
    fn run(&self, jobs: &[Job], wakeups: &Receiver<()>) {
        let mut renewed_at = Instant::now();
        loop {
            let all = live(&mut lock(&self.registrations));
            let interval = all.iter().map(|entry| entry.interval).min().unwrap_or(MAX_INTERVAL);
            let is_renewal = renewed_at.elapsed() >= interval;
            let due = jobs.iter().filter_map(|job| job(self, &all, is_renewal)).min();
            // The interval counts from a renewal's end, or a stalled server would keep the claims locked.
            if is_renewal {
                renewed_at = Instant::now();
            }
            let wake_at = due.into_iter().fold(renewed_at + interval, Instant::min);
            drop(all);
            let pause = wake_at.saturating_duration_since(Instant::now());
            if wakeups.recv_timeout(pause) == Err(RecvTimeoutError::Disconnected) {
                return;
            }
        }
    }

    fn close_if_idle(&self, all: &[Arc<Registration>], _: bool) -> Option<Instant> {
        let mut kept_open = lock(&self.kept_open);
        let kept = kept_open.as_mut()?;
        if !all.is_empty() {
            kept.last_used = Instant::now();
        }
        let idle = kept_open.take_if(|kept| kept.last_used.elapsed() >= IDLE_TIMEOUT);
        // Closing waits for the server, so unlock first.
        drop(kept_open);
        drop(idle);
        None
    }

    fn renew_leases(&self, all: &[Arc<Registration>], is_renewal: bool) -> Option<Instant> {
        if is_renewal {
            let guards = all.iter().map(|entry| lock(&entry.claim));
            let guards = Vec::from_iter(guards.filter(|guard| guard.is_some()));
            let claims = guards.iter().filter_map(|guard| guard.as_ref());
            Lease::renew_all(claims.map(|registered| &registered.claim.lease).collect());
        }
        all.iter().filter_map(|entry| entry.drop_expired_claim()).min()
    }

    fn renew_snapshots(&self, all: &[Arc<Registration>], is_renewal: bool) -> Option<Instant> {
        if is_renewal {
            for read in Vec::from_iter(all.iter().filter_map(|entry| entry.start_empty_read())) {
                let _ = read.wait();
            }
        }
        let snapshots = live(&mut lock(&self.stale_snapshots));
        let now = Instant::now();
        let is_due = |stale: &&StaleSnapshot| stale.renewal_due().is_some_and(|due| due <= now);
        StaleSnapshot::renew(snapshots.iter().map(Arc::as_ref).filter(is_due).collect());
        snapshots.iter().filter_map(|stale| stale.renewal_due()).min()
    }
}

impl Registration {
    /// Makes the threads work out their next deadline again.
    pub fn wake(&self) {
        for waker in &self.wakers {
            // A full channel wakes the thread just as well.
            let _ = waker.try_send(());
        }
    }

    /// Renews `snapshot` until the next call replaces it.
    pub fn set_snapshot(&self, snapshot: Option<Arc<Snapshot>>) {
        *lock(&self.snapshot) = snapshot;
    }

    /// Renews `claim` until it is taken back, or drops it at `deadline`.
    pub fn set_claim(&self, claim: Arc<LeaseClaim>, deadline: Option<Instant>) {
        *lock(&self.claim) = Some(RegisteredClaim { claim, deadline });
        if deadline.is_some() {
            self.wake();
        }
    }

    /// The claim, which is still renewed.
    pub fn claim(&self) -> Option<Arc<LeaseClaim>> {
        lock(&self.claim).as_ref().map(|registered| registered.claim.clone())
    }

    /// Stops renewing the claim, and waits for a renewal that is under way.
    pub fn take_claim(&self) -> Option<Arc<LeaseClaim>> {
        lock(&self.claim).take().map(|registered| registered.claim)
    }

    /// Returns the claim's deadline, if that is still to come.
    fn drop_expired_claim(&self) -> Option<Instant> {
        let mut claim = lock(&self.claim);
        claim.take_if(|claim| claim.deadline.is_some_and(|deadline| deadline <= Instant::now()));
        claim.as_ref()?.deadline
    }

    /// Any read renews a snapshot.
    fn start_empty_read(&self) -> Option<StartedRead> {
        let snapshot = lock(&self.snapshot).clone()?;
        Some(snapshot.start_read(self.table, Vec::new(), Access::Get))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_connection_is_dropped_only_once_it_has_been_idle() {
        let keepalive = KeepAlive { registry: Arc::default(), wakers: Vec::new() };
        let connection = Arc::new(());
        keepalive.keep_open(Some(connection.clone()));
        let is_kept_after = |time: Duration, users: &[Arc<Registration>]| {
            lock(&keepalive.registry.kept_open).as_mut().unwrap().last_used -= time;
            keepalive.registry.close_if_idle(users, false);
            Arc::strong_count(&connection) == 2
        };
        assert!(is_kept_after(IDLE_TIMEOUT, &[keepalive.register(TableId(1), MAX_INTERVAL)]));
        assert!(is_kept_after(IDLE_TIMEOUT / 2, &[]));
        assert!(!is_kept_after(IDLE_TIMEOUT / 2, &[]));
    }

    #[test]
    fn a_renewal_that_outlasts_the_interval_is_still_followed_by_a_whole_one() {
        const INTERVAL: Duration = Duration::from_millis(20);
        static RENEWALS: Mutex<Vec<(Instant, Instant)>> = Mutex::new(Vec::new());
        let stalled: Job = |_, _, is_renewal| {
            if is_renewal {
                let began = Instant::now();
                thread::sleep(2 * INTERVAL);
                lock(&RENEWALS).push((began, Instant::now()));
            }
            None
        };
        let (waker, wakeups) = mpsc::sync_channel(1);
        let keepalive = KeepAlive { registry: Arc::default(), wakers: vec![waker] };
        let _registration = keepalive.register(TableId(1), INTERVAL * RENEWALS_PER_TIMEOUT);
        thread::spawn(move || keepalive.registry.run(&[stalled], &wakeups));
        while lock(&RENEWALS).len() < 2 {
            thread::sleep(INTERVAL);
        }
        let renewals = lock(&RENEWALS);
        assert!(renewals[1].0 >= renewals[0].1 + INTERVAL);
    }
}
