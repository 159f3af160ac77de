//! Transactions that write several attached databases. Those on one server get one commit.
//! One that changes two servers, or a server and a local file, is refused.
//!
//! SQLite runs the first phase on each database and then the second on each, all within one call.
//! The commit falls at the last moment at which SQLite would still report its failure:
//!
//! | SQLite has | The commit |
//! |---|---|
//! | no super-journal | the first database's second phase |
//! | a super-journal in this VFS | its deletion, between the phases |
//! | a super-journal elsewhere | the end of the last table's first phase |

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

use crate::{
    database::{Database, Phase, Shared},
    error::{Error, Result},
    full_name, journal,
};

struct Joint {
    super_journal: Vec<u8>,
    /// Those of local files with changes.
    local_journals: Vec<PathBuf>,
    prepared: Vec<Weak<Mutex<Database>>>,
    last_check: Option<Check>,
}

/// Runs once all the first phases are over, and may refuse the commit.
type Check = Box<dyn FnOnce() -> Result<()>>;

thread_local! {
    /// It has no destructor, so that it is still there for a commit in an exit handler.
    static CURRENT: RefCell<ManuallyDrop<Option<Joint>>> =
        const { RefCell::new(ManuallyDrop::new(None)) };
}

/// Locks all of them for `work`. Under a shared cache, another thread may want some of the same, so
/// the locks are taken in one order.
fn with_all<T>(
    databases: &[Shared],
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
    database: &Shared,
    siblings: &[Shared],
    work: impl FnOnce(&mut Database, Vec<&mut Database>) -> Result<T>,
) -> Result<T> {
    with_all(&[std::slice::from_ref(database), siblings].concat(), |mut all| {
        work(all.remove(0), all)
    })
}

/// SQLite has created a super-journal in this VFS, which is therefore the main database's.
pub(crate) fn begin(super_journal: &[u8]) {
    let super_journal = super_journal.to_vec();
    let joint =
        Joint { super_journal, local_journals: Vec::new(), prepared: Vec::new(), last_check: None };
    CURRENT.with_borrow_mut(|current| **current = Some(joint));
}

/// SQLite lists a journal in the super-journal. Returns whether it is that of a local file with
/// changes, and then expects the super-journal to go by an empty name.
pub(crate) fn enlist(journal: &[u8]) -> bool {
    let path = Path::new(OsStr::from_bytes(journal.strip_suffix(b"\0").unwrap_or(journal)));
    let has_changes = is_live(path);
    CURRENT.with_borrow_mut(|current| {
        let Some(joint) = current.as_mut().filter(|_| has_changes && path.is_absolute()) else {
            return false;
        };
        joint.local_journals.push(path.to_owned());
        joint.super_journal.clear();
        true
    })
}

/// Whether SQLite has put this super-journal in another VFS.
pub(crate) fn is_elsewhere(super_journal: &[u8]) -> bool {
    CURRENT.with_borrow(|joint| joint.as_ref().is_none_or(|it| it.super_journal != super_journal))
}

/// Whether a local super-journal lists one table, and no file with changes.
pub(crate) fn lists_only_one_table(super_journal: &[u8]) -> bool {
    let Ok(list) = fs::read(OsStr::from_bytes(super_journal)) else { return false };
    let may_change = |journal: &&[u8]| {
        full_name::is_journal(journal) || is_live(Path::new(OsStr::from_bytes(journal)))
    };
    list.split(|byte| *byte == 0).filter(may_change).count() == 1
}

/// A database has finished the first phase, and is to commit when the super-journal is deleted.
pub(crate) fn prepared(database: &Shared, check: Check) {
    CURRENT.with_borrow_mut(|current| {
        if let Some(joint) = current.as_mut() {
            joint.prepared.push(Arc::downgrade(database));
            joint.last_check = Some(check);
        }
    });
}

/// Fails the commit with `reason` if any of the tables has changes. `writers` are the connection's
/// others that have a write transaction.
pub(crate) fn refuse_changes(database: &Shared, writers: &[Shared], reason: Error) -> Result<()> {
    with_siblings(database, writers, |database, writers| {
        for table in writers.into_iter().map(|writer| &mut *writer).chain([database]) {
            if table.has_real_changes()? {
                table.spoil();
                return Err(reason);
            }
        }
        Ok(())
    })
}

/// The last table has finished the first phase, under a super-journal elsewhere.
pub(crate) fn commit_prepared(database: &Shared, writers: &[Shared]) -> Result<()> {
    with_siblings(database, writers, |database, mut writers| {
        writers.retain(|writer| writer.phase() == Phase::Prepared);
        Database::commit(writers.into_iter().map(|writer| &mut *writer).chain([database]).collect())
    })
}

/// If `name` is the super-journal, commits. SQLite also deletes it to give up, but not durably.
pub(crate) fn file_deleted(name: &[u8], is_durable: bool) -> Result<()> {
    let ended = CURRENT.with_borrow_mut(|joint| joint.take_if(|joint| joint.super_journal == name));
    let Some(joint) = ended.filter(|_| is_durable) else { return Ok(()) };
    if let Some(check) = joint.last_check {
        check()?;
    }
    let databases: Vec<_> = joint.prepared.iter().filter_map(Weak::upgrade).collect();
    let changed_files = joint.local_journals.iter().filter(|it| !only_begins_a_file(it)).count();
    if changed_files > 1 {
        return Err(Error::Split);
    }
    with_all(&databases, |mut databases| {
        for database in &mut databases {
            if changed_files > 0 && database.has_real_changes()? {
                return Err(Error::Split);
            }
        }
        Database::commit(databases)
    })?;
    joint.local_journals.iter().try_for_each(|journal| retire(journal))
}

/// One that can't be read counts as live.
fn is_live(journal: &Path) -> bool {
    match header_of(journal) {
        Ok(header) => header.is_live(),
        Err(error) => error.kind() != io::ErrorKind::UnexpectedEof && journal.exists(),
    }
}

fn header_of(journal: &Path) -> io::Result<journal::Header> {
    let mut header = [0; journal::HEADER_BYTES];
    fs::File::open(journal)?.read_exact(&mut header).map(|()| journal::Header(header))
}

/// Whether the file was empty, and has no more than the first page that any write lock gives it.
/// It is not opened, since closing it would release SQLite's locks.
fn only_begins_a_file(journal: &Path) -> bool {
    let Ok(header) = header_of(journal) else { return false };
    let file = journal.as_os_str().as_bytes().strip_suffix(b"-journal").unwrap_or_default();
    let is_one_page = |file: fs::Metadata| file.len() <= header.page_size().into();
    header.is_of_empty_file() && fs::metadata(OsStr::from_bytes(file)).is_ok_and(is_one_page)
}

/// Commits a local file as SQLite is about to. It would not report a failure, and the journal that it
/// left would undo the commit.
fn retire(journal: &Path) -> Result<()> {
    let zero_header = |file: fs::File| {
        file.write_all_at(&[0; journal::HEADER_BYTES], 0).and_then(|()| file.sync_data())
    };
    fs::File::options().write(true).open(journal).and_then(zero_header).map_err(|error| {
        Error::refused(format!("cannot end the journal {}: {error}", journal.display()))
    })
}

/// The second phase of a database.
pub(crate) fn finish(database: &Shared, writers: &[Shared]) -> Result<()> {
    with_siblings(database, writers, |database, mut siblings| {
        siblings.retain(|sibling| sibling.phase() == Phase::Prepared);
        database.finish(siblings)
    })
}
