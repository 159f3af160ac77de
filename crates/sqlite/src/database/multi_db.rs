//! Transactions that write several attached databases. The tables on one server get one commit.
//! A transaction that changes two servers, or a server and a local file, is refused.
//!
//! SQLite runs the first phase on each database and then the second on each, all within one call.
//! The commit is sent at the last moment at which SQLite would still report its failure:
//!
//! | SQLite has | The commit is sent in |
//! |---|---|
//! | no super-journal | the first database's second phase |
//! | a super-journal in this VFS | its deletion, between the phases |
//! | a super-journal in another VFS | the end of the last table's first phase |

use std::{
    cell::RefCell,
    ffi::OsStr,
    fs,
    io::{self, Read},
    mem::ManuallyDrop,
    os::unix::{ffi::OsStrExt, fs::FileExt},
    path::{Path, PathBuf},
    sync::{Arc, Mutex, Weak},
};

use super::{Database, SharedDatabase};
use crate::{
    Error, Result,
    config::full_name,
    format::{JOURNAL_HEADER_BYTES, JournalHeader},
};

/// A commit whose super-journal is in this VFS.
#[derive(Default)]
struct MultiDbCommit {
    super_journal: Vec<u8>,
    /// The journals of local files with changes.
    local_journals: Vec<PathBuf>,
    prepared: Vec<Weak<Mutex<Database>>>,
    last_check: Option<Check>,
}

/// Runs once all the first phases are over, and may refuse the commit.
type Check = Box<dyn FnOnce() -> Result<()>>;

thread_local! {
    /// Has no destructor, so that it is still there for a commit in an exit handler.
    static CURRENT: RefCell<ManuallyDrop<Option<MultiDbCommit>>> =
        const { RefCell::new(ManuallyDrop::new(None)) };
}

/// Locks in order of address, since under a shared cache another thread may want some of the same.
fn with_locked<T>(
    databases: &[SharedDatabase],
    work: impl FnOnce(Vec<&mut Database>) -> Result<T>,
) -> Result<T> {
    let mut in_lock_order: Vec<_> = databases.iter().enumerate().collect();
    in_lock_order.sort_by_key(|(_, database)| Arc::as_ptr(database));
    let locked = in_lock_order.into_iter().map(|(index, database)| Ok((index, database.lock()?)));
    let mut locked = locked.collect::<Result<Vec<_>>>()?;
    locked.sort_by_key(|(index, _)| *index);
    work(locked.iter_mut().map(|(_, database)| &mut **database).collect())
}

pub(crate) fn with_siblings<T>(
    database: &SharedDatabase,
    siblings: &[SharedDatabase],
    work: impl for<'a> FnOnce(&'a mut Database, Vec<&'a mut Database>) -> Result<T>,
) -> Result<T> {
    let all = [std::slice::from_ref(database), siblings].concat();
    with_locked(&all, |mut all| work(all.remove(0), all))
}

/// SQLite has created a super-journal in this VFS, which is therefore the main database's.
pub(crate) fn begin(super_journal: &[u8]) {
    let commit = MultiDbCommit { super_journal: super_journal.to_vec(), ..Default::default() };
    CURRENT.with_borrow_mut(|current| **current = Some(commit));
}

/// SQLite lists a journal in the super-journal. Returns true for the journal of a local file with
/// changes, and the caller must then make the super-journal's name empty.
pub(crate) fn add_journal(journal: &[u8]) -> bool {
    let path = as_path(journal.strip_suffix(b"\0").unwrap_or(journal));
    let is_changed_file = is_live(path) && path.is_absolute();
    CURRENT.with_borrow_mut(|current| match current.as_mut() {
        Some(commit) if is_changed_file => {
            commit.local_journals.push(path.to_owned());
            commit.super_journal.clear();
            true
        }
        _ => false,
    })
}

pub(crate) fn is_in_this_vfs(super_journal: &[u8]) -> bool {
    let matches = |commit: &MultiDbCommit| commit.super_journal == super_journal;
    CURRENT.with_borrow(|current| current.as_ref().is_some_and(matches))
}

