//! The thread that keeps snapshots and leases alive while the application is busy elsewhere. So the
//! server hears silence only from a process that is stopped or cut off.

use std::{
    sync::{
        Arc, Mutex, MutexGuard, PoisonError, Weak,
        mpsc::{self, Receiver, RecvTimeoutError, SyncSender},
    },
    thread,
    time::{Duration, Instant},
};

use eeva_client::{
    Access, TableId,
    blocking::{Snapshot, StartedRead},
};

use crate::{
    abi,
    error::{Error, Result},
    hub::Claim,
    recent::Recent,
};

/// A lease survives the loss or delay of a few renewals.
const RENEWALS_PER_TIMEOUT: u32 = 4;
const MAX_INTERVAL: Duration = Duration::from_secs(5);

/// The thread ends once this and all that it has [admitted](Self::admit) are dropped.
pub(crate) struct Keeper {
    wards: Arc<Wards>,
    alarm: SyncSender<()>,
}

#[derive(Default)]
struct Wards {
    kept: Mutex<Vec<Weak<Kept>>>,
    recents: Mutex<Vec<Weak<Recent>>>,
}

/// What one database holds on the server.
pub(crate) struct Kept {
    table: TableId,
    interval: Duration,
    alarm: SyncSender<()>,
    snapshot: Mutex<Option<Arc<Snapshot>>>,
    /// Locked during a renewal, which would make a new claim if it came after the release.
    claim: Mutex<Option<KeptClaim>>,
}

struct KeptClaim {
    claim: Arc<Claim>,
    until: Option<Instant>,
}

/// For what is only ever changed in one step, so that a panic can't leave it in a bad state.
pub(crate) fn lock<T>(slot: &Mutex<T>) -> MutexGuard<'_, T> {
    slot.lock().unwrap_or_else(PoisonError::into_inner)
}

fn alive<T>(wards: &mut Vec<Weak<T>>) -> Vec<Arc<T>> {
    wards.retain(|ward| ward.strong_count() > 0);
    wards.iter().filter_map(Weak::upgrade).collect()
}

impl Keeper {
    pub fn start() -> Result<Self> {
        let (wards, (alarm, woken)) = (Arc::<Wards>::default(), mpsc::sync_channel(1));
        let shared = wards.clone();
        let thread = thread::Builder::new().name("eeva-keeper".into());
        abi::without_signals(|| thread.spawn(move || shared.tend(&woken)))
            .map_err(|error| Error::refused(format!("cannot start a thread: {error}")))?;
        Ok(Self { wards, alarm })
    }

    pub fn admit(&self, table: TableId, lease_timeout: Duration) -> Arc<Kept> {
        let kept = Arc::new(Kept {
            table,
            interval: MAX_INTERVAL.min(lease_timeout / RENEWALS_PER_TIMEOUT),
            alarm: self.alarm.clone(),
            snapshot: Mutex::default(),
            claim: Mutex::default(),
        });
        lock(&self.wards.kept).push(Arc::downgrade(&kept));
        kept.wake_keeper();
        kept
    }

    /// The one that it has for the same table and staleness, or else this one.
    pub fn share(&self, new: Recent) -> Arc<Recent> {
        let mut recents = lock(&self.wards.recents);
        let terms = |recent: &Recent| (recent.table, recent.max_staleness);
        alive(&mut recents).into_iter().find(|it| terms(it) == terms(&new)).unwrap_or_else(|| {
            let new = Arc::new(new);
            recents.push(Arc::downgrade(&new));
            new
        })
    }
}

impl Wards {
    fn tend(&self, woken: &Receiver<()>) {
        let mut renewed_at = Instant::now();
        loop {
            let wake_at = self.tend_leases(&mut renewed_at);
            let wake_at = self.tend_recents().map_or(wake_at, |due| due.min(wake_at));
            let pause = wake_at.saturating_duration_since(Instant::now());
            if woken.recv_timeout(pause) == Err(RecvTimeoutError::Disconnected) {
                return;
            }
        }
    }

    /// Returns when there is more to do. Failures are left for a database's next call to find and report.
    fn tend_leases(&self, renewed_at: &mut Instant) -> Instant {
        let all = alive(&mut lock(&self.kept));
        let interval = all.iter().map(|kept| kept.interval).min().unwrap_or(MAX_INTERVAL);
        if renewed_at.elapsed() >= interval {
            all.iter().for_each(|kept| kept.renew_claim());
            let touches = Vec::from_iter(all.iter().filter_map(|kept| kept.touch_snapshot()));
            touches.into_iter().for_each(|touch| drop(touch.wait()));
            *renewed_at = Instant::now();
        }
        let ends = all.iter().filter_map(|kept| kept.drop_lapsed_claim());
        ends.fold(*renewed_at + interval, Instant::min)
    }

    fn tend_recents(&self) -> Option<Instant> {
        let all = alive(&mut lock(&self.recents));
        let now = Instant::now();
        let is_due = |recent: &&Recent| recent.renewal_due().is_some_and(|due| due <= now);
        Recent::renew(all.iter().map(Arc::as_ref).filter(is_due).collect());
        all.iter().filter_map(|recent| recent.renewal_due()).min()
    }
}

impl Kept {
    pub fn wake_keeper(&self) {
        // A full channel wakes the thread just as well.
        let _ = self.alarm.try_send(());
    }

    pub fn keep_snapshot(&self, snapshot: Option<Arc<Snapshot>>) {
        *lock(&self.snapshot) = snapshot;
    }

    /// Renews the claim until it is taken back, or ends it at `until`.
    pub fn keep_claim(&self, claim: Arc<Claim>, until: Option<Instant>) {
        *lock(&self.claim) = Some(KeptClaim { claim, until });
        if until.is_some() {
            self.wake_keeper();
        }
    }

    /// The keeper goes on renewing it.
    pub fn lend_claim(&self) -> Option<Arc<Claim>> {
        lock(&self.claim).as_ref().map(|kept| kept.claim.clone())
    }

    pub fn take_claim(&self) -> Option<Arc<Claim>> {
        lock(&self.claim).take().map(|kept| kept.claim)
    }

    /// Returns when the claim will lapse, if it has not.
    fn drop_lapsed_claim(&self) -> Option<Instant> {
        let mut kept = lock(&self.claim);
        kept.take_if(|kept| kept.until.is_some_and(|until| until <= Instant::now()));
        kept.as_ref()?.until
    }

    fn renew_claim(&self) {
        if let Some(kept) = &*lock(&self.claim) {
            let _ = kept.claim.lease.acquire(Duration::ZERO);
        }
    }

    fn touch_snapshot(&self) -> Option<StartedRead> {
        let snapshot = lock(&self.snapshot).clone()?;
        Some(snapshot.start_read(self.table, Vec::new(), Access::Get))
    }
}
