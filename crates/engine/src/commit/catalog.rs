//! Commits that create, rename and drop tables.

use std::sync::Arc;

use super::{Ledger, Sequencer, Supplies};
use crate::{
    Error, Result, Table, TableId,
    file::format::change::NAMING_BYTES,
    log::{Durable, MAX_QUEUED_BYTES, Room},
    map::{Change, State, TABLE_WEIGHT, check_name},
};

/// A drop that frees this much waits for a checkpoint, so that the next write reuses the space.
const PROMPT_REUSE_BYTES: usize = 1 << 20;

/// Each creation takes this share of the log's queue, which bounds the ids that a crash can lose. A start
/// skips them: with a lag, or in a store of format 2, clients may have seen them.
pub(crate) const MAX_UNSYNCED_TABLES: u32 = 64;
pub(super) const ROOM_PER_TABLE: usize = MAX_QUEUED_BYTES / MAX_UNSYNCED_TABLES as usize;

pub(crate) struct Catalog {
    pub(crate) sequencer: Arc<Sequencer>,
    pub(crate) supplies: Arc<Supplies>,
    pub(crate) max_tables: usize,
    pub(crate) max_named_snapshots: usize,
}

impl Catalog {
    pub(crate) async fn create_table(&self, name: &str, if_not_exists: bool) -> Result<Table> {
        check_name("table", name)?;
        let Sequencer { views, log, ledger, .. } = &*self.sequencer;
        if views.latest().tables.id_of(name).is_none() {
            self.supplies.lease(0, TABLE_WEIGHT).await?;
        }
        let room = log.room_for(ROOM_PER_TABLE).await?;
        let mut ledger = ledger.lock().await;
        let state = self.sequencer.next_state(&ledger)?;
        let (table, durable) = match state.tables.id_of(name) {
            // Its creation may not be durable yet.
            Some(id) if if_not_exists => (state.tables.get(id)?.describe(), log.barrier(room)),
            _ => {
                check_free(&state, name)?;
                check_count(&state, 1, self.max_tables)?;
                self.name_table(&mut ledger, last_of_new_ids(&state, 1)?, name, state, room)?
            }
        };
        drop(ledger);
        log.until_durable(durable).await.map(|()| table)
    }

    pub(crate) async fn rename_table(&self, id: TableId, name: &str) -> Result<Table> {
        check_name("table", name)?;
        let Sequencer { log, ledger, .. } = &*self.sequencer;
        if self.supplies.is_exhausted() {
            self.supplies.lease(0, TABLE_WEIGHT).await?;
        }
        let room = log.room_for(NAMING_BYTES as usize).await?;
        let mut ledger = ledger.lock().await;
        let state = self.sequencer.next_state(&ledger)?;
        state.tables.get(id)?;
        check_free(&state, name)?;
        let (table, durable) = self.name_table(&mut ledger, id, name, state, room)?;
        drop(ledger);
        log.until_durable(durable).await.map(|()| table)
    }

    pub(crate) async fn drop_table(&self, table: TableId) -> Result<()> {
        self.remove(move |state| state.tables.get(table).map(|_| Change::Drop { table })).await
    }

    /// Commits the drop that `choose` finds in the latest state.
    pub(super) async fn remove(
        &self,
        choose: impl FnOnce(&State) -> Result<Change> + Send + 'static,
    ) -> Result<()> {
        let Sequencer { log, background, schedule, shape, .. } = &*self.sequencer;
        let (room, sequencer) = (log.room_for(0).await?, self.sequencer.clone());
        let job = move || {
            let mut ledger = sequencer.ledger.lock_blocking();
            let state = sequencer.next_state(&ledger)?;
            let changes = [choose(&state)?];
            let enacted = sequencer.enact_synced(&mut ledger, state, &changes, room)?;
            drop(ledger);
            let concluded = sequencer.conclude(enacted);
            if let [Change::Drop { table }] = changes {
                sequencer.pool.forget_table(table);
            }
            Ok(concluded)
        };
        let (durable, pages) = background.run(job).await?;
        log.until_durable(durable).await?;
        self.supplies.after_commit(pages).await;
        if pages * shape.page_size >= PROMPT_REUSE_BYTES {
            // The drop is durable, so it has succeeded whatever becomes of the checkpoint.
            let _ = schedule.checkpoint().await;
        }
        Ok(())
    }

    fn name_table(
        &self,
        ledger: &mut Ledger,
        id: TableId,
        name: &str,
        state: State,
        room: Room,
    ) -> Result<(Table, Durable)> {
        let changes = [Change::Name { table: id, version: state.version, name: name.into() }];
        let enacted = self.sequencer.enact_synced(ledger, state, &changes, room)?;
        let table = self.sequencer.views.latest().tables.get(id)?.describe();
        Ok((table, self.sequencer.conclude(enacted).0))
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
