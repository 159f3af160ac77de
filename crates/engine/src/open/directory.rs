//! Locking a store's directory, and telling what it holds.

use std::{io, path::Path};

use eeva_disk::{Disk, IoMode, OsDisk};

use crate::{
    Error, Result,
    error::{IoContext, damaged},
    file::format::{DATA_FILE, LOG_FILE, RESTORING_FILE, UNFINISHED_FILE},
};

pub(crate) fn lock_directory_to_read(path: &Path) -> Result<OsDisk> {
    explained(OsDisk::open_read_only(path))
}

pub(super) fn explained(opened: io::Result<OsDisk>) -> Result<OsDisk> {
    opened.or_else(|error| match error.kind() {
        io::ErrorKind::ResourceBusy => Err(Error::Refused(
            "another eeva is using the directory; stop it, or choose another directory".into(),
        )),
        io::ErrorKind::Other => Err(Error::Refused(error.to_string())),
        _ => Err(error).or_could_not("open the directory"),
    })
}

pub(crate) fn create_and_lock_directory(path: &Path, io: IoMode) -> Result<OsDisk> {
    if !path.exists() {
        OsDisk::create_directory(path).or_could_not("create the directory")?;
    }
    explained(OsDisk::open(path, io))
}

/// Whether the directory holds a store. If not, it is safe to make one there.
pub(crate) fn holds_store(disk: &dyn Disk) -> Result<bool> {
    let names = disk.list().or_could_not("list the directory")?;
    let has = |name| names.iter().any(|found| found == name);
    if has(DATA_FILE) {
        return Ok(true);
    }
    if has(LOG_FILE) && !has(UNFINISHED_FILE) && !has(RESTORING_FILE) {
        return damaged(format!("{DATA_FILE} is missing"));
    }
    let is_ours = |name: &str| [LOG_FILE, UNFINISHED_FILE, RESTORING_FILE].contains(&name);
    match names.iter().find(|name| !is_ours(name) && !OsDisk::is_furniture(name)) {
        None => Ok(false),
        Some(name) => Err(Error::Refused(format!(
            "the directory is not an eeva store and is not empty (it has {name:?}); choose an empty or new one"
        ))),
    }
}
