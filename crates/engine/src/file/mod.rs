//! The data file, its free space, and the byte formats.

mod chain;
mod data_file;
pub(crate) mod format;
mod space;

pub(crate) use chain::Chain;
pub(crate) use data_file::{
    DataFile, FIRST_SLOT_OFFSET, PageLoad, SlotWriter, WriteBack, read_superblocks,
};
pub(crate) use space::{Lease, SlotSet, Space};
