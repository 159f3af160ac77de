//! Finding the pages in which two tables differ.
//!
//! Only pages that the tables don't share are looked at. Most of those differ in their checksums. The
//! rest are read and compared, since a page may have been rewritten with the same bytes.

use std::ops::Range;

use foldhash::HashMap;

use super::page_ranges::PageRanges;
use crate::{Access, Page, Result, ScanRange, Snapshot, Table, types::is_zeros};

/// How much of each table is in memory at once.
const COMPARED_BYTES: usize = 4 << 20;

/// A table, and the snapshot that shows it.
type Side<'a> = (&'a Snapshot, &'a Table);

impl Snapshot {
    /// The pages whose bytes differ between `table` and `other`, a table in any snapshot, as ranges in
    /// order. Unwritten pages count as zeros, and so do those past the end of the shorter table.
    ///
    /// This takes time only for the pages that the two don't share. `progress` is told the number of
    /// the page reached.
    pub async fn diff(
        &self,
        table: &Table,
        other: (&Snapshot, &Table),
        mut progress: impl FnMut(u64),
    ) -> Result<Vec<Range<u64>>> {
        let this = (self, table);
        let (longer, shorter) =
            if table.page_count >= other.1.page_count { (this, other) } else { (other, this) };
        let step = (COMPARED_BYTES / self.page_size()).max(1);
        let mut changed = PageRanges::default();
        let range = ScanRange::from(..).versions_only();
        let mut scan = longer.0.scan_unlike(longer.1.id, (shorter.0, shorter.1.id), range);
        while let Some(batch) = scan.next().await? {
            let (Some(first), Some(last)) = (batch.pages.first(), batch.pages.last()) else {
                continue;
            };
            let range = first.number..last.number.saturating_add(1);
            let others = unshared_checksums(shorter, longer, range).await?;
            let mut undecided = Vec::new();
            for page in &batch.pages {
                match (checksum(page), others.get(&page.number)) {
                    (Some(ours), Some(&theirs)) if ours != theirs => {
                        changed.insert_page(page.number);
                    }
                    _ => undecided.push(page.number),
                }
            }
            for numbers in undecided.chunks(step) {
                for page in compare(longer, shorter, numbers).await? {
                    changed.insert_page(page);
                }
            }
            progress(last.number);
        }
        Ok(changed.iter().collect())
    }
}

/// `None` for an unwritten page.
fn checksum(page: &Page) -> Option<u32> {
    if page.version.0 == 0 { None } else { page.checksum }
}

/// The checksums of the written pages in `range` that `side` doesn't share with `other`.
async fn unshared_checksums(
    (snapshot, table): Side<'_>,
    other: Side<'_>,
    range: Range<u64>,
) -> Result<HashMap<u64, u32>> {
    let mut checksums = HashMap::default();
    if range.start >= table.page_count {
        return Ok(checksums);
    }
    let range = ScanRange::from(range).versions_only();
    let mut scan = snapshot.scan_unlike(table.id, (other.0, other.1.id), range);
    while let Some(batch) = scan.next().await? {
        checksums
            .extend(batch.pages.iter().filter_map(|page| Some((page.number, checksum(page)?))));
    }
    Ok(checksums)
}

/// Which of these pages, given in order, have different bytes.
async fn compare(longer: Side<'_>, shorter: Side<'_>, numbers: &[u64]) -> Result<Vec<u64>> {
    let in_both = &numbers[..numbers.partition_point(|&page| page < shorter.1.page_count)];
    let (ours, theirs) = futures::try_join!(
        longer.0.read(longer.1.id, numbers, Access::Scan),
        shorter.0.read(shorter.1.id, in_both, Access::Scan),
    )?;
    let mut theirs = theirs.pages.iter();
    let differs = |page: &&Page| match theirs.next() {
        Some(other) => page.data != other.data,
        None => !is_zeros(&page.data),
    };
    Ok(ours.pages.iter().filter(differs).map(|page| page.number).collect())
}
