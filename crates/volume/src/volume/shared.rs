//! What the calls share with the background tasks, and how calls wait for commits.

use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use rustix::io::Errno;
use tokio::{sync::Notify, time::timeout};

use super::state::State;
use crate::{Error, FileResult, storage::Storage};

/// What becomes of a change while the store is full.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum WhenFull {
    /// It fails with `ENOSPC`, since it adds data or names.
    Refuse,
    /// It is kept for a later commit, within a bound.
    Keep,
    /// It is always kept, since it frees space. Such changes are bounded by what the volume has.
    KeepRemoval,
}

pub(super) struct Shared {
    pub storage: Storage,
    pub state: Mutex<State>,
    pub page_size: usize,
    /// Changes wait while this much is dirty. A commit begins at half of it.
    pub max_dirty_bytes: usize,
    /// The bound for [`WhenFull::Keep`].
    pub max_kept_bytes: usize,
    pub timeout: Duration,
    /// Notified when a commit may have become due.
    pub commit_due: Notify,
    /// Notified when an attempt at a commit has ended, or the volume has failed.
    pub progress: Notify,
}

impl Shared {
    /// The state, unless the volume has failed.
    pub fn lock(&self) -> FileResult<MutexGuard<'_, State>> {
        let state = self.state.lock();
        if state.failure.is_some() { Err(Errno::IO) } else { Ok(state) }
    }

    /// Waits for room, and then applies a change. If `apply` fails, it must have changed nothing.
    pub async fn change<T>(
        &self,
        when_full: WhenFull,
        apply: impl FnOnce(&mut State) -> FileResult<T>,
    ) -> FileResult<T> {
        if let Storage::ReadOnly(_) = self.storage {
            return Err(Errno::ROFS);
        }
        loop {
            let is_store_full = {
                let mut state = self.lock()?;
                if self.admits(&state, when_full)? {
                    let output = apply(&mut state)?;
                    state.commits.changed = state.dirty.round();
                    if self.is_commit_due(&state) {
                        self.commit_due.notify_one();
                    }
                    return Ok(output);
                }
                state.commits.is_store_full()
            };
            if is_store_full {
                // Only another attempt can tell whether there is space by now.
                self.sync().await?;
            } else {
                self.wait_until(|state| state.commits.is_store_full() || self.has_room(state))
                    .await?;
            }
        }
    }

    /// Waits until every earlier change is durable.
    pub async fn sync(&self) -> FileResult<()> {
        let (changed, wanted) = {
            let mut state = self.lock()?;
            let commits = &mut state.commits;
            if commits.changed <= commits.durable {
                return Ok(());
            }
            let wanted = commits.changed.max(commits.refused + 1);
            commits.wanted = commits.wanted.max(wanted);
            (commits.changed, wanted)
        };
        self.commit_due.notify_one();
        self.wait_until(|state| {
            state.commits.durable >= changed || state.commits.refused >= wanted
        })
        .await?;
        if self.state.lock().commits.durable >= changed { Ok(()) } else { Err(Errno::NOSPC) }
    }

    /// Whether a commit should begin without the usual delay.
    pub fn is_commit_due(&self, state: &State) -> bool {
        let commits = &state.commits;
        commits.wanted > commits.durable.max(commits.refused)
            || (!commits.is_store_full() && 2 * state.dirty_bytes() >= self.max_dirty_bytes)
    }

    /// Makes every later call fail. Only the first cause is kept.
    pub fn fail(&self, cause: Error) {
        let mut state = self.state.lock();
        if state.failure.is_none() {
            tracing::error!("{cause}; every call on this mount now fails with EIO");
            state.failure = Some(cause);
        }
        drop(state);
        self.progress.notify_waiters();
    }

    /// Waits until the volume has failed.
    pub async fn failed(&self) -> Error {
        loop {
            let progress = self.progress.notified();
            if let Some(cause) = &self.state.lock().failure {
                return cause.clone();
            }
            progress.await;
        }
    }

    fn admits(&self, state: &State, when_full: WhenFull) -> FileResult<bool> {
        if state.is_closed {
            Err(Errno::IO)
        } else if when_full == WhenFull::Refuse && state.tree.is_full() {
            Err(Errno::NOSPC)
        } else if state.commits.is_store_full() {
            Ok(match when_full {
                WhenFull::Refuse => false,
                WhenFull::Keep => state.dirty_bytes() < self.max_kept_bytes,
                WhenFull::KeepRemoval => true,
            })
        } else {
            Ok(self.has_room(state))
        }
    }

    fn has_room(&self, state: &State) -> bool {
        state.dirty_bytes() < self.max_dirty_bytes
    }

    async fn wait_until(&self, holds: impl Fn(&State) -> bool) -> FileResult<()> {
        let waiting = async {
            loop {
                // Created before the check, so that no notification is missed.
                let progress = self.progress.notified();
                if holds(&*self.lock()?) {
                    return Ok(());
                }
                progress.await;
            }
        };
        timeout(self.timeout, waiting).await.unwrap_or(Err(Errno::IO))
    }
}
