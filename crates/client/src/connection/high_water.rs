//! The highest version that a client has seen, on any of its connections.

use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use eeva_types::Version;
use parking_lot::Mutex;
use tokio::time::Instant;

#[derive(Default)]
pub(crate) struct HighWaterMark {
    highest: AtomicU64,
    /// When the client last learned the store's latest version.
    latest_noted_at: Mutex<Option<Instant>>,
}

impl HighWaterMark {
    pub fn highest(&self) -> Version {
        Version(self.highest.load(Relaxed))
    }

    /// Notes any version that the store has had.
    pub fn raise(&self, version: Version) {
        self.highest.fetch_max(version.0, Relaxed);
    }

    /// Notes a version that was the store's latest a moment ago.
    pub fn note_latest(&self, version: Version) {
        self.raise(version);
        *self.latest_noted_at.lock() = Some(Instant::now());
    }

    /// The highest version, if [`note_latest`](Self::note_latest) was called within `max_age`.
    pub fn recent(&self, max_age: Duration) -> Option<Version> {
        self.latest_noted_at.lock().filter(|at| at.elapsed() <= max_age).map(|_| self.highest())
    }
}
