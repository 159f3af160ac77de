//! Verifying a store that is not in use.

use std::{path::Path, sync::Arc};

use eeva_disk::{Disk, OsDisk};
use eeva_pool::Slot;
use foldhash::HashMap;

use super::{
    directory::{explain_open_error, holds_store},
    rebuild::{PageSink, Rebuilder},
    recovery::{Recovered, StoreFiles},
};
use crate::{
    Error, PageNo, Result, TableId,
    error::refused,
    file::find_damage,
    format::page_checksum,
    map::{ImageRef, State},
};

/// Pages are sorted by slot this many at a time, so that the file is read in long runs.
const SORTED_PAGES: usize = 1 << 16;

/// What [`check`] found.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct CheckReport {
    /// Tables in the store.
    pub tables: u64,
    /// Named snapshots in the store.
    pub named_snapshots: u64,
    /// Pages verified. A page that forks or named snapshots share counts once.
    pub pages: u64,
    /// Commits that are only in the WAL, and that the next start will replay.
    pub logged_commits: u64,
    /// Damage to the superblocks, the map or the WAL.
    pub problems: Vec<String>,
    /// Findings that may be damage, or just the normal result of a crash.
    pub warnings: Vec<String>,
    /// In table and page order. A shared page is listed for each table that has it. A page that only
    /// named snapshots have is listed after the others, for the newest such snapshot.
    pub damaged_pages: Vec<DamagedPage>,
}

/// A page that is unreadable or fails its checksum.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct DamagedPage {
    /// The page's table.
    pub table: TableId,
    /// The table's name.
    pub table_name: Arc<str>,
    /// The page's number in the table.
    pub page: PageNo,
    /// The named snapshot that the table is in, if it is in one.
    pub snapshot: Option<Arc<str>>,
}

impl CheckReport {
    pub(super) fn of(state: &State) -> Self {
        let tables = state.tables.len() as u64;
        let named_snapshots = state.named_snapshots().count() as u64;
        Self { tables, named_snapshots, ..Self::default() }
    }

    pub(super) fn sort(&mut self) {
        self.damaged_pages
            .sort_by(|a, b| (&a.snapshot, a.table, a.page).cmp(&(&b.snapshot, b.table, b.page)));
    }

    /// Whether nothing is damaged.
    pub fn is_sound(&self) -> bool {
        self.problems.is_empty() && self.damaged_pages.is_empty()
    }
}

/// Verifies the superblocks, the map, the WAL and every page, and needs no permission to write. Blocks.
///
/// `progress` gets the pages verified so far and their total.
pub fn check(directory: impl AsRef<Path>, progress: impl FnMut(u64, u64)) -> Result<CheckReport> {
    check_disk(&explain_open_error(OsDisk::open_read_only(directory.as_ref()))?, progress)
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

/// Stands in for the slots that recovery would write.
#[derive(Default)]
struct LoggedPages {
    checksums: HashMap<Slot, u32>,
    /// How many deltas from each base are yet to come. Only those bases are kept.
    uses: HashMap<Slot, usize>,
    bases: HashMap<Slot, Vec<u8>>,
}

impl PageSink for LoggedPages {
    fn put(&mut self, pages: Vec<(Slot, Vec<u8>)>) -> Result<()> {
        for (slot, page) in pages {
            self.checksums.insert(slot, page_checksum(&page));
            if self.uses.get(&slot).is_some_and(|uses| *uses > 0) {
                self.bases.insert(slot, page);
            }
        }
        Ok(())
    }

    fn take_base(&mut self, base: Slot) -> Option<Vec<u8>> {
        let uses = self.uses.get_mut(&base)?;
        *uses = uses.saturating_sub(1);
        if *uses > 0 { self.bases.get(&base).cloned() } else { self.bases.remove(&base) }
    }
}

fn fill_report(
    disk: &dyn Disk,
    report: &mut CheckReport,
    mut progress: impl FnMut(u64, u64),
) -> Result<()> {
    if !holds_store(disk)? {
        return refused("the directory holds no store");
    }
    let files = StoreFiles::open(disk)?;
    let unreadable = files.unreadable_superblocks();
    report.problems.extend(unreadable.map(|copy| {
        format!("superblock {copy} is damaged; the other is whole, and the next start repairs it")
    }));
    let logged = LoggedPages { uses: files.count_bases()?, ..LoggedPages::default() };
    let mut pages = Rebuilder::new(&files.data, logged);
    let Recovered { loaded, commits_replayed, loss, dropped_tail, .. } =
        Recovered::load(&files, 0, |page, entry, logged| pages.add(page, entry, logged))?;
    let logged = pages.finish()?.0.checksums;
    report.problems.extend(loss.map(|loss| loss.with_advice()));
    let bad_copies = loaded.map.verify(&files.data, 0..loaded.map.block_count());
    report.problems.extend(bad_copies.into_iter().map(|slot| {
        format!("a block of the page map is damaged in slot {}; its other copy is whole, and a server's scrub repairs it", slot.0)
    }));
    let state = &loaded.state;
    *report =
        CheckReport { problems: std::mem::take(&mut report.problems), ..CheckReport::of(state) };
    report.logged_commits = commits_replayed;
    report.warnings.extend(dropped_tail);

    let total = state.all_images(SORTED_PAGES).map(|images| images.len() as u64).sum();
    for images in state.all_images(SORTED_PAGES) {
        report.pages += images.len() as u64;
        let (mut bad, in_file): (Vec<_>, Vec<_>) =
            images.into_iter().partition(|image| logged.contains_key(&image.entry.slot()));
        bad.retain(|image| logged[&image.entry.slot()] != image.entry.checksum());
        bad.extend(find_damage(&files.data, in_file)?);
        report.damaged_pages.extend(bad.into_iter().flat_map(|image| describe(image, state)));
        progress(report.pages, total);
    }
    report.sort();
    Ok(())
}

pub(super) fn describe(image: ImageRef, state: &State) -> impl Iterator<Item = DamagedPage> {
    let tables = state.tables_with(image).enumerate();
    let tables = tables.take_while(|(index, (origin, _))| *index == 0 || origin.snapshot.is_none());
    tables.map(move |(_, (origin, table))| DamagedPage {
        table: table.id,
        table_name: table.name.clone(),
        page: image.page,
        snapshot: origin.snapshot.and_then(|version| Some(state.named.get(&version)?.name.clone())),
    })
}
