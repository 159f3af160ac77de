//! The data file, its free space, the stored map, and the small files beside it.
//!
//! The data file holds two superblocks, two WAL marks, and then page-sized *slots*. A slot holds a page
//! image or a block of the *stored map*, which is the state as of the last checkpoint: a full *base*,
//! followed by the changes since. Free space is not stored, but found from the map at each start.
//! Commits must leave *headroom* for two full maps, so that checkpoints work on a full disk.
//!
//! Nothing that the last checkpoint names is overwritten, except the superblocks, which are written one
//! at a time. So a crash can tear only a slot that recovery rewrites or does not need. Every image and
//! block is verified against a checksum that is stored elsewhere, and the map's blocks have two copies.
//! A failed write or sync of the data file stops the store and is never retried.
//!
//! A directory with a remote has a *label* that names its store and its remote. *Hint files* are never
//! synced, and are ignored if a crash has torn them.

mod data_file;
pub(crate) mod hint_file;
mod label_file;
mod slot_set;
mod space;
mod stored_map;
mod transfer;

pub(crate) use data_file::{DataFile, FIRST_SLOT_OFFSET, read_superblocks};
pub(crate) use label_file::LabelFile;
pub(crate) use slot_set::SlotSet;
pub(crate) use space::{Reservation, Space, SpaceRequest};
pub(crate) use stored_map::{BlockReader, StoredMap};
pub(crate) use transfer::{
    Location, PageLoad, SlotWriter, WriteBack, find_damage, read_images, read_pages,
};

use eeva_disk::Disk;

use crate::{Result, error::IoContext};

pub(crate) fn has_file(disk: &dyn Disk, name: &str) -> Result<bool> {
    Ok(disk.list().or_could_not("list the directory")?.iter().any(|found| found == name))
}
