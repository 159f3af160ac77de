//! The window of the latest idempotency keys.

use std::collections::VecDeque;

use bytes::Bytes;
use foldhash::HashMap;
use imbl::Vector;

use crate::{
    Error, Result, Version,
    error::invalid,
    map::{Change, Digest, Key, MAX_KEY_BYTES},
};

const MAX_RESENDS: usize = 16_384;

/// A key as a caller gives it. Empty means none.
#[derive(Clone, Debug, Default)]
pub(super) struct IdempotencyKey {
    pub(super) bytes: Bytes,
    pub(super) resend_after: Option<Version>,
}

impl IdempotencyKey {
    /// `digest` is called only if there is a key.
    pub(super) fn identify(&self, digest: impl FnOnce() -> Digest) -> Result<Option<KeyedCommit>> {
        let len = self.bytes.len();
        let resend_after = self.resend_after;
        match Key::new(&self.bytes) {
            None => {
                invalid(format!("an idempotency key has at most {MAX_KEY_BYTES} bytes, not {len}"))
            }
            _ if len == 0 && resend_after.is_some() => {
                invalid("resend_after needs an idempotency key")
            }
            _ if len == 0 => Ok(None),
            Some(key) => Ok(Some(KeyedCommit { key, digest: digest(), resend_after })),
        }
    }
}

/// What identifies a commit that may be sent more than once.
#[derive(Clone, Copy)]
pub(super) struct KeyedCommit {
    pub(super) key: Key,
    pub(super) digest: Digest,
    pub(super) resend_after: Option<Version>,
}

impl KeyedCommit {
    pub(super) fn change(self, version: Version) -> Change {
        Change::Key { version, key: self.key, digest: Some(self.digest) }
    }
}

/// The commit that has used a key.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Original {
    pub(super) version: Version,
    pub(super) digest: Option<Digest>,
}

/// The keys that a checkpoint stores. Cloning takes constant time.
#[derive(Clone, Default)]
pub(crate) struct KeyHistory {
    /// Oldest first.
    keys: Vector<(Key, Original)>,
    /// The version of the newest commit whose key is no longer known.
    pub(crate) forgotten_through: Version,
}

impl KeyHistory {
    pub(crate) fn into_changes(self) -> impl Iterator<Item = Change> {
        let change = |(key, Original { version, digest })| Change::Key { version, key, digest };
        self.keys.into_iter().map(change)
    }
}

/// The outcome of a resent commit.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Outcome {
    Applied(Original),
    /// Has the commit's digest, since a refused key may be retried with other conditions.
    Conflict(Digest),
}

#[derive(Default)]
pub(crate) struct Keys {
    pub(crate) history: KeyHistory,
    originals: HashMap<Key, Original>,
    /// A resend may overtake an earlier attempt that the network has delayed. That attempt must get the
    /// same outcome, even if the key has left the window or the conditions hold again. No connection
    /// outlives the process, so the outcomes need not be stored.
    resends: HashMap<Key, Outcome>,
    /// Oldest first.
    resend_order: VecDeque<Key>,
    window: usize,
}

impl Keys {
    pub(crate) fn new(window: usize, forgotten_through: Version) -> Self {
        let history = KeyHistory { keys: Vector::new(), forgotten_through };
        Self { history, window, ..Self::default() }
    }

    /// The version of the commit that `commit` repeats, or `None` if its key is new.
    pub(super) fn look_up(&mut self, commit: KeyedCommit) -> Result<Option<Version>> {
        let KeyedCommit { key, digest, resend_after } = commit;
        let original = match (self.originals.get(&key), self.outcome_of_resend(key)) {
            (Some(&original), _) | (None, Some(Outcome::Applied(original))) => original,
            _ if resend_after.is_some_and(|seen| seen < self.history.forgotten_through) => {
                return Err(Error::OutcomeForgotten);
            }
            _ => return Ok(None),
        };
        if original.digest.is_some_and(|known| known != digest) {
            return Err(Error::KeyReused(original.version));
        }
        if resend_after.is_some() {
            self.record_resend(key, Outcome::Applied(original));
        }
        Ok(Some(original.version))
    }

    /// Call once a commit that [`look_up`](Self::look_up) did not know has taken `version`.
    pub(super) fn note_applied(&mut self, commit: Option<KeyedCommit>, version: Version) {
        if let Some(KeyedCommit { key, digest, resend_after: Some(_) }) = commit {
            self.record_resend(key, Outcome::Applied(Original { version, digest: Some(digest) }));
        }
    }

    pub(super) fn outcome_of_resend(&self, key: Key) -> Option<Outcome> {
        self.resends.get(&key).copied()
    }

    pub(super) fn record_resend(&mut self, key: Key, outcome: Outcome) {
        if self.resends.insert(key, outcome).is_none() {
            self.resend_order.push_back(key);
        }
        if self.resend_order.len() > MAX_RESENDS
            && let Some(oldest) = self.resend_order.pop_front()
        {
            self.resends.remove(&oldest);
        }
    }

    /// Records that a commit up to this version may have had a key that is not known.
    pub(crate) fn forget_through(&mut self, version: Version) {
        self.history.forgotten_through = self.history.forgotten_through.max(version);
    }

    pub(crate) fn remember(&mut self, key: Key, version: Version, digest: Option<Digest>) {
        if version <= self.history.forgotten_through {
            return;
        }
        self.originals.insert(key, Original { version, digest });
        self.history.keys.push_back((key, Original { version, digest }));
        if self.history.keys.len() > self.window
            && let Some((key, oldest)) = self.history.keys.pop_front()
        {
            // After a restart with a wider window, a key may be here twice.
            if self.originals.get(&key) == Some(&oldest) {
                self.originals.remove(&key);
            }
            self.forget_through(oldest.version);
        }
    }
}
