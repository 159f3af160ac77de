//! Commits that make and drop named snapshots.

use std::time::SystemTime;

use super::{Catalog, Sequencer};
use crate::{
    Error, NamedSnapshot, Result,
    file::format::change::NAMING_BYTES,
    map::{Change, State, TABLE_WEIGHT, check_name},
};

impl Catalog {
    pub(crate) async fn create_snapshot(&self, name: &str) -> Result<NamedSnapshot> {
        check_name("snapshot", name)?;
        let Sequencer { views, log, ledger, .. } = &*self.sequencer;
        self.supplies.lease(0, TABLE_WEIGHT).await?;
        let room = log.room_for(NAMING_BYTES as usize).await?;
        let mut ledger = ledger.lock().await;
        let state = self.sequencer.next_state(&ledger)?;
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
        let enacted = self.sequencer.enact_synced(&mut ledger, state, &changes, room)?;
        let snapshot = views.latest().snapshot_named(name)?.describe();
        drop(ledger);
        log.until_durable(self.sequencer.conclude(enacted).0).await.map(|()| snapshot)
    }

    pub(crate) async fn drop_snapshot(&self, name: &str) -> Result<()> {
        let name = name.to_owned();
        let choose = move |state: &State| {
            Ok(Change::DropSnapshot { version: state.snapshot_named(&name)?.version })
        };
        self.remove(choose).await
    }
}
