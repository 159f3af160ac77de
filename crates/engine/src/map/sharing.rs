//! Who has an image: finding those that have lost their last user, and visiting each once.

use std::{collections::BTreeMap, ops::ControlFlow, sync::Arc};

use eeva_pool::ImageId;

use super::{
    Change, Entry, LEAF_PAGES, Origin, State, TABLE_WEIGHT, TableState, Tables, state::Named,
    walk::sole_images,
};
use crate::{PageId, PageNo, TableId, Version};

/// How many pages each table and each named snapshot alone has, which dropping it would free.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Usage {
    /// For every table.
    pub tables: BTreeMap<TableId, u64>,
    /// For every named snapshot, by its version.
    pub snapshots: BTreeMap<Version, u64>,
}

/// An image, and the place at which any of a family's tables may have it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Placed {
    pub(crate) family: TableId,
    pub(crate) page: PageNo,
    pub(crate) entry: Entry,
}

/// Where a walk over all images goes on.
#[derive(Clone, Copy, Default)]
pub(crate) struct Cursor {
    family: TableId,
    page: u64,
}

#[derive(Clone, Copy, PartialEq)]
enum Keeper {
    Table(TableId),
    Snapshot(Version),
}

impl State {
    /// The latest tables, then each named snapshot's from the newest on, with its version.
    fn catalogs(&self) -> impl Iterator<Item = (Option<Version>, &Tables)> {
        let named = self.named.values().rev().map(|named| (Some(named.version), &named.tables));
        [(None, &self.tables)].into_iter().chain(named)
    }

    /// Every table of a family, with where it is. Those likely to resemble `near` come first.
    pub(crate) fn relatives(
        &self,
        family: TableId,
        near: TableId,
    ) -> impl Iterator<Item = (Origin, &TableState)> {
        self.catalogs().flat_map(move |(snapshot, tables)| {
            let members = tables.of_family(family, near);
            members.map(move |table| (Origin { snapshot, table: table.id }, &**table))
        })
    }

    /// Whether a fork or a named snapshot may have any of this table's pages.
    pub(crate) fn may_share(&self, table: &TableState) -> bool {
        table.forked_at > Version(0) || !self.named.is_empty()
    }

    /// The most by which editing these pages raises [`growth`](Self::growth), by copying what their
    /// tables share.
    pub(crate) fn unsharing_weight(&self, pages: impl Iterator<Item = PageId>) -> u64 {
        let mut last = None;
        let leaves = pages.filter(|page| {
            let leaf = Some((page.table, page.number.0 / LEAF_PAGES as u64));
            std::mem::replace(&mut last, leaf) != leaf
        });
        let tables = leaves.filter_map(|page| self.tables.get(page.table).ok());
        tables
            .filter(|table| self.may_share(table))
            .map(|it| TABLE_WEIGHT + it.pages.path_weight())
            .sum()
    }

    /// The tables that have an image.
    pub(crate) fn users(
        &self,
        Placed { family, page, entry }: Placed,
        near: TableId,
    ) -> impl Iterator<Item = (Origin, &TableState)> {
        self.relatives(family, near)
            .take_while(move |(origin, _)| origin.snapshot.is_none_or(|it| it > entry.version()))
            .filter(move |(_, table)| table.pages.get(page) == entry)
    }

    pub(crate) fn has(&self, image: Placed) -> bool {
        self.users(image, image.family).next().is_some()
    }

    /// Whether a relative has the image that a write to `page` has just replaced.
    pub(crate) fn still_has(&self, page: PageId, entry: Entry) -> bool {
        let in_snapshot = self.newest_named().filter(|named| named.version > entry.version());
        let as_it_was = in_snapshot.and_then(|named| named.tables.get(page.table).ok());
        if as_it_was.is_some_and(|table| table.pages.get(page.number) == entry) {
            return true;
        }
        self.tables.get(page.table).is_ok_and(|table| {
            let image = Placed { family: table.family, page: page.number, entry };
            entry.version() <= table.forked_at && self.users(image, table.id).next().is_some()
        })
    }

    fn families_from(&self, first: TableId) -> impl Iterator<Item = TableId> {
        let from = |id| self.catalogs().filter_map(|(_, tables)| tables.family_from(id)).min();
        std::iter::successors(from(first), move |family| from(TableId(family.0.checked_add(1)?)))
    }

