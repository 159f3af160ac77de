//! Finding the tables that reference an image, and visiting each image once. The cost grows with the
//! tables plus the changes between catalogs, not with the tables times the catalogs.

use std::{collections::BTreeMap, iter, ops::ControlFlow, sync::Arc};

use super::{
    Entry, LEAF_PAGES, Origin, State, TABLE_WEIGHT, TableState, Tables, walk::exclusive_images,
};
use crate::{PageId, PageNo, TableId, Usage, Version};

/// An image, with the family and the page number at which tables may reference it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct ImageRef {
    pub(crate) family: TableId,
    pub(crate) page: PageNo,
    pub(crate) entry: Entry,
}

/// Where a walk over all images resumes.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) struct ImageCursor {
    pub(crate) family: TableId,
    pub(crate) page: u64,
}

#[derive(Clone, Copy, PartialEq)]
enum ExclusiveOwner {
    Table(TableId),
    Snapshot(Version),
}

/// By family: the tables of named snapshots, without those that a newer catalog has unchanged.
type PastTables<'a> = BTreeMap<TableId, Vec<(Version, &'a Arc<TableState>)>>;

impl State {
    /// Each named snapshot, newest first: its version, its catalog, and the next newer catalog.
    fn snapshots(&self) -> impl Iterator<Item = (Version, &Tables, &Tables)> {
        self.named.values().rev().scan(&self.tables, |newer, named| {
            Some((named.version, &named.tables, std::mem::replace(newer, &named.tables)))
        })
    }