/// Whether a local super-journal lists one table, and no file with changes.
pub(crate) fn lists_only_one_table(super_journal: &[u8]) -> bool {
    let Ok(list) = fs::read(as_path(super_journal)) else { return false };
    let may_change = |name: &&[u8]| full_name::is_table_journal(name) || is_live(as_path(name));
    list.split(|byte| *byte == 0).filter(may_change).count() == 1
}

/// A database has finished the first phase, and is to commit when the super-journal is deleted.
pub(crate) fn add_prepared(database: &SharedDatabase, check: Check) {
    CURRENT.with_borrow_mut(|current| {
        if let Some(commit) = current.as_mut() {
            commit.prepared.push(Arc::downgrade(database));
            commit.last_check = Some(check);
        }
    });
}

/// Fails the commit with `reason` if `database` or a sibling has changes.
pub(crate) fn refuse_changes(
    database: &SharedDatabase,
    siblings: &[SharedDatabase],
    reason: Error,
) -> Result<()> {
    with_siblings(database, siblings, |database, siblings| {
        for table in siblings.into_iter().chain([database]) {
            if table.has_real_changes()? {
                table.poison();
                return Err(reason);
            }
        }
        Ok(())
    })
}

/// The last table has finished the first phase, under a super-journal in another VFS.
pub(crate) fn commit_prepared(last: &SharedDatabase, siblings: &[SharedDatabase]) -> Result<()> {
    with_siblings(last, siblings, |last, siblings| {
        Database::commit(Database::prepared(siblings).chain([last]).collect())
    })
}

pub(crate) fn finish(database: &SharedDatabase, siblings: &[SharedDatabase]) -> Result<()> {
    with_siblings(database, siblings, |database, siblings| database.finish(siblings))
}

/// If `name` is the super-journal, commits. SQLite also deletes it to give up, but not durably.
pub(crate) fn file_deleted(name: &[u8], is_durable: bool) -> Result<()> {
    let ended = CURRENT.with_borrow_mut(|slot| slot.take_if(|commit| commit.super_journal == name));
    let commit = match ended {
        Some(commit) if is_durable => commit,
        _ => return Ok(()),
    };
    if let Some(check) = commit.last_check {
        check()?;
    }
    let databases: Vec<_> = commit.prepared.iter().filter_map(Weak::upgrade).collect();
    let changed_files = commit.local_journals.iter().filter(|path| !is_of_blank_file(path)).count();
    if changed_files > 1 {
        return Err(Error::NotAtomic);
    }
    with_locked(&databases, |mut databases| {
        for database in &mut databases {
            if changed_files > 0 && database.has_real_changes()? {
                return Err(Error::NotAtomic);
            }
        }
        Database::commit(databases)
    })?;
    commit.local_journals.iter().try_for_each(|journal| commit_local_file(journal))
}

fn as_path(name: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(name))
}

/// A journal that can't be read counts as live.
fn is_live(journal: &Path) -> bool {
    match read_header(journal) {
        Ok(header) => header.is_live(),
        Err(error) => error.kind() != io::ErrorKind::UnexpectedEof && journal.exists(),
    }
}

fn read_header(journal: &Path) -> io::Result<JournalHeader> {
    let mut header = [0; JOURNAL_HEADER_BYTES];
    fs::File::open(journal)?.read_exact(&mut header).map(|()| JournalHeader(header))
}

/// Whether the journal's database was empty, and has no more than the first page that any write lock
/// gives it. The database is not opened, since closing it would release SQLite's locks.
fn is_of_blank_file(journal: &Path) -> bool {
    let Ok(header) = read_header(journal) else { return false };
    let file = journal.as_os_str().as_bytes().strip_suffix(b"-journal").unwrap_or_default();
    let is_one_page = |file: fs::Metadata| file.len() <= header.page_size().into();
    header.is_of_empty_file() && fs::metadata(as_path(file)).is_ok_and(is_one_page)
}

/// Zeroes the journal's header. SQLite is about to end the journal too, but would not report a failure,
/// and the journal that it left would undo the commit.
fn commit_local_file(journal: &Path) -> Result<()> {
    let zero_header = |file: fs::File| {
        file.write_all_at(&[0; JOURNAL_HEADER_BYTES], 0).and_then(|()| file.sync_data())
    };
    fs::File::options().write(true).open(journal).and_then(zero_header).map_err(|error| {
        Error::refused(format!("cannot end the journal {}: {error}", journal.display()))
    })
}
