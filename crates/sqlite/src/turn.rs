//! Waiting for the writer lease, as long as SQLite's busy handler allows.
//!
//! SQLite reads before it asks to write, so a writer that had to wait finds its snapshot stale. It
//! must fail with `SQLITE_BUSY`, which SQLite answers by starting over. The lease is held across
//! that retry, or the writer would go to the back of the queue for ever. A transaction that has
//! already read cannot start over, so it does not wait at all.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use eeva_client::{
    Table,
    blocking::{Client, Lease},
};

use crate::{
    busy,
    error::{Error, Result},
    keeper::Keeper,
};

/// How long a lease is held for a retry that may not come. A handler that sleeps by itself takes up
/// to 100 ms before one; where its sleep is skipped, the retry comes at once.
const RETRY_WITHIN: Duration = Duration::from_millis(400);
const PROMPT_RETRY_WITHIN: Duration = Duration::from_millis(50);
/// While a handler sleeps by itself, a granted lease lies idle, and the stock one sleeps longer with
/// each call: a queue of such writers slows to a crawl. So its first calls are spaced out by these.
const EXTRA_WAITS_MS: [u64; 3] = [100, 300, 600];

pub(crate) struct Turn {
    client: Client,
    keeper: Arc<Keeper>,
    lease_timeout: Duration,
    /// Whether the keeper's lease is in use, rather than held for a retry.
    in_use: bool,
}

impl Turn {
    pub fn new(client: Client, keeper: Arc<Keeper>, lease_timeout: Duration) -> Self {
        Self { client, keeper, lease_timeout, in_use: false }
    }

    /// Takes the lease, whatever has been committed.
    pub fn take(&mut self, table: &Table, handler: busy::Handler<'_>) -> Result<()> {
        let (lease, ..) = self.wait(table, handler)?;
        self.put_to_use(lease);
        Ok(())
    }

    /// Takes the lease, provided that the table is still as it was `seen`.
    pub fn take_if_unchanged(&mut self, seen: &Table, handler: busy::Handler<'_>) -> Result<()> {
        let (lease, latest, retry_within) = self.wait(seen, handler)?;
        if latest.version == seen.version {
            self.put_to_use(lease);
            return Ok(());
        }
        if let Some(time) = retry_within {
            self.keeper.keep_lease(lease, Some(Instant::now() + time));
            busy::skip_next_sleep();
        } else {
            // There may be no busy handler, and so no retry.
            lease.release();
        }
        Err(Error::Overtaken)
    }

    /// Holds the lease for a statement that is about to be run anew.
    pub fn reserve(&mut self, table: &Table, handler: busy::Handler<'_>) -> Result<()> {
        let (lease, ..) = self.wait(table, handler)?;
        self.keeper.keep_lease(lease, Some(Instant::now() + PROMPT_RETRY_WITHIN));
        Ok(())
    }

    /// Claims a lease that is in use again, in case it was lost, without waiting for the keeper to.
    pub fn renew(&mut self) {
        if self.in_use
            && let Some(lease) = self.keeper.take_lease()
        {
            // A failure is left for the next call to find.
            let _ = lease.acquire(Duration::ZERO);
            self.put_to_use(lease);
        }
    }

    /// Waits for the server's answer, so that a writer who starts after this finds the lease free.
    pub fn end(&mut self) {
        if self.in_use {
            self.give_up();
        }
    }

    /// Like [`end`](Self::end), and also lets go of a lease that is held for a retry.
    pub fn give_up(&mut self) {
        self.in_use = false;
        if let Some(lease) = self.keeper.take_lease() {
            lease.release();
        }
    }

    fn put_to_use(&mut self, lease: Lease) {
        self.keeper.keep_lease(lease, None);
        self.in_use = true;
    }

    /// Returns the lease, the table as it is now, and if there was a queue, how soon SQLite would retry.
    fn wait(
        &mut self,
        table: &Table,
        handler: busy::Handler<'_>,
    ) -> Result<(Lease, Table, Option<Duration>)> {
        self.in_use = false;
        let lease = self.keeper.take_lease();
        let lease = lease.unwrap_or_else(|| self.client.lease(table.id, self.lease_timeout));
        let (mut wait, mut retry_within) = (Duration::ZERO, None);
        let mut extra_waits = EXTRA_WAITS_MS.into_iter().map(Duration::from_millis);
        loop {
            if let Some(latest) = lease.acquire(wait)? {
                return Ok((lease, latest, retry_within));
            }
            let Some(patience) = busy::patience(handler) else {
                lease.release();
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
