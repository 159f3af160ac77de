//! The thread that keeps a connection's snapshot and lease alive while the application is busy
//! elsewhere. So the server hears silence only from a process that is stopped or cut off.

use std::{
    sync::{
        Arc, Mutex, MutexGuard, PoisonError,
        mpsc::{self, Receiver, RecvTimeoutError, SyncSender},
    },
    thread,
    time::{Duration, Instant},
};

use eeva_client::blocking::{Lease, Snapshot};

use crate::{
    abi,
    error::{Error, Result},
};

/// A lease survives the loss or delay of a few renewals.
const RENEWALS_PER_TIMEOUT: u32 = 4;
const MAX_INTERVAL: Duration = Duration::from_secs(5);

/// Dropping it ends the thread.
pub(crate) struct Keeper {
    kept: Arc<Kept>,
    wake: SyncSender<()>,
}

#[derive(Default)]
struct Kept {
    snapshot: Mutex<Option<Snapshot>>,
    /// Locked during a renewal, which would make a new claim if it came after the release.
    lease: Mutex<Option<KeptLease>>,
}

struct KeptLease {
    lease: Lease,
    until: Option<Instant>,
}

/// Both slots are only ever replaced whole, so a panic can't leave them in a bad state.
fn lock<T>(slot: &Mutex<T>) -> MutexGuard<'_, T> {
    slot.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Keeper {
    pub fn start(table_name: String, lease_timeout: Duration) -> Result<Self> {
        let interval = MAX_INTERVAL.min(lease_timeout / RENEWALS_PER_TIMEOUT);
        let (kept, (wake, woken)) = (Arc::<Kept>::default(), mpsc::sync_channel(1));
        let shared = kept.clone();
        let thread = thread::Builder::new().name("eeva-keeper".into());
        abi::without_signals(|| thread.spawn(move || shared.tend(&woken, &table_name, interval)))
            .map_err(|error| Error::refused(format!("cannot start a thread: {error}")))?;
        Ok(Self { kept, wake })
    }

    pub fn keep_snapshot(&self, snapshot: Option<Snapshot>) {
        *lock(&self.kept.snapshot) = snapshot;
    }

    /// Renews the lease until it is taken back, or releases it at `until`.
    pub fn keep_lease(&self, lease: Lease, until: Option<Instant>) {
        *lock(&self.kept.lease) = Some(KeptLease { lease, until });
        if until.is_some() {
            // A full channel wakes the thread just as well.
            let _ = self.wake.try_send(());
        }
    }

    pub fn take_lease(&self) -> Option<Lease> {
        lock(&self.kept.lease).take().map(|kept| kept.lease)
    }
}

impl Kept {
    fn tend(&self, woken: &Receiver<()>, table_name: &str, interval: Duration) {
        let mut renew_at = Instant::now() + interval;
        loop {
            let until = lock(&self.lease).as_ref().and_then(|kept| kept.until);
            let wake_at = until.map_or(renew_at, |until| until.min(renew_at));
            let pause = wake_at.saturating_duration_since(Instant::now());
            if woken.recv_timeout(pause) == Err(RecvTimeoutError::Disconnected) {
                return;
            }
            let now = Instant::now();
            lock(&self.lease).take_if(|kept| kept.until.is_some_and(|until| until <= now));
            if now >= renew_at {
                self.renew(table_name);
                renew_at = Instant::now() + interval;
            }
        }
    }

    /// Failures are left for the connection's next call to find and report.
    fn renew(&self, table_name: &str) {
        if let Some(kept) = &*lock(&self.lease) {
            let _ = kept.lease.acquire(Duration::ZERO);
        }
        let snapshot = lock(&self.snapshot).clone();
        if let Some(snapshot) = snapshot {
            let _ = snapshot.table(table_name);
        }
    }
}
