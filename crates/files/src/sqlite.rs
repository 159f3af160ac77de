//! The files that SQLite keeps beside a database, which hold part of its contents.

use std::{
    fs::{self, File},
    io::{self, Read},
    path::{Path, PathBuf},
};

use crate::busy;

const DATABASE_MAGIC: &[u8] = b"SQLite format 3\0";

/// Whether the file is a SQLite database. The check drops this process's POSIX locks on the file.
pub fn is_database(path: &Path) -> bool {
    if !path.is_file() {
        return false;
    }
    let start = read_header(path);
    // A crash during the first transaction leaves a database that has no header yet.
    start == DATABASE_MAGIC || start.iter().all(|byte| *byte == 0) && live_journal(path).is_some()
}

/// The database's WAL or rollback journal, if not empty. SQLite truncates a finished journal, or
/// zeroes its header.
pub fn live_journal(database: &Path) -> Option<PathBuf> {
    let mut all = journal_paths(database, "-wal").chain(journal_paths(database, "-journal"));
    all.find(|journal| journal.is_file() && read_header(journal).iter().any(|byte| *byte != 0))
}

pub(crate) fn check_name(path: &Path) -> io::Result<()> {
    // An empty -wal file belongs to an open connection, which would go on writing to it.
    let open_wal = || journal_paths(path, "-wal").find(|wal| wal.exists());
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

/// Old versions of SQLite keep a journal beside a link, and new versions beside its target.
fn journal_paths(path: &Path, suffix: &'static str) -> impl Iterator<Item = PathBuf> {
    [path.to_owned()].into_iter().chain(fs::canonicalize(path)).map(move |path| {
        let mut name = path.into_os_string();
        name.push(suffix);
        name.into()
    })
}

/// The file's first bytes. An unreadable file counts as not empty.
fn read_header(path: &Path) -> Vec<u8> {
    let mut start = Vec::new();
    let read = File::open(path)
        .and_then(|file| file.take(DATABASE_MAGIC.len() as u64).read_to_end(&mut start));
    read.map_or_else(|_| vec![1], |_| start)
}
