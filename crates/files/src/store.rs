//! Recognises the files of a store, a remote and a backup repository by their names, which
//! `docs/internals.md` and `docs/backup.md` give.

use std::{fs, io, path::Path};

use crate::busy;

const STORE_FILES: [&str; 3] = ["eeva.data", "eeva.remote", "eeva.restoring"];
const REMOTE_FIRST_EPOCH: &str = "writers/0000000000000000";
const BACKUP_MARKER: &str = "eeva-backup.json";
const BACKUP_FOLDERS: [&str; 5] = ["manifests", "chunks", "pending", "condemned", "damaged"];

/// Whether the folder is a server's data directory.
pub fn is_data_directory(folder: &Path) -> bool {
    STORE_FILES.iter().any(|name| folder.join(name).exists())
}

/// Whether the path is, or links to, one of the files in a data directory.
pub fn is_store_file(path: &Path) -> bool {
    let path = fs::canonicalize(path).unwrap_or(path.into());
    name_of(&path).starts_with("eeva.") && path.parent().is_some_and(is_data_directory)
}

pub(crate) fn check_name(path: &Path) -> io::Result<()> {
    let path = fs::canonicalize(path).or_else(|_| std::path::absolute(path))?;
    // A folder that is missing fails the write itself.
    let Some(folder) = path.parent().and_then(|parent| fs::canonicalize(parent).ok()) else {
        return Ok(());
    };
    let name = name_of(&path);
    let above = folder.parent().unwrap_or(&folder);
    // Backups stay readable without their marker.
    let is_in_backups = BACKUP_FOLDERS.contains(&name_of(&folder))
        && (above.join(BACKUP_MARKER).exists() || above.join("manifests").is_dir());
    let owner = if is_store_file(&folder.join(name)) {
        "a store"
    } else if folder.join(REMOTE_FIRST_EPOCH).exists() || above.join(REMOTE_FIRST_EPOCH).exists() {
        "a store's remote"
    } else if name == BACKUP_MARKER || is_in_backups {
        "a store's backups"
    } else {
        return Ok(());
    };
    busy(format!("that name belongs to {owner}; choose another folder"))
}

fn name_of(path: &Path) -> &str {
    path.file_name().and_then(|name| name.to_str()).unwrap_or_default()
}
