//! The versions that a client has seen, on any of its links.

use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::Version;

#[derive(Default)]
pub(crate) struct Seen {
    highest: AtomicU64,
    /// When a version last came that was the store's latest.
    last_news: Mutex<Option<Instant>>,
}

impl Seen {
    pub fn highest(&self) -> Version {
        Version(self.highest.load(Relaxed))
    }

    /// For any version that the store has had.
    pub fn raise(&self, version: Version) {
        self.highest.fetch_max(version.0, Relaxed);
    }

    pub fn note_latest(&self, version: Version) {
        self.raise(version);
        *self.last_news.lock() = Some(Instant::now());
    }

    /// The highest, unless the last news is older than `max_age`.
    pub fn recent(&self, max_age: Duration) -> Option<Version> {
        self.last_news.lock().filter(|at| at.elapsed() <= max_age).map(|_| self.highest())
    }
}
