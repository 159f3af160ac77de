//! The stored map's blocks.

use std::sync::Arc;

use eeva_pool::Slot;

use super::{
    DataFile, SlotWriter,
    format::map_block::{self, BlockLink},
};
use crate::{Result, map::Change};

/// The slots of the stored map.
#[derive(Default)]
pub(crate) struct Chain {
    pub(crate) slots: Vec<Slot>,
    pub(crate) last: BlockLink,
}

impl Chain {
    /// Writes `changes` to new blocks at the end of the chain, and does not sync them.
    pub(crate) fn extend(
        &mut self,
        data: &Arc<DataFile>,
        changes: impl Iterator<Item = Change>,
        mut take_slot: impl FnMut() -> Result<Slot>,
    ) -> Result<()> {
        let mut writer = SlotWriter::new(data.clone(), data.max_run_pages());
        for payload in map_block::pack(changes, data.page_size()) {
            let slot = take_slot()?;
            self.last = map_block::encode(writer.next(slot)?, slot, self.last, &payload);
            self.slots.push(slot);
        }
        writer.flush()
    }
}
