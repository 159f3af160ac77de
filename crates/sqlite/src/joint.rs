//! Transactions that write several attached databases. Those on one server get one commit.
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
};

/// The part of a journal that SQLite zeroes when it is done with it.
const JOURNAL_HEADER_BYTES: usize = 28;

struct Joint {
    super_journal: Vec<u8>,
    /// Those of local files with changes.
    local_journals: Vec<PathBuf>,
    prepared: Vec<Weak<Mutex<Database>>>,
}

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
    let joint = Joint { super_journal, local_journals: Vec::new(), prepared: Vec::new() };
    CURRENT.with_borrow_mut(|current| **current = Some(joint));
}

/// SQLite lists a journal in the super-journal. Returns whether it is that of a local file with
/// changes, and then expects the super-journal to go by an empty name.
pub(crate) fn enlist(journal: &[u8]) -> bool {
    let path = Path::new(OsStr::from_bytes(journal.strip_suffix(b"\0").unwrap_or(journal)));
    let has_changes = match header_of(path) {
        Ok(header) => header != [0; JOURNAL_HEADER_BYTES],
        Err(error) => error.kind() != io::ErrorKind::UnexpectedEof && path.exists(),
    };
    CURRENT.with_borrow_mut(|current| {
        let Some(joint) = current.as_mut().filter(|_| has_changes && path.is_absolute()) else {
            return false;
        };
        joint.local_journals.push(path.to_owned());
        joint.super_journal.clear();
        true
    })
}

/// A database has finished the first phase. `writers` are the connection's others that have a write
/// transaction.
pub(crate) fn prepared(database: &Shared, super_journal: &[u8], writers: &[Shared]) -> Result<()> {
    let is_ours = CURRENT.with_borrow_mut(|current| {
        let joint = current.as_mut().filter(|joint| joint.super_journal == super_journal);
        joint.map(|joint| joint.prepared.push(Arc::downgrade(database))).is_some()
    });
    if is_ours {
        return Ok(());
    }
    with_siblings(database, writers, |database, mut writers| {
        if writers.iter().any(|writer| writer.awaits_first_phase) {
            return Ok(());
        }
        writers.retain(|writer| writer.phase() == Phase::Prepared);
        Database::commit(writers.into_iter().map(|writer| &mut *writer).chain([database]).collect())
    })
}

/// If `name` is the super-journal, commits. SQLite also deletes it to give up, but not durably.
pub(crate) fn file_deleted(name: &[u8], is_durable: bool) -> Result<()> {
    let ended = CURRENT.with_borrow_mut(|joint| joint.take_if(|joint| joint.super_journal == name));
    let Some(joint) = ended.filter(|_| is_durable) else { return Ok(()) };
    let databases: Vec<_> = joint.prepared.iter().filter_map(Weak::upgrade).collect();
    let changes_a_file = !joint.local_journals.iter().all(|journal| only_begins_a_file(journal));
    with_all(&databases, |mut databases| {
        for database in databases.iter_mut().filter(|_| changes_a_file) {
            // Nothing could make the two commits one.
            if database.has_real_changes()? {
                return Err(Error::refused(
                    "to write a local file and a table in one transaction, open the file as the \
                     main database and attach the table",
                ));
            }
        }
        Database::commit(databases)
    })?;
    joint.local_journals.iter().try_for_each(|journal| retire(journal))
}

fn header_of(journal: &Path) -> io::Result<[u8; JOURNAL_HEADER_BYTES]> {
    let mut header = [0; JOURNAL_HEADER_BYTES];
    fs::File::open(journal)?.read_exact(&mut header).map(|()| header)
}

/// Whether the file was empty, and has no more than the first page that any write lock gives it.
/// It is not opened, since closing it would release SQLite's locks.
fn only_begins_a_file(journal: &Path) -> bool {
    let Ok(header) = header_of(journal) else { return false };
    let &[.., pages_before, _sector_size, page_size] = header.as_chunks::<4>().0 else {
        return false;
    };
    let file = journal.as_os_str().as_bytes().strip_suffix(b"-journal").unwrap_or_default();
    let is_one_page = |file: fs::Metadata| file.len() <= u32::from_be_bytes(page_size).into();
    pages_before == [0; 4] && fs::metadata(OsStr::from_bytes(file)).is_ok_and(is_one_page)
}

/// Commits a local file as SQLite is about to. It would not report a failure, and the journal that it
/// left would undo the commit.
fn retire(journal: &Path) -> Result<()> {
    let zero_header = |file: fs::File| {
        file.write_all_at(&[0; JOURNAL_HEADER_BYTES], 0).and_then(|()| file.sync_data())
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
