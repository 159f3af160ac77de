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
    blocking::{Lease, Snapshot, StartedRead},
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

/// Its threads end once this and all that it has [admitted](Self::admit) are dropped.
pub(crate) struct Keeper {
    wards: Arc<Wards>,
    alarms: Vec<SyncSender<()>>,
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
    alarms: Vec<SyncSender<()>>,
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
    /// If reads may go to another server than leases do, each gets a thread, since either may stall.
    pub fn start(has_two_servers: bool) -> Result<Self> {
        let threads: &[&[Duty]] = match has_two_servers {
            true => &[&[Wards::tend_leases], &[Wards::tend_snapshots]],
            false => &[&[Wards::tend_leases, Wards::tend_snapshots]],
        };
        let (wards, mut alarms) = (Arc::<Wards>::default(), Vec::new());
        for &duties in threads {
            let (wards, (alarm, woken)) = (wards.clone(), mpsc::sync_channel(1));
            let thread = thread::Builder::new().name("eeva-keeper".into());
            abi::without_signals(|| thread.spawn(move || wards.tend(duties, &woken)))
                .map_err(|error| Error::refused(format!("cannot start a thread: {error}")))?;
            alarms.push(alarm);
        }
        Ok(Self { wards, alarms })
    }

    pub fn admit(&self, table: TableId, lease_timeout: Duration) -> Arc<Kept> {
        let kept = Arc::new(Kept {
            table,
            interval: MAX_INTERVAL.min(lease_timeout / RENEWALS_PER_TIMEOUT),
            alarms: self.alarms.clone(),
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

/// Does what is due, renewing all that is kept if told to, and returns when it next has something to do.
/// Failures are left for a database's next call to find and report.
type Duty = fn(&Wards, &[Arc<Kept>], bool) -> Option<Instant>;

impl Wards {
    fn tend(&self, duties: &[Duty], woken: &Receiver<()>) {
        let mut renewed_at = Instant::now();
        loop {
            let all = alive(&mut lock(&self.kept));
            let interval = all.iter().map(|kept| kept.interval).min().unwrap_or(MAX_INTERVAL);
            let is_renewal = renewed_at.elapsed() >= interval;
            let due = duties.iter().filter_map(|duty| duty(self, &all, is_renewal)).min();
            // Counted from its end, or renewals on a stalled server would keep the claims locked for good.
            if is_renewal {
                renewed_at = Instant::now();
            }
            let wake_at = due.into_iter().fold(renewed_at + interval, Instant::min);
            drop(all);
            let pause = wake_at.saturating_duration_since(Instant::now());
            if woken.recv_timeout(pause) == Err(RecvTimeoutError::Disconnected) {
                return;
            }
        }
    }

    fn tend_leases(&self, all: &[Arc<Kept>], is_renewal: bool) -> Option<Instant> {
        if is_renewal {
            let locked = all.iter().map(|kept| lock(&kept.claim));
            let locked = Vec::from_iter(locked.filter(|kept| kept.is_some()));
            Lease::renew_all(
                locked.iter().flat_map(|it| &**it).map(|it| &it.claim.lease).collect(),
            );
        }
        all.iter().filter_map(|kept| kept.drop_lapsed_claim()).min()
    }

    fn tend_snapshots(&self, all: &[Arc<Kept>], is_renewal: bool) -> Option<Instant> {
        if is_renewal {
            let touches = Vec::from_iter(all.iter().filter_map(|kept| kept.touch_snapshot()));
            touches.into_iter().for_each(|touch| drop(touch.wait()));
        }
        let (recents, now) = (alive(&mut lock(&self.recents)), Instant::now());
        let is_due = |recent: &&Recent| recent.renewal_due().is_some_and(|due| due <= now);
        Recent::renew(recents.iter().map(Arc::as_ref).filter(is_due).collect());
        recents.iter().filter_map(|recent| recent.renewal_due()).min()
    }
}

impl Kept {
    pub fn wake_keeper(&self) {
        // A full channel wakes the thread just as well.
        self.alarms.iter().for_each(|alarm| _ = alarm.try_send(()));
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

    fn touch_snapshot(&self) -> Option<StartedRead> {
        let snapshot = lock(&self.snapshot).clone()?;
        Some(snapshot.start_read(self.table, Vec::new(), Access::Get))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_renewal_that_outlasts_the_interval_is_still_followed_by_a_whole_one() {
        const INTERVAL: Duration = Duration::from_millis(20);
        static RENEWALS: Mutex<Vec<(Instant, Instant)>> = Mutex::new(Vec::new());
        let stalled: Duty = |_, _, is_renewal| {
            if is_renewal {
                let began = Instant::now();
                thread::sleep(2 * INTERVAL);
                lock(&RENEWALS).push((began, Instant::now()));
            }
            None
        };
        let (wards, (alarm, woken)) = (Arc::<Wards>::default(), mpsc::sync_channel(1));
        let keeper = Keeper { wards: wards.clone(), alarms: vec![alarm] };
        let _kept = keeper.admit(TableId(1), INTERVAL * RENEWALS_PER_TIMEOUT);
        thread::spawn(move || wards.tend(&[stalled], &woken));
        while lock(&RENEWALS).len() < 2 {
            thread::sleep(INTERVAL);
        }
        let renewals = lock(&RENEWALS);
        assert!(renewals[1].0 >= renewals[0].1 + INTERVAL);
    }
}