    fn past_tables(&self) -> PastTables<'_> {
        let mut past = PastTables::new();
        for (version, tables, newer) in self.snapshots() {
            for table in tables.changed_from(newer) {
                past.entry(table.family).or_default().push((version, table));
            }
        }
        past
    }

    /// A family's tables in the named snapshots after `since`. Each version of a table comes once, with
    /// the newest snapshot that has it. Versions that the latest catalog has are left out.
    fn in_snapshots(
        &self,
        family: TableId,
        since: Version,
    ) -> impl Iterator<Item = (Origin, &TableState)> {
        let snapshots = self.snapshots().take_while(move |(version, ..)| *version > since);
        snapshots.flat_map(move |(version, tables, newer)| {
            let changed = tables.of_family_changed_from(family, newer).into_iter();
            changed
                .map(move |table| (Origin { snapshot: Some(version), table: table.id }, &**table))
        })
    }

    /// The family members that may reference an image of version `since` or later. Each version of a
    /// table comes once, with the newest catalog that has it.
    pub(crate) fn family_members(
        &self,
        family: TableId,
        since: Version,
    ) -> impl Iterator<Item = (Origin, &TableState)> {
        let latest = self.tables.of_family(family);
        let latest = latest.map(|table| (Origin { snapshot: None, table: table.id }, &**table));
        latest.chain(self.in_snapshots(family, since))
    }

    /// The family members that may share an image of version `since` or later with `table`, the
    /// likeliest first. `table`'s own latest version may be left out.
    pub(super) fn sharing_with(
        &self,
        table: &TableState,
        since: Version,
    ) -> impl Iterator<Item = &TableState> + use<'_> {
        let past = self.in_snapshots(table.family, since).map(|(_, table)| table);
        self.tables.sharing_with(table, since).map(|table| &**table).chain(past)
    }

    /// Whether a fork or a named snapshot may share any of this table's pages.
    pub(crate) fn may_share(&self, table: &TableState) -> bool {
        table.forked_at > Version(0) || !self.named.is_empty()
    }

    /// The most that editing these pages adds to [`growth`](Self::growth) by copying shared nodes.
    pub(crate) fn unsharing_weight(&self, pages: impl Iterator<Item = PageId>) -> u64 {
        let mut last = None;
        let leaves = pages.filter(|page| {
            let leaf = Some((page.table, page.number.0 / LEAF_PAGES as u64));
            std::mem::replace(&mut last, leaf) != leaf
        });
        let tables = leaves.filter_map(|page| self.tables.get(page.table).ok());
        let shared = tables.filter(|table| self.may_share(table));
        shared.map(|table| TABLE_WEIGHT + table.pages.path_weight()).sum()
    }

    /// The tables that reference an image.
    pub(crate) fn tables_with(
        &self,
        image: ImageRef,
    ) -> impl Iterator<Item = (Origin, &TableState)> {
        let members = self.family_members(image.family, image.entry.version());
        members.filter(move |(_, table)| table.pages.get(image.page) == image.entry)
    }

    pub(crate) fn references(&self, image: ImageRef) -> bool {
        self.tables_with(image).next().is_some()
    }

    /// Whether a family member references the image that a write to `page` has just replaced.
    pub(crate) fn still_references(&self, page: PageId, entry: Entry) -> bool {
        let in_snapshot = self.newest_named().filter(|named| named.version > entry.version());
        let snapshot_table = in_snapshot.and_then(|named| named.tables.get(page.table).ok());
        if snapshot_table.is_some_and(|table| table.pages.get(page.number) == entry) {
            return true;
        }
        let Ok(table) = self.tables.get(page.table) else { return false };
        entry.version() <= table.forked_at
            && self
                .sharing_with(table, entry.version())
                .any(|other| other.pages.get(page.number) == entry)
    }

    /// Whether a restore point, and no fork, keeps the image that a write to `page` has just replaced.
    pub(crate) fn is_kept_for_history(&self, page: PageId, entry: Entry) -> bool {
        self.newest_named().is_some_and(|newest| newest.point.is_some())
            && self.tables.get(page.table).is_ok_and(|table| entry.version() > table.forked_at)
    }

    fn families_from(
        &self,
        first: TableId,
        past: &PastTables<'_>,
    ) -> impl Iterator<Item = TableId> {
        let from = |id| {
            let in_past = past.range(id..).next().map(|(family, _)| *family);
            self.tables.family_from(id).into_iter().chain(in_past).min()
        };
        iter::successors(from(first), move |family| from(TableId(family.0.checked_add(1)?)))
    }

    /// A family's tables, each with the newest snapshot that has it (`None`: the latest catalog).
    fn members<'a>(
        &'a self,
        family: TableId,
        past: &'a PastTables<'a>,
    ) -> impl Iterator<Item = (Option<Version>, &'a Arc<TableState>)> {
        let latest = self.tables.of_family(family).map(|table| (None, table));
        let past = past.get(&family).into_iter().flatten();
        latest.chain(past.map(|&(version, table)| (Some(version), table)))
    }

    /// About `limit` images from `cursor` on, each once, and the cursor to resume from if there are
    /// more. The walk may resume in a later state.
    pub(crate) fn images(
        &self,
        cursor: ImageCursor,
        limit: usize,
    ) -> (Vec<ImageRef>, Option<ImageCursor>) {
        self.images_with(&self.past_tables(), cursor, limit)
    }

    fn images_with(
        &self,
        past: &PastTables<'_>,
        cursor: ImageCursor,
        limit: usize,
    ) -> (Vec<ImageRef>, Option<ImageCursor>) {
        let mut images = Vec::<ImageRef>::with_capacity(limit);
        let mut next = None;
        let _ = self.families_from(cursor.family, past).try_for_each(|family| {
            let maps = self.members(family, past).map(|(_, table)| (&table.pages, Some(())));
            let first_page = if family == cursor.family { cursor.page } else { 0 };
            exclusive_images(maps, first_page, |page, entry, ()| {
                let is_next_page = |last: &ImageRef| (last.family, last.page) != (family, page);
                if images.len() >= limit && images.last().is_some_and(is_next_page) {
                    next = Some(ImageCursor { family, page: page.0 });
                    return ControlFlow::Break(());
                }
                images.push(ImageRef { family, page, entry });
                ControlFlow::Continue(())
            })
        });
        (images, next)
    }

    /// Every image once, in batches.
    pub(crate) fn all_images(&self, batch: usize) -> impl Iterator<Item = Vec<ImageRef>> {
        let mut cursor = Some(ImageCursor::default());
        let past = self.past_tables();
        iter::from_fn(move || {
            let images;
            (images, cursor) = self.images_with(&past, cursor?, batch);
            Some(images)
        })
    }

    /// How many images there are. Takes time in proportion to the pages in which family members differ.
    pub(crate) fn count_images(&self) -> u64 {
        let past = self.past_tables();
        let mut count = 0;
        for family in self.families_from(TableId(0), &past) {
            let mut maps = self.members(family, &past).map(|(_, table)| &table.pages);
            let Some(first) = maps.next() else { continue };
            count += first.written();
            let maps = maps.map(|map| (map, Some(()))).chain([(first, None)]);
            let _ = exclusive_images(maps, 0, |_, _, ()| {
                count += 1;
                ControlFlow::Continue(())
            });
        }
        count
    }

    /// Takes time in proportion to the pages in which family members differ.
    pub(crate) fn usage(&self) -> Usage {
        let mut usage = Usage::default();
        usage.tables = self.tables.iter().map(|table| (table.id, 0)).collect();
        usage.snapshots = self.named.keys().map(|version| (*version, 0)).collect();
        let mut count = |owner, pages| match owner {
            ExclusiveOwner::Table(id) => *usage.tables.entry(id).or_default() += pages,
            ExclusiveOwner::Snapshot(version) => {
                *usage.snapshots.entry(version).or_default() += pages
            }
        };
        let past = self.past_tables();
        for family in self.families_from(TableId(0), &past) {
            let members = self.members(family, &past);
            let maps: Vec<_> = members
                .map(|(snapshot, table)| (&table.pages, self.exclusive_owner(snapshot, table)))
                .collect();
            if let [(only, Some(owner))] = maps[..] {
                count(owner, only.written());
                continue;
            }
            let _ = exclusive_images(maps, 0, |_, _, owner| {
                count(owner, 1);
                ControlFlow::Continue(())
            });
        }
        usage
    }

    /// `None` if the next older catalog has the table unchanged.
    fn exclusive_owner(
        &self,
        snapshot: Option<Version>,
        table: &Arc<TableState>,
    ) -> Option<ExclusiveOwner> {
        let older = self.named.range(..snapshot.unwrap_or(Version(u64::MAX))).next_back();
        if older.is_some_and(|(_, older)| older.tables.has(table)) {
            return None;
        }
        Some(snapshot.map_or(ExclusiveOwner::Table(table.id), ExclusiveOwner::Snapshot))
    }
}
