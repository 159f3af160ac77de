//! Commits that create, rename and drop tables, and create and drop named snapshots.

use std::time::SystemTime;

use super::Committer;
use crate::{
    Error, NamedSnapshot, Result, Table, TableId,
    format::change::NAMING_BYTES,
    map::{Change, State, TABLE_WEIGHT, check_name},
    shared::Shared,
    storage::MAX_QUEUED_BYTES,
};

/// A drop that frees this much waits for a checkpoint, so that the next write reuses the space.
const PROMPT_REUSE_BYTES: usize = 1 << 20;

/// Each creation takes this share of the commit log's queue, which bounds the table ids that a crash can
/// lose. Recovery skips that many: with a lag, or in a store of format 2, clients may have seen them.
pub(crate) const MAX_UNSYNCED_TABLES: u32 = 64;
pub(super) const QUEUE_BYTES_PER_TABLE: usize = MAX_QUEUED_BYTES / MAX_UNSYNCED_TABLES as usize;

impl Committer {
    pub(crate) async fn create_table(&self, name: &str, if_not_exists: bool) -> Result<Table> {
        check_name("table", name)?;
        if self.sequencer.shared.views.latest().tables.id_of(name).is_none() {
            self.reserve_map_space(TABLE_WEIGHT).await?;
        }
        let choose = |state: &State| {
            if if_not_exists && state.tables.id_of(name).is_some() {
                return Ok(None);
            }
            check_free(state, name)?;
            check_count(state, 1, self.sequencer.shared.options.max_tables)?;
            let table = last_of_new_ids(state, 1)?;
            Ok(Some(Change::Name { table, version: state.version, name: name.into() }))
        };
        self.commit_change(QUEUE_BYTES_PER_TABLE, choose, |state| state.tables.describe(name)).await
    }

    pub(crate) async fn rename_table(&self, table: TableId, name: &str) -> Result<Table> {
        check_name("table", name)?;
        if self.page_store.is_exhausted() {
            self.reserve_map_space(TABLE_WEIGHT).await?;
        }
        let choose = |state: &State| {
            state.tables.get(table)?;
            check_free(state, name)?;
            Ok(Some(Change::Name { table, version: state.version, name: name.into() }))
        };
        self.commit_change(NAMING_BYTES as usize, choose, |state| state.tables.describe(name)).await
    }

    pub(crate) async fn create_snapshot(&self, name: &str) -> Result<NamedSnapshot> {
        check_name("snapshot", name)?;
        self.reserve_map_space(TABLE_WEIGHT).await?;
        let choose = |state: &State| {
            if state.snapshot_named(name).is_ok() {
                return Err(Error::SnapshotNameTaken(name.into()));
            }
            let limit = self.sequencer.shared.options.max_named_snapshots;
            if state.named.len() >= limit {
                return Err(Error::Exhausted(format!(
                    "the limit on named snapshots is {limit}; drop some, or raise --max-named-snapshots"
                )));
            }
            let unix_seconds = SystemTime::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_secs());
            Ok(Some(Change::Snapshot { version: state.version, name: name.into(), unix_seconds }))
        };
        let describe = |state: &State| Ok(state.snapshot_named(name)?.describe());
        self.commit_change(NAMING_BYTES as usize, choose, describe).await
    }

    /// Commits the change, if any, that `choose` finds for the next state. The change must remove no
    /// page. Returns what `describe` finds in the resulting state, once that state is durable.
    pub(super) async fn commit_change<T>(
        &self,
        queue_bytes: usize,
        choose: impl FnOnce(&State) -> Result<Option<Change>>,
        describe: impl FnOnce(&State) -> Result<T>,
    ) -> Result<T> {
        let sequencer = &self.sequencer;
        let permit = sequencer.log.reserve(queue_bytes).await?;
        let (outcome, durable) = {
            let mut locked = sequencer.lock().await;
            let state = sequencer.next_state(&locked)?;
            let durable = match choose(&state)? {
                Some(change) => {
                    sequencer.apply_synced(&mut locked, state, &[change], permit)?.durable()
                }
                None => sequencer.log.barrier(permit),
            };
            (describe(&sequencer.shared.views.latest())?, durable)
        };
        sequencer.wait_durable(durable).await?;
        Ok(outcome)
    }

    pub(crate) async fn drop_snapshot(&self, name: &str) -> Result<()> {
        let name = name.to_owned();
        let choose = move |state: &State| {
            Ok(Change::DropSnapshot { version: state.snapshot_named(&name)?.version })
        };
        self.remove(choose).await
    }

    pub(crate) async fn drop_table(&self, table: TableId) -> Result<()> {
        self.remove(move |state| state.tables.get(table).map(|_| Change::Drop { table })).await
    }

    /// Commits the drop that `choose` finds in the latest state.
    async fn remove(
        &self,
        choose: impl FnOnce(&State) -> Result<Change> + Send + 'static,
    ) -> Result<()> {
        let Shared { background, scheduler, pool_config, .. } = &self.sequencer.shared;
        let permit = self.sequencer.log.reserve(0).await?;
        let sequencer = self.sequencer.clone();
        let job = move || -> Result<_> {
            let mut locked = sequencer.lock_blocking();
            let state = sequencer.next_state(&locked)?;
            let changes = [choose(&state)?];
            let applied = sequencer.apply_synced(&mut locked, state, &changes, permit)?;
            drop(locked);
            let released = sequencer.release_removed(applied);
            if let [Change::Drop { table }] = changes {
                sequencer.shared.pool.forget_table(table);
            }
            Ok(released)
        };
        let (durable, pages) = background.run(job).await??;
        self.sequencer.wait_durable(durable).await?;
        self.sequencer.reclaim(pages).await;
        if pages * pool_config.page_size >= PROMPT_REUSE_BYTES {
            // The drop is durable, so it has succeeded even if the checkpoint fails.
            let _ = scheduler.checkpoint().await;
        }
        Ok(())
    }

    /// Fails if the page map could not grow by `weight`.
    pub(super) async fn reserve_map_space(&self, weight: u64) -> Result<()> {
        self.page_store.reserve(0, false, weight).await.map(drop)
    }
}

pub(super) fn check_free(state: &State, name: &str) -> Result<()> {
    state.tables.id_of(name).map_or(Ok(()), |_| Err(Error::NameTaken(name.into())))
}

pub(super) fn check_count(state: &State, new_tables: usize, limit: usize) -> Result<()> {
    match limit.saturating_sub(state.tables.len()) {
        left if left >= new_tables => Ok(()),
        0 => Err(Error::Exhausted(format!("the store has its limit of {limit} tables; drop some"))),
        left => Err(Error::Exhausted(format!(
            "only {left} more tables fit the store's limit of {limit}; drop some"
        ))),
    }
}

pub(super) fn last_of_new_ids(state: &State, count: usize) -> Result<TableId> {
    let id = u32::try_from(count).ok().and_then(|count| state.last_table.checked_add(count));
    id.map(TableId).ok_or_else(|| Error::Exhausted("the store has used every table id".into()))
}
