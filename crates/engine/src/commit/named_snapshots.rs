//! Commits that create and drop named snapshots.

use std::time::SystemTime;

use super::Catalog;
use crate::{
    Error, NamedSnapshot, Result,
    file::format::change::NAMING_BYTES,
    map::{Change, State, TABLE_WEIGHT, check_name},
};

impl Catalog {
    pub(crate) async fn create_snapshot(&self, name: &str) -> Result<NamedSnapshot> {
        check_name("snapshot", name)?;
        let sequencer = &self.sequencer;
        self.reserve_map_space(TABLE_WEIGHT).await?;
        let permit = sequencer.log.reserve(NAMING_BYTES as usize).await?;
        let (snapshot, durable) = {
            let mut locked = sequencer.lock().await;
            let state = sequencer.next_state(&locked)?;
            if state.snapshot_named(name).is_ok() {
                return Err(Error::SnapshotNameTaken(name.into()));
            }
            let limit = self.max_named_snapshots;
            if state.named.len() >= limit {
                return Err(Error::Exhausted(format!(
                    "the limit on named snapshots is {limit}; drop some, or raise --max-named-snapshots"
                )));
            }
            let unix_seconds = SystemTime::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_secs());
            let changes =
                [Change::Snapshot { version: state.version, name: name.into(), unix_seconds }];
            let durable = sequencer.apply_synced(&mut locked, state, &changes, permit)?.durable();
            (sequencer.views.latest().snapshot_named(name)?.describe(), durable)
        };
        sequencer.wait_durable(durable).await?;
        Ok(snapshot)
    }

    pub(crate) async fn drop_snapshot(&self, name: &str) -> Result<()> {
        let name = name.to_owned();
        let choose = move |state: &State| {
            Ok(Change::DropSnapshot { version: state.snapshot_named(&name)?.version })
        };
        self.remove(choose).await
    }
}
