//! The read lease: for how long a writer may rely on its last check of the remote.
//!
//! A *check* reads the writer's own object in `writers/` and looks for a later epoch. Its result is
//! valid for the lease's duration, counted from just before its requests were sent.
//!
//! 1. A read is answered only if it arrived while a check that found no later epoch was valid.
//! 2. An object is written, and a commit acknowledged, only while a check that found the writer's
//!    own object is valid. Such checks continue during a handover. Empty batches need no check.
//! 3. A writer revokes its lease before it marks the remote log as closed.
//! 4. A successor answers nothing until it has seen that mark, or until the duration and a margin
//!    have passed since it took its epoch. Every check sent after the epoch was taken finds it.
//!
//! So no read misses a commit that was acknowledged before the read arrived, provided that clocks
//! run at nearly the same rate. The remote log keeps commits safe without any clock.

use std::{
    sync::atomic::{AtomicU64, Ordering::SeqCst},
    time::Duration,
};

use tokio::sync::{Notify, watch};

use crate::{Error, Result, clock::uptime};

/// Times here are nanoseconds of [`uptime`].
type Time = u64;

#[derive(Default)]
struct State {
    /// Until when reads may be answered (rule 1).
    current_until: Time,
    /// Until when objects may be written (rule 2).
    owned_until: Time,
    /// Why no read will be answered again.
    revoked: Option<Error>,
}

#[derive(Default)]
pub(crate) struct Lease {
    duration: Time,
    state: watch::Sender<State>,
    /// A copy of `current_until` for reads, which take no lock. 0 once the lease is revoked.
    expiry: AtomicU64,
    /// A check is due until some check is valid up to this time.
    wanted_until: AtomicU64,
    /// When the check in flight began, or 0.
    checking_since: AtomicU64,
    wanted: Notify,
}

/// A check in flight.
pub(crate) struct Check<'a> {
    valid_until: Time,
    checking_since: &'a AtomicU64,
}

impl Drop for Check<'_> {
    fn drop(&mut self) {
        self.checking_since.store(0, SeqCst);
    }
}

fn now() -> Time {
    uptime().as_nanos() as Time
}

impl Lease {
    /// The lease is not held until the first check, which is due at once.
    pub(crate) fn new(duration: Duration) -> Self {
        let lease = Self { duration: duration.as_nanos() as Time, ..Self::default() };
        lease.want(now());
        lease
    }

    /// Whether a read that arrives now may be answered. Requests a renewal once half the lease is used.
    pub(crate) fn is_held(&self) -> bool {
        let now = now();
        let expiry = self.expiry.load(SeqCst);
        if expiry < now + self.duration / 2 {
            self.want(now + self.duration / 2);
        }
        now < expiry
    }

    /// Waits until a read that arrives now may be answered.
    pub(crate) async fn acquire(&self) -> Result<()> {
        self.until_current(now()).await
    }

    /// Waits for a check that begins after this call and finds no later epoch, whatever the clocks do.
    pub(crate) async fn confirm(&self) -> Result<()> {
        self.until_current(now() + self.duration).await
    }

    async fn until_current(&self, until: Time) -> Result<()> {
        self.want(until);
        let mut states = self.state.subscribe();
        let is_decided = |state: &State| state.revoked.is_some() || state.current_until >= until;
        let state = states.wait_for(is_decided).await.expect("the lease holds the sender");
        state.revoked.clone().map_or(Ok(()), Err)
    }

    /// Waits until an object may be written, or a commit acknowledged.
    pub(crate) async fn until_owned(&self) {
        let now = now();
        self.want(now + self.duration / 2);
        if self.state.borrow().owned_until < now {
            let _ = self.state.subscribe().wait_for(|state| state.owned_until >= now).await;
        }
    }

    /// For how long the current check has been in flight.
    pub(crate) fn checking_for(&self) -> Duration {
        match self.checking_since.load(SeqCst) {
            0 => Duration::ZERO,
            since => Duration::from_nanos(now().saturating_sub(since)),
        }
    }

    /// For how long a successor may have been serving without this writer's knowledge.
    pub(crate) fn expired_for(&self) -> Duration {
        Duration::from_nanos(now().saturating_sub(self.expiry.load(SeqCst)))
    }

    fn want(&self, until: Time) {
        if self.wanted_until.fetch_max(until, SeqCst) < until {
            self.wanted.notify_one();
        }
    }

    /// Waits until a check is due. Only the renewal task calls this.
    pub(crate) async fn until_wanted(&self) {
        while self.wanted_until.load(SeqCst) <= self.state.borrow().owned_until {
            self.wanted.notified().await;
        }
    }

    /// Call before the check's first request.
    pub(crate) fn begin_check(&self) -> Check<'_> {
        let now = now();
        self.checking_since.store(now, SeqCst);
        Check { valid_until: now + self.duration, checking_since: &self.checking_since }
    }

    /// Call once the check has found the writer's own object, and has revoked the lease if need be.
    pub(crate) fn renew(&self, check: Check<'_>) {
        self.state.send_modify(|state| {
            debug_assert!(check.valid_until >= state.owned_until, "checks end in order");
            state.owned_until = check.valid_until;
            if state.revoked.is_none() {
                state.current_until = check.valid_until;
                self.expiry.store(check.valid_until, SeqCst);
            }
        });
    }

    /// Keeps the first reason if called again.
    pub(crate) fn revoke(&self, reason: Error) {
        self.state.send_modify(|state| {
            state.revoked.get_or_insert(reason);
            self.expiry.store(0, SeqCst);
        });
    }

    pub(crate) fn revoked(&self) -> Option<Error> {
        self.state.borrow().revoked.clone()
    }

    pub(crate) async fn until_fenced(&self) {
        let is_fenced = |state: &State| matches!(state.revoked, Some(Error::Fenced));
        let _ = self.state.subscribe().wait_for(is_fenced).await;
    }
}