    /// About `limit` images from `cursor` on, each once however many have it, and where to go on if
    /// there are more. The walk may go on in a later state.
    pub(crate) fn images(&self, cursor: Cursor, limit: usize) -> (Vec<Placed>, Option<Cursor>) {
        let (mut images, mut next) = (Vec::<Placed>::with_capacity(limit), None);
        let _ = self.families_from(cursor.family).try_for_each(|family| {
            let maps = self.relatives(family, family).map(|(_, table)| (&table.pages, Some(())));
            let first_page = if family == cursor.family { cursor.page } else { 0 };
            sole_images(maps, first_page, |page, entry, ()| {
                let is_next_page = |last: &Placed| (last.family, last.page) != (family, page);
                if images.len() >= limit && images.last().is_some_and(is_next_page) {
                    next = Some(Cursor { family, page: page.0 });
                    return ControlFlow::Break(());
                }
                images.push(Placed { family, page, entry });
                ControlFlow::Continue(())
            })
        });
        (images, next)
    }

    /// Every image once, in batches.
    pub(crate) fn all_images(&self, batch: usize) -> impl Iterator<Item = Vec<Placed>> {
        let mut cursor = Some(Cursor::default());
        std::iter::from_fn(move || {
            let images;
            (images, cursor) = self.images(cursor?, batch);
            Some(images)
        })
    }

    /// Takes time in proportion to the pages in which relatives differ.
    pub(crate) fn usage(&self) -> Usage {
        let mut usage = Usage {
            tables: self.tables.iter().map(|table| (table.id, 0)).collect(),
            snapshots: self.named.keys().map(|version| (*version, 0)).collect(),
        };
        let mut count = |keeper, pages| match keeper {
            Keeper::Table(id) => *usage.tables.entry(id).or_default() += pages,
            Keeper::Snapshot(version) => *usage.snapshots.entry(version).or_default() += pages,
        };
        for family in self.families_from(TableId(0)) {
            let keeper = |it: Origin| it.snapshot.map_or(Keeper::Table(it.table), Keeper::Snapshot);
            let maps = self.relatives(family, family);
            let maps: Vec<_> = maps.map(|(origin, it)| (&it.pages, Some(keeper(origin)))).collect();
            if let [(only, Some(keeper))] = maps[..] {
                count(keeper, only.written());
                continue;
            }
            let _ = sole_images(maps, 0, |_, _, keeper| {
                count(keeper, 1);
                ControlFlow::Continue(())
            });
        }
        usage
    }

    /// What the cuts and drops among `changes` will take pages from, if anything.
    pub(crate) fn shrunk_by(&self, changes: &[Change]) -> Option<Shrunk> {
        let mut tables = BTreeMap::new();
        for change in changes {
            let (id, page_count) = match *change {
                Change::DropSnapshot { version } => {
                    return self.named.get(&version).cloned().map(Shrunk::Snapshot);
                }
                Change::Drop { table } => (table, 0),
                Change::Resize { table, page_count, .. } => (table, page_count),
                _ => continue,
            };
            let table = self.tables.get(id).ok().filter(|table| page_count < table.page_count);
            tables.extend(table.map(|table| (id, table.clone())));
        }
        (!tables.is_empty()).then(|| Shrunk::Tables(tables.into_values().collect()))
    }
}

/// Tables as they were before they were cut or dropped.
pub(crate) enum Shrunk {
    Tables(Vec<Arc<TableState>>),
    Snapshot(Arc<Named>),
}

/// A cut or a drop whose pages have yet to be looked at. That can wait, since it is judged by the
/// state that it left, whatever follows.
pub(crate) struct Removal {
    pub(crate) before: Shrunk,
    pub(crate) after: State,
}

impl Removal {
    /// Visits each image that has lost its last user.
    pub(super) fn for_each_image(&self, mut visit: impl FnMut(ImageId)) {
        let mut tables: Vec<_> = match &self.before {
            Shrunk::Tables(tables) => tables.iter().collect(),
            Shrunk::Snapshot(named) => named.tables.iter().collect(),
        };
        tables.sort_unstable_by_key(|table| table.family);
        for gone in tables.chunk_by(|a, b| a.family == b.family) {
            let left = self.after.relatives(gone[0].family, gone[0].id);
            let maps = gone.iter().map(|table| (&table.pages, Some(())));
            let maps = maps.chain(left.map(|(_, table)| (&table.pages, None)));
            let _ = sole_images(maps, 0, |_, entry, ()| {
                entry.image().map(&mut visit);
                ControlFlow::Continue(())
            });
        }
    }
}
