//! Waiting for the writer lease, as long as SQLite's busy handler allows.
//!
//! SQLite reads before it asks to write, so a writer that had to wait finds its snapshot stale. It
//! must fail with `SQLITE_BUSY`, which SQLite answers by starting over. The lease is held across
//! that retry, or the writer would go to the back of the queue for ever. A transaction that has
//! already read cannot start over, so it does not wait at all.
//!
//! A statement that is known to write asks for the lease early, together with its snapshot.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use eeva_client::{Table, blocking::Lease};

use crate::{
    busy,
    error::{Error, Result},
    hub::Claim,
    keeper::Kept,
    server::Server,
};

/// How long a lease is held for a retry that may not come. A handler that sleeps by itself takes up
/// to 100 ms before one; where its sleep is skipped, the retry comes at once.
const RETRY_WITHIN: Duration = Duration::from_millis(400);
const PROMPT_RETRY_WITHIN: Duration = Duration::from_millis(50);
/// While a handler sleeps by itself, a granted lease lies idle, and the stock one sleeps longer with
/// each call: a queue of such writers slows to a crawl. So its first calls are spaced out by these.
const EXTRA_WAITS_MS: [u64; 3] = [100, 300, 600];

pub(crate) struct Turn {
    kept: Arc<Kept>,
    state: State,
    /// `locking_mode=EXCLUSIVE`: the lease is kept from one transaction to the next.
    pub is_exclusive: bool,
    /// Last, so that the hub outlives what is kept.
    server: Server,
}

/// What the keeper's claim is for.
#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    /// There is none, or it is held for a retry.
    Unused,
    /// SQLite is expected to ask for a write lock next.
    Early {
        is_granted: bool,
    },
    InUse,
}

fn release(claim: Arc<Claim>) {
    // One that is lent ends as its last holder drops it.
    Arc::into_inner(claim).into_iter().for_each(|claim| claim.lease.release());
}

impl Turn {
    pub fn new(server: Server, kept: Arc<Kept>) -> Self {
        Self { server, kept, state: State::Unused, is_exclusive: false }
    }

    pub fn is_in_use(&self) -> bool {
        self.state == State::InUse
    }

    /// `begin` claims the lease as it opens a snapshot, and tells whether it has it.
    pub fn take_early<T>(
        &mut self,
        table: &Table,
        begin: impl FnOnce(&Lease) -> Result<(T, bool)>,
    ) -> Result<T> {
        let claim = self.claim(table)?;
        let (begun, is_granted) = begin(&claim.lease)?;
        // The statement may turn out to write nothing, within a transaction that goes on.
        let until = (!self.is_exclusive).then(|| Instant::now() + PROMPT_RETRY_WITHIN);
        self.kept.keep_claim(claim, until);
        self.state = State::Early { is_granted };
        Ok(begun)
    }

    /// For a commit to release. The keeper goes on renewing it until [`end`](Self::end).
    pub fn lend(&self) -> Option<Arc<Claim>> {
        self.kept.lend_claim()
    }

    /// Takes the lease, whatever has been committed.
    pub fn take(&mut self, table: &Table, handler: busy::Handler<'_>) -> Result<()> {
        let (claim, ..) = self.wait(table, handler)?;
        self.put_to_use(claim);
        Ok(())
    }

    /// Takes the lease, provided that the table is still as it was `seen`.
    pub fn take_if_unchanged(&mut self, seen: &Table, handler: busy::Handler<'_>) -> Result<()> {
        if self.state == (State::Early { is_granted: true })
            && let Some(claim) = self.kept.take_claim()
        {
            self.put_to_use(claim);
            return Ok(());
        }
        let (claim, latest, retry_within) = self.wait(seen, handler)?;
        if latest.version == seen.version {
            self.put_to_use(claim);
            return Ok(());
        }
        if let Some(time) = retry_within {
            self.kept.keep_claim(claim, Some(Instant::now() + time));
            busy::skip_next_sleep();
        } else {
            // There may be no busy handler, and so no retry.
            release(claim);
        }
        Err(Error::Overtaken)
    }

    /// Holds the lease for a statement that is about to be run anew.
    pub fn reserve(&mut self, table: &Table, handler: busy::Handler<'_>) -> Result<()> {
        let (claim, ..) = self.wait(table, handler)?;
        self.kept.keep_claim(claim, Some(Instant::now() + PROMPT_RETRY_WITHIN));
        Ok(())
    }

    /// Claims a lease that is in use again, in case it was lost, without waiting for the keeper to.
    pub fn renew(&mut self) {
        if self.state == State::InUse
            && let Some(claim) = self.kept.take_claim()
        {
            // A failure is left for the next call to find.
            let _ = claim.lease.acquire(Duration::ZERO);
            self.put_to_use(claim);
        }
    }

    /// Ends a transaction's use of the lease, and releases it unless locking is exclusive.
    /// Waits for the server's answer, so that a writer who starts after this finds the lease free.
    pub fn end(&mut self) {
        if self.state == State::Unused {
            return;
        }
        if self.is_exclusive
            && let Some(claim) = self.kept.take_claim()
        {
            return self.put_to_use(claim);
        }
        self.give_up();
    }

    /// Releases the lease, even one that is exclusive or held for a retry.
    pub fn give_up(&mut self) {
        self.state = State::Unused;
        if let Some(claim) = self.kept.take_claim() {
            release(claim);
        }
    }

    /// The one that is kept, so as not to lose its place, or else a new one.
    fn claim(&mut self, table: &Table) -> Result<Arc<Claim>> {
        self.state = State::Unused;
        self.kept.take_claim().map_or_else(|| self.server.claim(table.id), Ok)
    }

    fn put_to_use(&mut self, claim: Arc<Claim>) {
        self.kept.keep_claim(claim, None);
        self.state = State::InUse;
    }

    /// Returns the claim, the table as it is now, and if there was a queue, how soon SQLite would retry.
    fn wait(
        &mut self,
        table: &Table,
        handler: busy::Handler<'_>,
    ) -> Result<(Arc<Claim>, Table, Option<Duration>)> {
        let claim = self.claim(table)?;
        let (mut wait, mut retry_within) = (Duration::ZERO, None);
        let mut extra_waits = EXTRA_WAITS_MS.into_iter().map(Duration::from_millis);
        loop {
            if let Some(latest) = claim.lease.acquire(wait)? {
                return Ok((claim, latest, retry_within));
            }
            let Some(patience) = busy::patience(handler) else {
                release(claim);
                return Err(Error::Busy);
            };
            (wait, retry_within) = match patience.is_zero() {
                true => (extra_waits.next().unwrap_or_default(), Some(RETRY_WITHIN)),
                false => (patience, Some(PROMPT_RETRY_WITHIN)),
            };
        }
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        self.give_up();
    }
}
