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
    io::Read,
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
    static CURRENT: RefCell<Option<Joint>> = const { RefCell::new(None) };
}

/// Locks all of them for `work`.
pub(crate) fn with_all<T>(
    databases: &[Shared],
    work: impl FnOnce(Vec<&mut Database>) -> Result<T>,
) -> Result<T> {
    let mut locked: Vec<_> = databases.iter().map(|each| each.lock()).collect::<Result<_, _>>()?;
    work(locked.iter_mut().map(|each| &mut **each).collect())
}

/// SQLite has created a super-journal in this VFS, which is therefore the main database's.
pub(crate) fn begin(super_journal: &[u8]) {
    let super_journal = super_journal.to_vec();
    CURRENT.set(Some(Joint { super_journal, local_journals: Vec::new(), prepared: Vec::new() }));
}

/// SQLite lists a journal in the super-journal. Returns whether it is that of a local file with
/// changes, and then expects the super-journal to go by an empty name.
pub(crate) fn enlist(journal: &[u8]) -> bool {
    let path = Path::new(OsStr::from_bytes(journal.strip_suffix(b"\0").unwrap_or(journal)));
    let mut header = Vec::new();
    let read = fs::File::open(path)
        .and_then(|file| file.take(JOURNAL_HEADER_BYTES as u64).read_to_end(&mut header));
    let has_changes = match read {
        Ok(_) => header.iter().any(|byte| *byte != 0),
        Err(_) => path.exists(),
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
    with_all(&[writers, std::slice::from_ref(database)].concat(), |mut databases| {
        if databases.iter().any(|database| database.phase() == Phase::Journaled) {
            return Ok(());
        }
        databases.retain(|database| database.phase() == Phase::Prepared);
        Database::commit(databases)
    })
}

/// If `name` is the super-journal, commits.
pub(crate) fn file_deleted(name: &[u8]) -> Result<()> {
    let ended = CURRENT.with_borrow_mut(|joint| joint.take_if(|joint| joint.super_journal == name));
    let Some(joint) = ended else { return Ok(()) };
    let databases: Vec<_> = joint.prepared.iter().filter_map(Weak::upgrade).collect();
    with_all(&databases, |mut databases| {
        for database in databases.iter_mut().filter(|_| !joint.local_journals.is_empty()) {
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
    with_all(writers, |mut siblings| {
        siblings.retain(|sibling| sibling.phase() == Phase::Prepared);
        database.lock()?.finish(siblings)
    })
}
