//! Applying a writer's commits, unchanged, to a replica.

use super::{Keys, Sequencer};
use crate::{
    Durability, Result, Version,
    error::damaged,
    format::MAX_COUNTER,
    health::FailOnPanic,
    map::{Change, ChunkedVec, State},
};

/// Refuses a commit from the remote whose version can't come after `latest`.
pub(crate) fn check_succession(latest: Version, version: Version) -> Result<()> {
    if version <= latest || version.0 >= MAX_COUNTER / 2 {
        return damaged(format!("version {version} follows {latest}"));
    }
    Ok(())
}

impl Sequencer {
    /// Makes the writer's next commit the latest state. Blocks.
    pub(crate) fn apply_replicated(&self, version: Version, changes: &[Change]) -> Result<()> {
        let _guard = FailOnPanic(&self.shared.monitor);
        let mut locked = self.lock_blocking();
        self.shared.monitor.check()?;
        let mut state = State::clone(&self.shared.views.latest());
        check_succession(state.version, version)?;
        state.version = version;
        let (retired, removal) = self.apply_all(&mut locked, &mut state, changes, Vec::new())?;
        // The remote has the commit, so it is visible at once.
        self.publish(state, changes, Durability::Buffered, retired);
        drop(locked);
        if let Some(removal) = removal {
            self.shared.views.retire(removal);
        }
        for change in changes {
            if let Change::Drop { table } = *change {
                self.shared.pool.forget_table(table);
            }
        }
        Ok(())
    }

    /// Goes to a later state without the commits in between. The images that those commits replaced are
    /// left for the policies to evict, which is safe since no slot is used twice. Blocks.
    pub(crate) fn install_state(&self, state: State, keys: Keys) -> Result<()> {
        let mut locked = self.lock_blocking();
        let previous = State::clone(&self.shared.views.latest());
        check_succession(previous.version, state.version)?;
        locked.keys = keys;
        let state = State { history_start: state.version, ..state };
        let tables = previous.tables.iter().map(|table| table.id);
        self.shared.views.publish(state, Durability::Buffered, ChunkedVec::default(), tables);
        Ok(())
    }
}
