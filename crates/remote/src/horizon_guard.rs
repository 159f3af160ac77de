//! Keeping a writer from pruning a past state that is being opened.
//!
//! A compaction pass reads the store's oldest view, and then takes the state whose commits it compacts.
//! A past state that is opened after that read may be forked and closed again before the pass prunes,
//! and the pass would know of neither the view nor the fork. So the pass also spares every version that
//! has been opened since it began, and once it has chosen a horizon, nothing older is opened.

use parking_lot::Mutex;

struct Versions {
    /// The horizon, published or about to be.
    horizon: u64,
    /// The oldest version that was opened since the pass began.
    opened: u64,
}

pub(crate) struct HorizonGuard(Mutex<Versions>);

impl HorizonGuard {
    pub(crate) fn new(horizon: u64) -> Self {
        Self(Mutex::new(Versions { horizon, opened: u64::MAX }))
    }

    /// Call with a view of `version` open. Fails with the horizon if that has passed the version.
    pub(crate) fn note_opened(&self, version: u64) -> Result<(), u64> {
        let mut versions = self.0.lock();
        if version < versions.horizon {
            return Err(versions.horizon);
        }
        versions.opened = versions.opened.min(version);
        Ok(())
    }

    /// Call before reading the oldest view.
    pub(crate) fn begin_pass(&self) {
        self.0.lock().opened = u64::MAX;
    }

    /// Makes `horizon` the horizon, unless an older version has been opened during the pass.
    pub(crate) fn try_advance(&self, horizon: u64) -> bool {
        let mut versions = self.0.lock();
        let may_advance = horizon <= versions.opened;
        if may_advance {
            versions.horizon = versions.horizon.max(horizon);
        }
        may_advance
    }
}
