//! The data file, its free space, the stored map, and the byte formats.

mod block_reader;
mod data_file;
pub(crate) mod format;
mod slot_set;
mod space;
mod stored_map;
mod transfer;

pub(crate) use data_file::{DataFile, FIRST_SLOT_OFFSET, read_superblocks};
pub(crate) use slot_set::SlotSet;
pub(crate) use space::{Demand, Lease, Space};
pub(crate) use stored_map::StoredMap;
pub(crate) use transfer::{PageLoad, SlotWriter, WriteBack, find_damage, read_images};
