//! The catalog: a set of tables, by id, by name and by family.

use std::{
    ops::{Bound, RangeInclusive},
    sync::Arc,
};

use eeva_policy::Request;
use imbl::{OrdMap, OrdSet, ordmap::DiffItem};

use super::{ClearedRanges, PageMap};
use crate::{Error, Op, PageId, Result, Table, TableId, Version, error::invalid};

/// The most pages that a table can have.
pub const MAX_PAGES_PER_TABLE: u64 = 1 << 48;

/// For a larger family, comparing two catalogs is cheaper than visiting the family's tables in each.
const SMALL_FAMILY: usize = 16;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct TableState {
    pub(crate) id: TableId,
    pub(crate) name: Arc<str>,
    pub(crate) page_count: u64,
    pub(crate) version: Version,
    pub(crate) family: TableId,
    /// No other table shares an image of this table that is newer than this version.
    pub(crate) forked_at: Version,
    pub(crate) parent: Option<TableId>,
    /// The last commit that gave the table another's contents, or 0.
    pub(crate) replaced_at: Version,
    /// In bytes, if the table ends within its last page.
    pub(crate) length: Option<u64>,
    pub(crate) cleared: ClearedRanges,
    pub(crate) pages: PageMap,
}

impl TableState {
    /// Describes an access for one partition's policy, which sees only its share of the table.
    pub(crate) fn request(&self, page: PageId, op: Op, partitions: usize) -> Request {
        Request::new(page, op, self.pages.written().div_ceil(partitions as u64))
    }

    fn member(&self) -> Member {
        (self.family, self.forked_at, self.id)
    }

    pub(crate) fn describe(&self) -> Table {
        let mut table =
            Table::new(self.id, self.name.to_string(), self.page_count, self.version, self.family);
        table.parent = self.parent;
        table.replaced_at = self.replaced_at;
        table.length = self.length;
        table
    }
}

/// `kind` is what is being named.
pub(crate) fn check_name(kind: &str, name: &str) -> Result<()> {
    let len = name.len();
    if !(1..=255).contains(&len) {
        return invalid(format!("a {kind} name has 1 to 255 bytes, not {len}"));
    }
    if name.contains(char::is_control) {
        return invalid(format!("the {kind} name {name:?} has a control character"));
    }
    Ok(())
}

/// A table's family, `forked_at` and id. In this order, tables with similar pages are close.
type Member = (TableId, Version, TableId);

/// A family's tables whose `forked_at` is at least `since`.
fn members(family: TableId, since: Version) -> RangeInclusive<Member> {
    (family, since, TableId(0))..=(family, Version(u64::MAX), TableId(u32::MAX))
}

/// Cloning takes constant time.
#[derive(Clone, Default)]
pub(crate) struct Tables {
    by_id: OrdMap<TableId, Arc<TableState>>,
    names: OrdMap<Arc<str>, TableId>,
    families: OrdSet<Member>,
}

impl Tables {
    pub(crate) fn get(&self, id: TableId) -> Result<&Arc<TableState>> {
        self.by_id.get(&id).ok_or(Error::NoSuchTable(id))
    }

    /// The name, the family and `forked_at` must stay as they are.
    pub(super) fn get_mut(&mut self, id: TableId) -> Option<&mut TableState> {
        self.by_id.get_mut(&id).map(Arc::make_mut)
    }

    /// Notes that a table has been forked. Returns false if there is no such table.
    pub(super) fn note_fork(&mut self, id: TableId, version: Version) -> bool {
        let Some(table) = self.by_id.get_mut(&id).map(Arc::make_mut) else { return false };
        self.families.remove(&table.member());
        table.forked_at = version;
        self.families.insert(table.member());
        true
    }

    pub(crate) fn id_of(&self, name: &str) -> Option<TableId> {
        self.names.get(name).copied()
    }

    pub(crate) fn describe(&self, name: &str) -> Result<Table> {
        let id = self.id_of(name).ok_or_else(|| Error::NoSuchName(name.into()))?;
        Ok(self.get(id)?.describe())
    }

    pub(crate) fn len(&self) -> usize {
        self.by_id.len()
    }

