//! Commits that create, rename and drop tables.

use std::sync::Arc;

use super::{Ledger, Sequencer, Supplies};
use crate::{
    Error, Result, Table, TableId,
    file::format::change::TABLE_BYTES,
    log::{Durable, MAX_QUEUED_BYTES, Room},
    map::{Change, State, Tenure, check_name},
};

/// A drop that frees this much waits for a checkpoint, so that the next write reuses the space.
const PROMPT_REUSE_BYTES: usize = 1 << 20;

/// A new table's id can be seen before it is durable. Each creation takes this share of the log's
/// queue, so skipping this many ids after a crash skips all that were seen.
pub(crate) const MAX_UNSYNCED_TABLES: u32 = 64;

pub(crate) struct Catalog {
    pub(crate) sequencer: Arc<Sequencer>,
    pub(crate) supplies: Arc<Supplies>,
    pub(crate) max_tables: usize,
}

impl Catalog {
    pub(crate) async fn create_table(&self, name: &str, if_not_exists: bool) -> Result<Table> {
        check_name(name)?;
        if self.sequencer.views.peek().id_of(name).is_none() {
            // The new table needs room in the reserve.
            self.supplies.lease(0).await?;
        }
        let room =
            self.sequencer.log.room_for(MAX_QUEUED_BYTES / MAX_UNSYNCED_TABLES as usize).await?;
        let mut ledger = self.sequencer.ledger.lock().await;
        let state = self.sequencer.next_state(&ledger)?;
        let (table, durable) = match state.id_of(name) {
            // Its creation may not be durable yet.
            Some(id) if if_not_exists => {
                (state.table(id)?.describe(id), self.sequencer.log.append([], room))
            }
            _ => self.name_table(&mut ledger, self.next_table(&state, name)?, name, state, room)?,
        };
        drop(ledger);
        self.sequencer.log.until_durable(durable).await.map(|()| table)
    }

    pub(crate) async fn rename_table(&self, id: TableId, name: &str) -> Result<Table> {
        check_name(name)?;
        let room = self.sequencer.log.room_for(TABLE_BYTES as usize).await?;
        let mut ledger = self.sequencer.ledger.lock().await;
        let state = self.sequencer.next_state(&ledger)?;
        state.table(id)?;
        check_free(&state, name)?;
        let (table, durable) = self.name_table(&mut ledger, id, name, state, room)?;
        drop(ledger);
        self.sequencer.log.until_durable(durable).await.map(|()| table)
    }

    pub(crate) async fn drop_table(&self, table: TableId) -> Result<()> {
        let room = self.sequencer.log.room_for(0).await?;
        let sequencer = self.sequencer.clone();
        let job = move || {
            let mut ledger = sequencer.ledger.lock_blocking();
            let state = sequencer.next_state(&ledger)?;
            let pages = state.table(table)?.pages.written() as usize;
            let durable =
                sequencer.enact(&mut ledger, state, &[Change::Drop { table }], Vec::new(), room)?;
            drop(ledger);
            sequencer.pool.forget_table(table);
            Ok((durable, pages))
        };
        let (durable, pages) = self.sequencer.background.run(job).await?;
        self.supplies.limit_snapshots(Tenure::WithinBudget).await;
        self.sequencer.log.until_durable(durable).await?;
        if pages * self.sequencer.shape.page_size >= PROMPT_REUSE_BYTES {
            // The drop is durable, so it has succeeded whatever becomes of the checkpoint.
            let _ = self.sequencer.schedule.checkpoint().await;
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
        let page_count = state.table(id).map_or(0, |table| table.page_count);
        let table = Table { id, name: name.into(), page_count, version: state.version };
        let changes = [Change::Name { table: id, version: state.version, name: name.into() }];
        Ok((table, self.sequencer.enact(ledger, state, &changes, Vec::new(), room)?))
    }

    fn next_table(&self, state: &State, name: &str) -> Result<TableId> {
        check_free(state, name)?;
        let limit = self.max_tables;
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
