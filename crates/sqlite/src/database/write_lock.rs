//! Waits for the table's lease, for as long as SQLite's busy handler allows.
//!
//! SQLite reads before it asks to write, so a writer that had to wait finds its snapshot out of date.
//! It must fail with `SQLITE_BUSY`, which SQLite answers by starting over. The lease is held across
//! that retry, or the writer would go to the back of the queue for ever. A transaction that has
//! already read cannot start over, so it does not wait at all.
//!
//! A statement that is known to write asks for the lease early, together with its snapshot.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use eeva_client::Table;
use eeva_connections::LeaseClaim;

use super::busy::{self, Handler};
use crate::{Error, Result, table::TableView};

/// How long a lease is held for a retry that may not come. A handler that sleeps by itself takes up
/// to 100 ms before the retry; where its sleep is skipped, the retry comes at once.
const RETRY_WINDOW: Duration = Duration::from_millis(400);
const PROMPT_RETRY_WINDOW: Duration = Duration::from_millis(50);
/// While a handler sleeps by itself, a granted lease lies idle. SQLite's own handler sleeps longer with
/// each call, which slows a queue of such writers badly, so these waits space out its first calls.
const EXTRA_WAITS_MS: [u64; 3] = [100, 300, 600];

/// The claim itself is in the view's registration, where the keepalive thread renews it.
#[derive(Default)]
pub(super) struct WriteLock {
    state: State,
    /// `locking_mode=EXCLUSIVE`: the lease is kept from one transaction to the next.
    pub is_exclusive: bool,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum State {
    /// There is no claim, or it is held for a retry.
    #[default]
    Unused,
    /// SQLite is expected to ask for a write lock next.
    Early {
        is_granted: bool,
    },
    InUse,
}

/// A claim that a commit still shares ends when its last holder drops it.
fn release(claim: Arc<LeaseClaim>) {
    if let Some(claim) = Arc::into_inner(claim) {
        claim.lease.release();
    }
}

impl WriteLock {
    pub fn is_in_use(&self) -> bool {
        self.state == State::InUse
    }

    /// Asks for the lease in the call that begins `view`. Returns whether the table may have changed.
    pub fn acquire_early(&mut self, view: &mut TableView) -> Result<bool> {
        let claim = self.take_or_make_claim(view)?;
        let (has_changed, is_granted) = view.begin_with_lease(&claim.lease)?;
        // The statement may turn out to write nothing, within a transaction that goes on.
        let deadline = (!self.is_exclusive).then(|| Instant::now() + PROMPT_RETRY_WINDOW);
        view.registration.set_claim(claim, deadline);
        self.state = State::Early { is_granted };
        Ok(has_changed)
    }

    /// Acquires the lease, whatever has been committed.
    pub fn acquire(&mut self, view: &TableView, handler: Handler<'_>) -> Result<()> {
        let (claim, ..) = self.wait(view, handler)?;
        self.hold(view, claim);
        Ok(())
    }

    /// Acquires the lease, provided that the table still has the view's version.
    pub fn acquire_if_unchanged(&mut self, view: &TableView, handler: Handler<'_>) -> Result<()> {
        if self.state == (State::Early { is_granted: true })
            && let Some(claim) = view.registration.take_claim()
        {
            self.hold(view, claim);
            return Ok(());
        }
        let (claim, latest, retry_window) = self.wait(view, handler)?;
        if latest.version == view.table().version {
            self.hold(view, claim);
            return Ok(());
        }
        if let Some(window) = retry_window {
            view.registration.set_claim(claim, Some(Instant::now() + window));
            busy::skip_next_sleep();
        } else {
            // There may be no busy handler, and so no retry.
            release(claim);
        }
        Err(Error::BusySnapshot)
    }

    /// Holds the lease briefly, for a statement that SQLite is about to restart.
    pub fn acquire_for_retry(&mut self, view: &TableView, handler: Handler<'_>) -> Result<()> {
        let (claim, ..) = self.wait(view, handler)?;
        view.registration.set_claim(claim, Some(Instant::now() + PROMPT_RETRY_WINDOW));
        Ok(())
    }

    /// Renews a lease that is in use, in case it was lost, ahead of the keepalive thread.
    pub fn renew(&mut self, view: &TableView) {
        if self.state == State::InUse
            && let Some(claim) = view.registration.take_claim()
        {
            // A failure is left for the next call to find.
            let _ = claim.lease.acquire(Duration::ZERO);
            self.hold(view, claim);
        }
    }

    /// Releases the lease, unless locking is exclusive or the lease is held for a retry.
    pub fn end_transaction(&mut self, view: &TableView) {
        if self.state == State::Unused {
            return;
        }
        if self.is_exclusive
            && let Some(claim) = view.registration.take_claim()
        {
            return self.hold(view, claim);
        }
        self.release(view);
    }

    /// Waits for the server's answer, so that a writer that starts afterwards finds the lease free.
    pub fn release(&mut self, view: &TableView) {
        self.state = State::Unused;
        if let Some(claim) = view.registration.take_claim() {
            release(claim);
        }
    }

    /// Prefers the registered claim, which keeps its position in the server's queue.
    fn take_or_make_claim(&mut self, view: &TableView) -> Result<Arc<LeaseClaim>> {
        self.state = State::Unused;
        view.registration.take_claim().map_or_else(|| view.server.claim(view.table().id), Ok)
    }

    fn hold(&mut self, view: &TableView, claim: Arc<LeaseClaim>) {
        view.registration.set_claim(claim, None);
        self.state = State::InUse;
    }

    /// Returns the granted claim, the latest table, and if there was a wait, how soon SQLite would retry.
    fn wait(
        &mut self,
        view: &TableView,
        handler: Handler<'_>,
    ) -> Result<(Arc<LeaseClaim>, Table, Option<Duration>)> {
        let claim = self.take_or_make_claim(view)?;
        let mut wait = Duration::ZERO;
        let mut retry_window = None;
        let mut extra_waits = EXTRA_WAITS_MS.into_iter().map(Duration::from_millis);
        loop {
            if let Some(latest) = claim.lease.acquire(wait)? {
                return Ok((claim, latest, retry_window));
            }
            let Some(sleep) = busy::call(handler) else {
                release(claim);
                return Err(Error::Busy);
            };
            wait = if sleep.is_zero() { extra_waits.next().unwrap_or_default() } else { sleep };
            retry_window = Some(if sleep.is_zero() { RETRY_WINDOW } else { PROMPT_RETRY_WINDOW });
        }
    }
}
