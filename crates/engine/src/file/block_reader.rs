//! Reading the stored map's blocks: many at once, in order, and from whichever copy is intact.

use std::{collections::VecDeque, convert::Infallible};

use eeva_disk::AlignedBuf;
use eeva_pool::Slot;

use super::{
    DataFile,
    transfer::{read_checked, runs},
};
use crate::{
    Result,
    error::damaged,
    format::{BlockPointer, checksum, map_block},
};

/// How far reading runs ahead of decoding.
const MAX_READS: usize = 128;
const MAX_BYTES: usize = 16 << 20;

pub(crate) struct BlockReader<'a> {
    pub(super) data: &'a DataFile,
    /// The copies that were unreadable or failed their checksum.
    pub(crate) bad: Vec<Slot>,
}

impl<'a> BlockReader<'a> {
    pub(crate) fn new(data: &'a DataFile) -> Self {
        Self { data, bad: Vec::new() }
    }

    pub(super) fn read(&mut self, pointer: BlockPointer, block: &mut [u8]) -> Result<()> {
        let mut unreadable = None;
        for slot in pointer.slots {
            match self.data.read_slots(slot, block) {
                Ok(()) if checksum(block) == pointer.checksum => return Ok(()),
                read => unreadable = read.err().or(unreadable),
            }
            self.bad.push(slot);
        }
        // A copy that could not be read may be intact, so a read error is no proof of damage.
        unreadable.map_or(Ok(()), Err)?;
        let [Slot(first), Slot(second)] = pointer.slots;
        damaged(format!(
            "both copies of a block of the page map, in slots {first} and {second}, fail their checksum"
        ))
    }

    /// Lends the payload of each block to `visit`, in order.
    pub(crate) fn read_all(
        &mut self,
        pointers: &[BlockPointer],
        mut visit: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        let page_size = self.data.page_size();
        let mut runs = runs(self.data, pointers, |pointer| pointer.slots[0]);
        let mut started = VecDeque::new();
        let mut started_bytes = 0;
        loop {
            while started.len() < MAX_READS
                && started_bytes < MAX_BYTES
                && let Some(run) = runs.next()
            {
                started_bytes += run.len() * page_size;
                started.push_back((run, self.data.start_reading(run[0].slots[0], run.len())));
            }
            let Some((run, receiver)) = started.pop_front() else { return Ok(()) };
            let bytes = run.len() * page_size;
            let mut buffer = receiver.recv().unwrap_or_else(|_| AlignedBuf::zeroed(bytes));
            for (pointer, block) in run.iter().zip(buffer.chunks_mut(page_size)) {
                if checksum(block) != pointer.checksum {
                    self.read(*pointer, block)?;
                }
                visit(map_block::payload(block)?)?;
            }
            started_bytes -= bytes;
        }
    }
}

/// Reads both copies of each block, and returns the slots of the damaged copies.
pub(super) fn find_bad_copies(data: &DataFile, pointers: &[BlockPointer]) -> Vec<Slot> {
    let mut bad = Vec::new();
    for copy in 0..2 {
        let slot_of = |pointer: &BlockPointer| pointer.slots[copy];
        let is_valid = |pointer: &BlockPointer, block: &[u8]| checksum(block) == pointer.checksum;
        let Ok(damaged) =
            read_checked::<_, Infallible>(data, pointers, slot_of, is_valid, |_, _| Ok(()));
        bad.extend(damaged.iter().map(slot_of));
    }
    bad
}
