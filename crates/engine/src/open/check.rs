//! Verifying a store that is not in use.

use std::{path::Path, sync::Arc};

use eeva_disk::{AlignedBuf, Disk};
use foldhash::HashMap;

use super::{
    directory::{holds_store, lock_directory_to_read},
    recovery::{Files, Recovered},
};
use crate::{
    Error, PageNo, Result, TableId, Version,
    file::{DataFile, format::page_checksum},
    map::Entry,
};

/// Pages are sorted by slot this many at a time, so that the file is read in long runs.
const SORTED_PAGES: usize = 1 << 16;

/// What [`check`] found.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct CheckReport {
    /// Tables in the store.
    pub tables: u64,
    /// Pages verified.
    pub pages: u64,
    /// Commits that are only in the log, and that the next start will replay.
    pub logged_commits: u64,
    /// Damage to the superblocks, the map or the log.
    pub problems: Vec<String>,
    /// In table and page order.
    pub damaged_pages: Vec<DamagedPage>,
}

/// A page that is unreadable or fails its checksum.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct DamagedPage {
    /// Its table.
    pub table: TableId,
    /// That table's name.
    pub table_name: Arc<str>,
    /// Its place in the table.
    pub page: PageNo,
}

impl CheckReport {
    /// Whether nothing is damaged.
    pub fn is_sound(&self) -> bool {
        self.problems.is_empty() && self.damaged_pages.is_empty()
    }
}

/// Verifies the superblocks, the map, the log and every page, and needs no permission to write. Blocks.
///
/// `progress` gets the pages verified so far and their total.
pub fn check(directory: impl AsRef<Path>, progress: impl FnMut(u64, u64)) -> Result<CheckReport> {
    check_disk(&lock_directory_to_read(directory.as_ref())?, progress)
}

/// [`check`] on any disk.
pub fn check_disk(disk: &dyn Disk, progress: impl FnMut(u64, u64)) -> Result<CheckReport> {
    let mut report = CheckReport::default();
    match fill_report(disk, &mut report, progress) {
        Err(Error::DamagedStore(problem)) => report.problems.push(problem),
        result => result?,
    }
    Ok(report)
}

fn fill_report(
    disk: &dyn Disk,
    report: &mut CheckReport,
    mut progress: impl FnMut(u64, u64),
) -> Result<()> {
    if !holds_store(disk)? {
        return Err(Error::Refused("the directory holds no store".into()));
    }
    let files = Files::open(disk, Arc::default())?;
    let unreadable = files.unreadable_superblocks();
    report.problems.extend(unreadable.map(|copy| {
        format!("superblock {copy} is damaged; the other is whole, and the next start repairs it")
    }));
    let mut logged = HashMap::default();
    let Recovered { state, commits_replayed, loss, .. } =
        Recovered::load(&files, 0, |slot, page| {
            logged.insert(slot, page_checksum(page));
            Ok(())
        })?;
    report.problems.extend(loss.map(|loss| loss.with_advice()));
    (report.tables, report.logged_commits) = (state.table_count() as u64, commits_replayed);

    let total = state.tables().map(|(_, table)| table.pages.written()).sum();
    let mut buffer = AlignedBuf::zeroed(files.data.max_run_pages() * files.data.page_size());
    for (id, table) in state.tables() {
        let mut entries = table.pages.newer_than(Version(0), 0..u64::MAX).peekable();
        while entries.peek().is_some() {
            let batch = entries.by_ref().take(SORTED_PAGES);
            let (in_log, in_file): (Vec<_>, Vec<_>) =
                batch.partition(|(_, entry)| logged.contains_key(&entry.slot()));
            report.pages += (in_log.len() + in_file.len()) as u64;
            let mut bad = find_damage(&files.data, in_file, &mut buffer);
            let mismatched =
                in_log.iter().filter(|(_, entry)| logged[&entry.slot()] != entry.checksum());
            bad.extend(mismatched.map(|(page, _)| *page));
            bad.sort_unstable();
            let describe = |page| DamagedPage { table: id, table_name: table.name.clone(), page };
            report.damaged_pages.extend(bad.into_iter().map(describe));
            progress(report.pages, total);
        }
    }
    Ok(())
}

fn find_damage(data: &DataFile, mut pages: Vec<(PageNo, Entry)>, buffer: &mut [u8]) -> Vec<PageNo> {
    pages.sort_unstable_by_key(|(_, entry)| entry.slot());
    let mut is_sound = |run: &[(PageNo, Entry)]| {
        let bytes = &mut buffer[..run.len() * data.page_size()];
        data.read_slots(run[0].1.slot(), bytes).is_ok()
            && bytes
                .chunks(data.page_size())
                .zip(run)
                .all(|(page, (_, entry))| page_checksum(page) == entry.checksum())
    };
    let mut damaged = Vec::new();
    let runs = pages.chunk_by(|a, b| a.1.slot().0 + 1 == b.1.slot().0);
    for run in runs.flat_map(|run| run.chunks(data.max_run_pages())) {
        if !is_sound(run) {
            damaged.extend(run.chunks(1).filter(|page| !is_sound(page)).map(|page| page[0].0));
        }
    }
    damaged
}
