//! Locking a store's directory, and finding out what it holds.

use std::{io, path::Path};

use eeva_disk::{Disk, IoMode, OsDisk};

use crate::{
    Options, Result,
    error::{IoContext, damaged, refused},
    file::LabelFile,
    format::{
        DATA_FILE, LABEL_FILE, RESTORING_FILE, SCRUB_FILE, SET_ASIDE, UNFINISHED_FILE,
        UNFINISHED_LABEL_FILE, WAL_FILE, WARM_FILE,
    },
};

pub(super) fn explain_open_error(opened: io::Result<OsDisk>) -> Result<OsDisk> {
    opened.or_else(|error| match error.kind() {
        io::ErrorKind::ResourceBusy => {
            refused("another eeva is using the directory; stop it, or choose another directory")
        }
        io::ErrorKind::Other => refused(error.to_string()),
        _ => Err(error).or_could_not("open the directory"),
    })
}

pub(crate) fn create_and_lock_directory(path: &Path, io: IoMode) -> Result<OsDisk> {
    if !path.exists() {
        OsDisk::create_directory(path).or_could_not("create the directory")?;
    }
    explain_open_error(OsDisk::open(path, io))
}

/// Whether the directory holds a store. If this returns false, it is safe to create one there.
pub(crate) fn holds_store(disk: &dyn Disk) -> Result<bool> {
    let names = disk.list().or_could_not("list the directory")?;
    let has = |name| names.iter().any(|found| found == name);
    if has(LABEL_FILE) {
        let label = LabelFile::open(disk)?;
        let location = label.as_ref().map_or("", |label| &label.get().location);
        return refused(if has(DATA_FILE) {
            format!(
                "the store has begun to move to a remote, and this directory still has its only copy of \
        some pages; keep it, and give --remote {location}"
            )
        } else {
            format!(
                "the directory is only the cache of a store that lives in a remote; give --remote \
        {location}, or make a local copy of the store with `eeva restore`"
            )
        });
    }
    if has(DATA_FILE) {
        return Ok(true);
    }
    if has(WAL_FILE) && !has(UNFINISHED_FILE) && !has(RESTORING_FILE) {
        return damaged(format!("{DATA_FILE} is missing"));
    }
    let is_ours = |name: &str| {
        [WAL_FILE, UNFINISHED_FILE, RESTORING_FILE, UNFINISHED_LABEL_FILE, WARM_FILE, SCRUB_FILE]
            .contains(&name)
            || name.starts_with(SET_ASIDE)
    };
    match names.iter().find(|name| !is_ours(name) && !OsDisk::is_filesystem_entry(name)) {
        None => Ok(false),
        Some(name) => refused(format!(
            "the directory is not an eeva store and is not empty (it has {name:?}); choose an empty or new one"
        )),
    }
}

pub(super) fn check_same_page_size(options: &Options, found: usize) -> Result<()> {
    match options.page_size {
        Some(wanted) if wanted != found => refused(format!(
            "the store has a page size of {found} bytes, not {wanted}, and that is fixed at its \
             creation; leave the page size unset, or choose a new directory"
        )),
        _ => Ok(()),
    }
}

/// Renames the files of a local store, under the first number that is free.
pub(super) fn set_aside(disk: &dyn Disk, names: &[&str]) -> Result<()> {
    let taken = disk.list().or_could_not("list the directory")?;
    let mut prefixes = (1..).map(|number| format!("{SET_ASIDE}{number}-"));
    let is_free =
        |prefix: &String| names.iter().all(|name| !taken.contains(&format!("{prefix}{name}")));
    let prefix = prefixes.find(is_free).unwrap_or_default();
    for name in names {
        let renamed = disk.rename(name, &format!("{prefix}{name}"));
        renamed.and_then(|()| disk.sync_directory()).or_could_not("set a local store aside")?;
    }
    tracing::warn!(
        "this directory has a local copy of the store, which may hold what the remote lacks; it is \
         not used, and is set aside as {prefix}{DATA_FILE}"
    );
    Ok(())
}
