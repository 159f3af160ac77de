//! Commits that create, rename and drop tables.

use std::sync::Arc;

use super::{Sequencer, SequencerState};
use crate::{
    Error, Result, Table, TableId,
    file::format::change::NAMING_BYTES,
    map::{Change, State, TABLE_WEIGHT, check_name},
    storage::{AppendPermit, DurableSignal, MAX_QUEUED_BYTES, PageStore},
};

/// A drop that frees this much waits for a checkpoint, so that the next write reuses the space.
const PROMPT_REUSE_BYTES: usize = 1 << 20;

/// Each creation takes this share of the commit log's queue, which bounds the table ids that a crash can
/// lose. Recovery skips that many: with a lag, or in a store of format 2, clients may have seen them.
pub(crate) const MAX_UNSYNCED_TABLES: u32 = 64;
pub(super) const QUEUE_BYTES_PER_TABLE: usize = MAX_QUEUED_BYTES / MAX_UNSYNCED_TABLES as usize;

pub(crate) struct Catalog {
    pub(crate) sequencer: Arc<Sequencer>,
    pub(crate) page_store: Arc<dyn PageStore>,
    pub(crate) max_tables: usize,
    pub(crate) max_named_snapshots: usize,
}

impl Catalog {
    pub(crate) async fn create_table(&self, name: &str, if_not_exists: bool) -> Result<Table> {
        check_name("table", name)?;
        let sequencer = &self.sequencer;
        if sequencer.views.latest().tables.id_of(name).is_none() {
            self.reserve_map_space(TABLE_WEIGHT).await?;
        }
        let permit = sequencer.log.reserve(QUEUE_BYTES_PER_TABLE).await?;
        let (table, durable) = {
            let mut locked = sequencer.lock().await;
            let state = sequencer.next_state(&locked)?;
            if if_not_exists && let Some(id) = state.tables.id_of(name) {
                // The table's creation may not be durable yet.
                (state.tables.get(id)?.describe(), sequencer.log.barrier(permit))
            } else {
                check_free(&state, name)?;
                check_count(&state, 1, self.max_tables)?;
                self.name_table(&mut locked, last_of_new_ids(&state, 1)?, name, state, permit)?
            }
        };
        sequencer.wait_durable(durable).await?;
        Ok(table)
    }

    pub(crate) async fn rename_table(&self, id: TableId, name: &str) -> Result<Table> {
        check_name("table", name)?;
        let sequencer = &self.sequencer;
        if self.page_store.is_exhausted() {
            self.reserve_map_space(TABLE_WEIGHT).await?;
        }
        let permit = sequencer.log.reserve(NAMING_BYTES as usize).await?;
        let (table, durable) = {
            let mut locked = sequencer.lock().await;
            let state = sequencer.next_state(&locked)?;
            state.tables.get(id)?;
            check_free(&state, name)?;
            self.name_table(&mut locked, id, name, state, permit)?
        };
        sequencer.wait_durable(durable).await?;
        Ok(table)
    }

    pub(crate) async fn drop_table(&self, table: TableId) -> Result<()> {
        self.remove(move |state| state.tables.get(table).map(|_| Change::Drop { table })).await
    }

    /// Commits the drop that `choose` finds in the latest state.
    pub(super) async fn remove(
        &self,
        choose: impl FnOnce(&State) -> Result<Change> + Send + 'static,
    ) -> Result<()> {
        let Sequencer { log, background, scheduler, pool_config, .. } = &*self.sequencer;
        let permit = log.reserve(0).await?;
        let sequencer = self.sequencer.clone();
        let job = move || {
            let mut locked = sequencer.lock_blocking();
            let state = sequencer.next_state(&locked)?;
            let changes = [choose(&state)?];
            let applied = sequencer.apply_synced(&mut locked, state, &changes, permit)?;
            drop(locked);
            let released = sequencer.release_removed(applied);
            if let [Change::Drop { table }] = changes {
                sequencer.pool.forget_table(table);
            }
            Ok(released)
        };
        let (durable, pages) = background.run(job).await?;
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

    fn name_table(
        &self,
        locked: &mut SequencerState,
        id: TableId,
        name: &str,
        state: State,
        permit: AppendPermit,
    ) -> Result<(Table, DurableSignal)> {
        let changes = [Change::Name { table: id, version: state.version, name: name.into() }];
        let durable = self.sequencer.apply_synced(locked, state, &changes, permit)?.durable();
        Ok((self.sequencer.views.latest().tables.get(id)?.describe(), durable))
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
