//! The latest idempotency keys.

use std::collections::VecDeque;

use foldhash::HashMap;
use imbl::Vector;

use crate::{
    Error, Result, Version,
    map::{Change, Key},
};

const MAX_RESENDS: usize = 16_384;

/// What a checkpoint stores. Cloning takes constant time.
#[derive(Clone, Default)]
pub(crate) struct KeyHistory {
    /// Oldest first.
    keys: Vector<(Version, Key)>,
    /// The version of the newest commit whose key is no longer known.
    pub(crate) forgotten_through: Version,
}

impl KeyHistory {
    pub(crate) fn into_changes(self) -> impl Iterator<Item = Change> {
        self.keys.into_iter().map(|(version, key)| Change::Key { version, key })
    }
}

/// What a resent commit was told.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Answer {
    Applied(Version),
    /// With a hash of the conditions, since a key may be tried again with others.
    Conflict(u64),
}

pub(crate) struct Keys {
    pub(crate) history: KeyHistory,
    versions: HashMap<Key, Version>,
    /// A resend may overtake an earlier attempt that the network is holding back. When that
    /// arrives it must get the same answer, even if the key has left the window or the conditions
    /// hold again. No connection outlives the process, so these need not be stored.
    resends: HashMap<Key, Answer>,
    /// Oldest first.
    resend_order: VecDeque<Key>,
    window: usize,
}

impl Keys {
    pub(crate) fn new(window: usize, forgotten_through: Version) -> Self {
        let history = KeyHistory { keys: Vector::new(), forgotten_through };
        let (versions, resends, resend_order) = Default::default();
        Self { history, versions, resends, resend_order, window }
    }

    /// The version of the commit that used `key`, or `None` if there was none.
    pub(crate) fn look_up(
        &mut self,
        key: Key,
        resend_after: Option<Version>,
    ) -> Result<Option<Version>> {
        if let Some(&version) = self.versions.get(&key) {
            if resend_after.is_some() {
                self.answer_resend(key, Answer::Applied(version));
            }
            return Ok(Some(version));
        }
        if let Some(Answer::Applied(version)) = self.answer_to_resend(key) {
            return Ok(Some(version));
        }
        if resend_after.is_some_and(|seen| seen < self.history.forgotten_through) {
            return Err(Error::OutcomeForgotten);
        }
        Ok(None)
    }

    pub(crate) fn answer_to_resend(&self, key: Key) -> Option<Answer> {
        self.resends.get(&key).copied()
    }

    pub(crate) fn answer_resend(&mut self, key: Key, answer: Answer) {
        if self.resends.insert(key, answer).is_none() {
            self.resend_order.push_back(key);
        }
        if self.resend_order.len() > MAX_RESENDS
            && let Some(oldest) = self.resend_order.pop_front()
        {
            self.resends.remove(&oldest);
        }
    }

    /// From now on, a commit up to this version may have had a key that is not known.
    pub(crate) fn doubt_through(&mut self, version: Version) {
        self.history.forgotten_through = self.history.forgotten_through.max(version);
    }

    pub(crate) fn remember(&mut self, key: Key, version: Version) {
        if version <= self.history.forgotten_through {
            return;
        }
        self.versions.insert(key, version);
        self.history.keys.push_back((version, key));
        if self.history.keys.len() > self.window
            && let Some((version, key)) = self.history.keys.pop_front()
        {
            // After a restart with a wider window, a key may be here twice.
            if self.versions.get(&key) == Some(&version) {
                self.versions.remove(&key);
            }
            self.doubt_through(version);
        }
    }
}
