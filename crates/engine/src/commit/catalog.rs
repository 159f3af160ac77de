//! Commits that create, rename and drop tables.

use std::sync::Arc;

use super::Sequencer;
use crate::{
    Error, Result, Table, TableId,
    core::Core,
    format::change::{Change, TABLE_BYTES},
    log::{Durable, MAX_QUEUED_BYTES, Room},
    snapshots::Tenure,
    state::{State, check_name},
};

/// A drop that frees this much waits for a checkpoint, so that the next write reuses the space.
const PROMPT_REUSE_BYTES: usize = 1 << 20;

/// A new table's id can be seen before it is durable. Each creation takes this share of the log's
/// queue, so skipping this many ids after a crash skips all that were seen.
pub(crate) const MAX_UNSYNCED_TABLES: u32 = 64;

impl Core {
    pub(crate) async fn create_table(
        self: &Arc<Self>,
        name: &str,
        if_not_exists: bool,
    ) -> Result<Table> {
        check_name(name)?;
        if self.views.peek().id_of(name).is_none() {
            // The new table needs room in the reserve.
            self.lease(0).await?;
        }
        let room = self.log_room(MAX_QUEUED_BYTES / MAX_UNSYNCED_TABLES as usize).await?;
        let mut sequencer = self.sequencer.lock().await;
        let state = self.next_state(&sequencer)?;
        let (table, durable) = match state.id_of(name) {
            // Its creation may not be durable yet.
            Some(id) if if_not_exists => (state.table(id)?.describe(id), self.log.append([], room)),
            _ => {
                self.name_table(&mut sequencer, self.next_table(&state, name)?, name, state, room)?
            }
        };
        drop(sequencer);
        self.until_durable(durable).await.map(|()| table)
    }

    pub(crate) async fn rename_table(&self, id: TableId, name: &str) -> Result<Table> {
        check_name(name)?;
        let room = self.log_room(TABLE_BYTES as usize).await?;
        let mut sequencer = self.sequencer.lock().await;
        let state = self.next_state(&sequencer)?;
        state.table(id)?;
        check_free(&state, name)?;
        let (table, durable) = self.name_table(&mut sequencer, id, name, state, room)?;
        drop(sequencer);
        self.until_durable(durable).await.map(|()| table)
    }

    pub(crate) async fn drop_table(self: &Arc<Self>, table: TableId) -> Result<()> {
        let room = self.log_room(0).await?;
        let job = move |core: &Core| {
            let mut sequencer = core.sequencer.lock_blocking();
            let state = core.next_state(&sequencer)?;
            let pages = state.table(table)?.pages.written() as usize;
            let durable =
                core.enact(&mut sequencer, state, &[Change::Drop { table }], Vec::new(), room)?;
            drop(sequencer);
            core.pool.forget_table(table);
            Ok((durable, pages))
        };
        let (durable, pages) = self.in_background(job).await?;
        self.limit_snapshots(Tenure::WithinBudget).await;
        self.until_durable(durable).await?;
        if pages * self.shape.page_size >= PROMPT_REUSE_BYTES {
            // The drop is durable, so it has succeeded whatever becomes of the checkpoint.
            let _ = self.checkpoint().await;
        }
        Ok(())
    }

    fn name_table(
        &self,
        sequencer: &mut Sequencer,
        id: TableId,
        name: &str,
        state: State,
        room: Room,
    ) -> Result<(Table, Durable)> {
        let page_count = state.table(id).map_or(0, |table| table.page_count);
        let table = Table { id, name: name.into(), page_count, version: state.version };
        let changes = [Change::Name { table: id, version: state.version, name: name.into() }];
        Ok((table, self.enact(sequencer, state, &changes, Vec::new(), room)?))
    }

    fn next_table(&self, state: &State, name: &str) -> Result<TableId> {
        check_free(state, name)?;
        let limit = self.options.max_tables;
        if state.table_count() >= limit {
            return Err(Error::Exhausted(format!(
                "the store has its limit of {limit} tables; drop some"
            )));
        }
        let id = state.last_table.checked_add(1).map(TableId);
        id.ok_or_else(|| Error::Exhausted("the store has used every table id".into()))
    }
}

fn check_free(state: &State, name: &str) -> Result<()> {
    state.id_of(name).map_or(Ok(()), |_| Err(Error::NameTaken(name.into())))
}
