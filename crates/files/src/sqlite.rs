//! The files that SQLite keeps beside a database, which hold part of its contents.

use std::{
    fs::{self, File},
    io::{self, Read},
    path::{Path, PathBuf},
};

use crate::busy;

const DATABASE_MAGIC: &[u8] = b"SQLite format 3\0";

/// Whether this is a SQLite database. Looking drops this process's POSIX locks on it.
pub fn is_database(path: &Path) -> bool {
    if !path.is_file() {
        return false;
    }
    let start = start_of(path);
    // A crash during the first transaction leaves a database that has no header yet.
    start == DATABASE_MAGIC || start.iter().all(|byte| *byte == 0) && live_journal(path).is_some()
}

/// The database's WAL or rollback journal, if that holds anything. SQLite empties one that it is
/// done with, or zeroes its start.
pub fn live_journal(database: &Path) -> Option<PathBuf> {
    let mut all = beside(database, "-wal").chain(beside(database, "-journal"));
    all.find(|journal| journal.is_file() && start_of(journal).iter().any(|byte| *byte != 0))
}

pub(crate) fn check_name(path: &Path) -> io::Result<()> {
    // An empty -wal is that of an open connection, which would go on writing to it.
    let open_wal = || beside(path, "-wal").find(|wal| wal.exists());
    if let Some(journal) = live_journal(path).or_else(open_wal) {
        return busy(format!(
            "SQLite would apply {} to the new file; close the old database's connections and \
             delete that file, or choose another name",
            journal.display(),
        ));
    }
    let resolved = fs::canonicalize(path).unwrap_or(path.into());
    match resolved.to_string_lossy().rsplit_once('-') {
        Some((database, "wal" | "journal" | "shm")) if Path::new(database).is_file() => {
            busy(format!("SQLite uses that name for part of {database}; choose another"))
        }
        _ => Ok(()),
    }
}

/// Old versions of SQLite look beside a link, and new ones beside its target.
fn beside(path: &Path, suffix: &'static str) -> impl Iterator<Item = PathBuf> {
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
