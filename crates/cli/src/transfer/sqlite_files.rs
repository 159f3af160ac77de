//! The files that SQLite keeps beside a database, which hold part of its contents.

use std::{
    fs::{self, File},
    io::Read,
    path::{Path, PathBuf},
    time::SystemTime,
};

use anyhow::bail;
use rustix::{
    fs::{FlockOperation, fcntl_lock},
    io::Errno,
};

const DATABASE_MAGIC: &[u8] = b"SQLite format 3\0";

/// A SQLite database that is about to be copied.
pub struct Database {
    path: PathBuf,
    modified: SystemTime,
    /// Keeps SQLite's writers out, until any descriptor of the file is closed.
    _lock: Option<File>,
}

impl Database {
    /// `None` for any other file. Refuses a database that is not whole without the files beside it.
    pub fn at(path: &Path) -> anyhow::Result<Option<Self>> {
        // A crash during the first transaction leaves a database that has no header yet.
        let has_header = |start: Vec<u8>| {
            start == DATABASE_MAGIC
                || start.iter().all(|byte| *byte == 0) && live_companion(path).is_some()
        };
        if !path.is_file() || !has_header(start_of(path)) {
            return Ok(None);
        }
        let _lock = lock_to_read(path)?;
        let modified = path.metadata()?.modified()?;
        let database =
            Self { path: fs::canonicalize(path).unwrap_or(path.into()), modified, _lock };
        database.check_whole(path).map(|()| Some(database))
    }

    pub fn check_unchanged(&self) -> anyhow::Result<()> {
        let modified = self.path.metadata().and_then(|file| file.modified());
        if modified.is_ok_and(|modified| modified != self.modified) {
            bail!("it changed while it was read; import a copy made with `VACUUM INTO`");
        }
        Ok(())
    }

    fn check_whole(&self, path: &Path) -> anyhow::Result<()> {
        let Some(companion) = live_companion(path) else { return Ok(()) };
        bail!(
            "SQLite keeps part of it in {}, so it is in use or was left by a crash; close its \
             connections and run `sqlite3 {} 'PRAGMA quick_check'`, or import a copy made with \
             `VACUUM INTO`",
            companion.display(),
            self.path.display(),
        )
    }
}

/// A writer that keeps its journal in memory leaves no other sign of itself.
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

/// Refuses a place where SQLite would apply another database's changes to the new file.
pub fn check_target(path: &Path) -> anyhow::Result<()> {
    // An empty -wal is that of an open connection, which would go on writing to it.
    let open_wal = || companions(path, "-wal").find(|wal| wal.exists());
    if let Some(companion) = live_companion(path).or_else(open_wal) {
        bail!(
            "SQLite would apply {} to the new file; close the old database's connections and \
             delete that file, or choose another name",
            companion.display(),
        );
    }
    Ok(())
}

/// SQLite empties a file that it is done with, or zeroes its start.
fn live_companion(path: &Path) -> Option<PathBuf> {
    let mut all = companions(path, "-wal").chain(companions(path, "-journal"));
    all.find(|companion| companion.is_file() && start_of(companion).iter().any(|byte| *byte != 0))
}

/// Old versions of SQLite look beside a link, and new ones beside its target.
fn companions(path: &Path, suffix: &'static str) -> impl Iterator<Item = PathBuf> {
    [path.to_owned()].into_iter().chain(fs::canonicalize(path)).map(move |path| {
        let mut name = path.into_os_string();
        name.push(suffix);
        name.into()
    })
}

/// A file that cannot be read is taken to hold something.
fn start_of(path: &Path) -> Vec<u8> {
    let mut start = Vec::new();
    let read = File::open(path)
        .and_then(|file| file.take(DATABASE_MAGIC.len() as u64).read_to_end(&mut start));
    read.map_or_else(|_| vec![1], |_| start)
}