    pub(crate) fn after(&self, id: TableId) -> impl Iterator<Item = &Arc<TableState>> {
        self.by_id.range((Bound::Excluded(id), Bound::Unbounded)).map(|(_, table)| table)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &Arc<TableState>> {
        self.by_id.values()
    }

    /// Whether the catalog has this table, unchanged.
    pub(super) fn has(&self, table: &Arc<TableState>) -> bool {
        self.by_id.get(&table.id) == Some(table)
    }

    /// The tables that `other` lacks or has in another version. Shared subtrees are skipped.
    pub(super) fn changed_from<'a>(
        &'a self,
        other: &'a Self,
    ) -> impl Iterator<Item = &'a Arc<TableState>> {
        other.by_id.diff(&self.by_id).filter_map(|item| match item {
            DiffItem::Add(_, table) | DiffItem::Update { new: (_, table), .. } => Some(table),
            DiffItem::Remove(..) => None,
        })
    }

    /// [`changed_from`](Self::changed_from), for one family.
    pub(super) fn of_family_changed_from<'a>(
        &'a self,
        family: TableId,
        other: &'a Self,
    ) -> Vec<&'a Arc<TableState>> {
        if self.is_large(family) {
            self.changed_from(other).filter(|table| table.family == family).collect()
        } else {
            self.of_family(family).filter(|table| !other.has(table)).collect()
        }
    }

    fn is_large(&self, family: TableId) -> bool {
        self.families.range(members(family, Version(0))).nth(SMALL_FAMILY).is_some()
    }

    /// The first family whose id is at least `family`.
    pub(super) fn family_from(&self, family: TableId) -> Option<TableId> {
        self.families.range((family, Version(0), TableId(0))..).next().map(|(family, ..)| *family)
    }

    /// The tables of a family, the most recently forked first.
    pub(super) fn of_family(&self, family: TableId) -> impl Iterator<Item = &Arc<TableState>> {
        let members = self.families.range(members(family, Version(0))).rev();
        members.filter_map(|(.., id)| self.by_id.get(id))
    }

    /// The tables that may share an image of version `since` or later with `table`. The likeliest come
    /// first: the most recently forked, and those forked around the time that `table` was.
    pub(super) fn sharing_with(
        &self,
        table: &TableState,
        since: Version,
    ) -> impl Iterator<Item = &Arc<TableState>> + use<'_> {
        let (first, last) = members(table.family, since).into_inner();
        let middle = table.member().max(first);
        let mut earlier = self.families.range(first..middle).rev().fuse();
        let mut later = self.families.range(middle..=last).fuse();
        let mut turns = (0..3).cycle();
        let members = std::iter::from_fn(move || match turns.next() {
            Some(0) => later.next_back().or_else(|| earlier.next()),
            Some(1) => earlier.next().or_else(|| later.next()),
            _ => later.next().or_else(|| earlier.next()),
        });
        members.filter_map(|(.., id)| self.by_id.get(id))
    }

    /// A copy in which `edit` has replaced each table of a family, keeping its name.
    ///
    /// `earlier` is a similar catalog before and after the same edit. If the two catalogs shared their
    /// nodes, or the family is large, the two results share their nodes too.
    pub(super) fn edited(
        &self,
        family: TableId,
        earlier: Option<&(Self, Self)>,
        edit: &mut impl FnMut(&Arc<TableState>) -> Arc<TableState>,
    ) -> Self {
        let mut new = self.clone();
        match earlier {
            Some((before, after)) if before.by_id.ptr_eq(&self.by_id) || self.is_large(family) => {
                new.by_id = after.by_id.clone();
                for table in before.changed_from(self) {
                    new.by_id.remove(&table.id);
                }
                for table in self.changed_from(before) {
                    let table = if table.family == family { edit(table) } else { table.clone() };
                    new.by_id.insert(table.id, table);
                }
            }
            _ => new.by_id.extend(self.of_family(family).map(|table| (table.id, edit(table)))),
        }
        new
    }

    /// Adds a table, or replaces the one with its id.
    pub(crate) fn insert(&mut self, table: TableState) {
        self.remove(table.id);
        self.names.insert(table.name.clone(), table.id);
        self.families.insert(table.member());
        self.by_id.insert(table.id, Arc::new(table));
    }

    pub(super) fn remove(&mut self, id: TableId) {
        let Some(table) = self.by_id.remove(&id) else { return };
        self.families.remove(&table.member());
        // A stored map lists renames in id order, so another table may already have taken the name.
        if self.id_of(&table.name) == Some(id) {
            self.names.remove(&table.name);
        }
    }
}
