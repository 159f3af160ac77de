//! Makes sure that a SQLite database is whole and unchanged while it is imported.

use std::{
    fs::{self, File},
    path::{Path, PathBuf},
    time::SystemTime,
};

use anyhow::bail;
use eeva_files::sqlite::{is_database, live_journal};
use rustix::{
    fs::{FlockOperation, fcntl_lock},
    io::Errno,
};

/// A SQLite database that is about to be copied.
pub struct SqliteSource {
    path: PathBuf,
    modified: SystemTime,
    /// Keeps SQLite's writers out, until any descriptor of the file is closed.
    _lock: Option<File>,
}

impl SqliteSource {
    /// `None` if the file is not a SQLite database. Refuses one that has a live journal or WAL.
    pub fn open(path: &Path) -> anyhow::Result<Option<Self>> {
        if !is_database(path) {
            return Ok(None);
        }
        let _lock = lock_to_read(path)?;
        let modified = path.metadata()?.modified()?;
        let resolved = fs::canonicalize(path).unwrap_or(path.into());
        if let Some(journal) = live_journal(path) {
            bail!(
                "SQLite keeps part of it in {}, so it is in use or was left by a crash; close its \
                 connections and run `sqlite3 {} 'PRAGMA quick_check'`, or import a copy made with \
                 `VACUUM INTO`",
                journal.display(),
                resolved.display(),
            );
        }
        Ok(Some(Self { path: resolved, modified, _lock }))
    }

    pub fn check_unchanged(&self) -> anyhow::Result<()> {
        let modified = self.path.metadata().and_then(|file| file.modified());
        if modified.is_ok_and(|modified| modified != self.modified) {
            bail!("it changed while it was read; import a copy made with `VACUUM INTO`");
        }
        Ok(())
    }
}

/// Takes a shared lock. A writer that keeps its journal in memory shows only by its own lock.
fn lock_to_read(path: &Path) -> anyhow::Result<Option<File>> {
    let Ok(file) = File::open(path) else { return Ok(None) };
    match fcntl_lock(&file, FlockOperation::NonBlockingLockShared) {
        Err(Errno::AGAIN | Errno::ACCESS) => {
            bail!(
                "SQLite is writing to it; wait for that to end, or import a copy made with `VACUUM INTO`"
            )
        }
        locked => Ok(locked.ok().map(|()| file)),
    }
}
