//! Sequencing a commit that has no pages: a change to the tables or to the named snapshots.

use std::{sync::Arc, time::SystemTime};

use foldhash::HashMap;

use super::{
    Sequencer,
    apply::{Payload, ValidCommit},
    keys::KeyedCommit,
    submit::Sequenced,
};
use crate::{
    Durability, Error, Moment, Result, Table, Version,
    map::{Change, State},
};

/// What a commit is, apart from its changes.
#[derive(Clone, Copy, Default)]
pub(super) struct CatalogCommit {
    pub(super) keyed: Option<KeyedCommit>,
    /// The commit's share of the commit log's queue.
    pub(super) queue_bytes: usize,
    pub(super) durability: Durability,
}

/// A commit that is acknowledged.
pub(super) struct Committed {
    pub(super) version: Version,
    /// The state right after the commit or, for a repeat, a later one.
    pub(super) state: Arc<State>,
    pub(super) retired: usize,
}

impl Sequencer {
    /// Commits the changes, if any, that `choose` finds for the next state and the commit's time.
    pub(super) async fn commit_catalog(
        self: &Arc<Self>,
        commit: CatalogCommit,
        choose: impl FnOnce(&State, SystemTime) -> Result<Vec<Change>> + Send + 'static,
    ) -> Result<Committed> {
        let CatalogCommit { keyed, queue_bytes, durability } = commit;
        let permit = self.log.reserve(queue_bytes).await?;
        let this = self.clone();
        let job = move || {
            let mut locked = this.lock_blocking();
            let state = this.next_state(&locked)?;
            let latest = this.shared.views.latest().clone();
            let original = keyed.map(|keyed| locked.keys.look_up(keyed)).transpose()?.flatten();
            let time = this.shared.options.now();
            let mut changes = if original.is_some() { Vec::new() } else { choose(&state, time)? };
            if changes.is_empty() {
                let version = original.unwrap_or(latest.version);
                return Ok((
                    Committed { version, state: latest, retired: 0 },
                    this.log.barrier(permit),
                ));
            }
            let version = state.version;
            let dropped = changes.iter().find_map(|change| match *change {
                Change::Drop { table } => Some(table),
                _ => None,
            });
            changes.extend(keyed.map(|keyed| keyed.change(version)));
            let commit =
                ValidCommit { state, time, changes, payload: Payload::default(), durability };
            let applied = this.apply_and_publish(&mut locked, commit, permit)?;
            locked.keys.note_applied(keyed, version);
            let state = this.shared.views.latest().clone();
            drop(locked);
            let (durable, retired) = this.release_removed(applied);
            if let Some(table) = dropped {
                this.shared.pool.forget_table(table);
            }
            Ok::<_, Error>((Committed { version, state, retired }, durable))
        };
        let (committed, durable) = self.shared.background.run(job).await??;
        self.acknowledge(committed.version, durability, durable, committed.retired).await?;
        Ok(committed)
    }

    /// For a commit that has failed before it was sequenced. It still succeeds if it is a repeat.
    pub(super) async fn repeat_of_catalog(
        &self,
        keyed: Option<KeyedCommit>,
        error: Error,
    ) -> Result<Committed> {
        let Sequenced { version, durable, .. } = self.repeat_or(keyed, error).await?;
        self.wait_durable(durable).await?;
        Ok(Committed { version, state: self.shared.views.visible().clone(), retired: 0 })
    }

    /// The version that a local store has for `moment`. If that is the latest state, the next change
    /// to a table makes it a restore point.
    pub(crate) async fn keep_moment(&self, moment: Moment) -> Result<Version> {
        let mut locked = self.lock().await;
        let found =
            self.shared.views.latest().find_retained(moment, || self.shared.options.now())?;
        locked.is_latest_opened |= found.point.is_none();
        Ok(found.stamp.version)
    }

    /// Drops a restore point, and returns how many images that has retired. A crash may bring it back.
    pub(crate) async fn drop_restore_point(self: &Arc<Self>, version: Version) -> Result<usize> {
        let commit = CatalogCommit { durability: Durability::Buffered, ..CatalogCommit::default() };
        let choose = move |state: &State, _| {
            Ok(Vec::from_iter(state.named.get(&version).map(|_| Change::DropSnapshot { version })))
        };
        Ok(self.commit_catalog(commit, choose).await?.retired)
    }
}

impl Committed {
    /// Describes the tables that the commit gave these names. After a repeat, they may have other names
    /// by now, or be gone.
    pub(super) fn tables<'a>(
        &self,
        names: impl IntoIterator<Item = &'a str>,
    ) -> Result<Vec<Table>> {
        let Self { version, state, .. } = self;
        let events = state.events.iter().rev().take_while(|event| event.version >= *version);
        let ids: HashMap<_, _> = events
            .filter(|event| event.version == *version)
            .map(|event| (&*event.name, event.table))
            .collect();
        let describe = |name: &str| match ids.get(name) {
            Some(&id) => Ok(state.tables.get(id).map_or_else(
                |_| Table::new(id, name.into(), 0, *version, id),
                |table| table.describe(),
            )),
            None if state.version == *version => state.tables.describe(name),
            // The commit's events are forgotten, so only an unchanged table is known to be its own.
            None => state
                .tables
                .describe(name)
                .ok()
                .filter(|table| table.version == *version)
                .ok_or(Error::OutcomeForgotten),
        };
        names.into_iter().map(describe).collect()
    }
}
