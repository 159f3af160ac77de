//! The data file, its free space, the stored map, and the byte formats.

mod block_reader;
mod data_file;
pub(crate) mod format;
pub(crate) mod hint_file;
mod label_file;
mod slot_set;
mod space;
mod stored_map;
mod transfer;

pub(crate) use data_file::{DataFile, FIRST_SLOT_OFFSET, read_superblocks};
pub(crate) use label_file::LabelFile;
pub(crate) use slot_set::SlotSet;
pub(crate) use space::{Demand, Reservation, Space};
pub(crate) use stored_map::StoredMap;
pub(crate) use transfer::{
    Location, PageLoad, SlotWriter, WriteBack, find_damage, read_images, read_pages,
};

use eeva_disk::Disk;

use crate::{Result, error::IoContext};

pub(crate) fn has_file(disk: &dyn Disk, name: &str) -> Result<bool> {
    Ok(disk.list().or_could_not("list the directory")?.iter().any(|found| found == name))
}
